"""The public problem types: immutable pytrees whose leaves are the data arrays."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxmp.base import arrays
from jaxmp.base.arrays import Array
from jaxmp.base.labels import Labels
from jaxmp.base.lazy import cached_property

_FLOAT64 = np.dtype(np.float64)


class _Node:
    """A frozen pytree node. JAX rebuilds nodes from arbitrary leaves, so rebuilding skips `__init__`."""

    _ranks: ClassVar[dict[str, int]] = {}  # the array fields, with their rank in a single instance
    _parts: ClassVar[tuple[str, ...]] = ()  # the fields that hold other nodes
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        names = (*self._parts, *self._ranks)
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return children, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Iterable[Any]) -> Self:
        node = object.__new__(cls)
        names = (*cls._parts, *cls._ranks, *cls._static)
        node.__dict__.update(zip(names, (*children, *static), strict=True))
        return node

    def __repr__(self) -> str:
        fields = [f"{name}={getattr(self, name)!r}" for name in (*self._parts, *self._static)]
        shapes = [f"{name}: {getattr(getattr(self, name), 'shape', '?')}" for name in self._ranks]
        return f"{type(self).__name__}({', '.join(fields + shapes)})"


class Product(_Node):
    """∏ⱼ (Cⱼ·x + dⱼ)^γⱼ, where Cⱼ is row j of C. No factor may be negative on the polyhedron.

    Args:
        C: The (p, n) coefficients of p factors in n variables, dense or sparse. A vector is one factor.
        d: The factors' offsets, (p,) or one number for all.
        gamma: The exponents, (p,) or one number for all. They may be fractional or negative.

    Example:
        The least ratio (x + 2) / (y + 1) in the unit square:

        >>> ratio = jaxmp.Product([[1, 0], [0, 1]], d=[2, 1], gamma=[1, -1])
        >>> print(jaxmp.solve(jaxmp.Problem(ratio, bounds=(0, 1))).x.round(6))
        [0. 1.]
    """

    C: Array
    d: Array
    gamma: Array
    _ranks: ClassVar = {"C": 2, "d": 1, "gamma": 1}

    def __init__(self, C: Any, d: Any = 0, gamma: Any = 1) -> None:
        C = arrays.matrix("C", C)
        p = C.shape[-2]
        self._set(C=C, d=arrays.vector("d", d, p, "factor"), gamma=arrays.vector("gamma", gamma, p, "factor"))


class SumOfProducts(_Node):
    """Σⱼ (Cⱼ·x + eⱼ)(Dⱼ·x + gⱼ) + linear·x + constant. The factors may have any signs.

    Args:
        C: The (p, n) coefficients of the first factors of p products in n variables, dense or sparse.
        e: The first factors' offsets, (p,) or one number for all.
        D: The (p, n) coefficients of the second factors.
        g: The second factors' offsets, like `e`.
        linear: The coefficients of the linear term, (n,) or one number for all.
        constant: A number that is added.

    Example:
        The least (x − 1)(y + 2) in the unit square:

        >>> f = jaxmp.SumOfProducts([[1, 0]], -1, [[0, 1]], 2)
        >>> print(round(jaxmp.solve(jaxmp.Problem(f, bounds=(0, 1))).fun, 6))
        -3.0
    """

    C: Array
    e: Array
    D: Array
    g: Array
    linear: Array
    constant: Array
    _ranks: ClassVar = {"C": 2, "e": 1, "D": 2, "g": 1, "linear": 1, "constant": 0}

    def __init__(self, C: Any, e: Any, D: Any, g: Any, *, linear: Any = 0, constant: Any = 0) -> None:
        C, D = arrays.matrix("C", C), arrays.matrix("D", D)
        p, n = C.shape[-2:]
        if D.shape[-2:] != (p, n):
            raise ValueError(f"D must have the shape of C, {(p, n)}, but its shape is {D.shape}")
        self._set(
            C=C,
            e=arrays.vector("e", e, p, "product"),
            D=D,
            g=arrays.vector("g", g, p, "product"),
            linear=arrays.vector("linear", linear, n, "variable"),
            constant=arrays.scalar("constant", constant),
        )


class Linear(SumOfProducts):
    """c·x + constant. To the solver it is a sum of no products.

    Args:
        c: The (n,) coefficients.
        constant: A number that is added.

    Example:
        The greatest 3x + 2y + 1 with x + y ≤ 4:

        >>> problem = jaxmp.Problem(jaxmp.Linear([3, 2], 1), A_ub=[[1, 1]], b_ub=[4], maximize=True)
        >>> print(round(jaxmp.solve(problem).fun, 6))
        13.0
    """

    c: Array
    _ranks: ClassVar = {"c": 1, "constant": 0}

    def __init__(self, c: Any, constant: Any = 0) -> None:
        self._set(c=arrays.coefficients("c", c), constant=arrays.scalar("constant", constant))

    @cached_property
    def linear(self) -> Array:
        return self.c

    @cached_property
    def C(self) -> Array:
        return np.zeros((0, self.c.shape[-1]))

    @cached_property
    def D(self) -> Array:
        return self.C

    e = g = np.zeros(0)


class Quadratic(_Node):
    """½ xᵀQx + q·x + r, which need not be convex.

    Args:
        Q: Any (n, n) matrix, dense or sparse. Its symmetric part counts.
        q: The coefficients of the linear term, (n,) or one number for all.
        r: A number that is added.

    Example:
        The least x² − y² − x in the unit square:

        >>> saddle = jaxmp.Quadratic([[2, 0], [0, -2]], q=[-1, 0])
        >>> print(jaxmp.solve(jaxmp.Problem(saddle, bounds=(0, 1))).x.round(6))
        [0.5 1. ]
    """

    Q: Array
    q: Array
    r: Array
    _ranks: ClassVar = {"Q": 2, "q": 1, "r": 0}

    def __init__(self, Q: Any, q: Any = 0, r: Any = 0) -> None:
        Q = arrays.matrix("Q", Q)
        if Q.shape[-2] != Q.shape[-1]:
            raise ValueError(f"Q must be square, but its shape is {Q.shape}")
        self._set(Q=Q, q=arrays.vector("q", q, Q.shape[-1], "variable"), r=arrays.scalar("r", r))


Objective = Product | SumOfProducts | Quadratic


class ProductConstraint(_Node):
    """lb ≤ product ≤ ub, for the `product_constraints` of a `Problem`.

    Args:
        product: The `Product` to limit.
        lb: Its lower limit; 0 or None for none.
        ub: Its upper limit; inf or None for none.

    Example:
        The least 2x + y with x·y ≥ 18:

        >>> area = jaxmp.ProductConstraint(jaxmp.Product([[1, 0], [0, 1]]), lb=18)
        >>> fence = jaxmp.Problem(jaxmp.Product([2, 1]), product_constraints=[area])
        >>> print(jaxmp.solve(fence).x.round(4))
        [3. 6.]
    """

    product: Product
    lb: Array
    ub: Array
    _parts = ("product",)
    _ranks: ClassVar = {"lb": 0, "ub": 0}

    def __init__(self, product: Product, lb: Any = 0, ub: Any = np.inf) -> None:
        if not isinstance(product, Product):
            raise ValueError(f"product must be a Product, but it is a {type(product).__name__}")
        self._set(
            product=product,
            lb=arrays.scalar("lb", 0 if lb is None else lb),
            ub=arrays.scalar("ub", np.inf if ub is None else ub),
        )


class QuadraticConstraint(_Node):
    """lb ≤ function ≤ ub, for the `quadratic_constraints` of a `Problem`. It need not be convex.

    Args:
        function: The `Quadratic` or `SumOfProducts` to limit.
        lb: Its lower limit; -inf or None for none.
        ub: Its upper limit; inf or None for none. Equal limits make an equality.

    Example:
        The greatest 3x + 4y on the unit circle:

        >>> circle = jaxmp.QuadraticConstraint(jaxmp.Quadratic([[2, 0], [0, 2]]), lb=1, ub=1)
        >>> problem = jaxmp.Problem(jaxmp.Linear([3, 4]), quadratic_constraints=[circle], maximize=True)
        >>> print(jaxmp.solve(problem).x.round(4))
        [0.6 0.8]
    """

    function: SumOfProducts | Quadratic
    lb: Array
    ub: Array
    _parts = ("function",)
    _ranks: ClassVar = {"lb": 0, "ub": 0}

    def __init__(self, function: SumOfProducts | Quadratic, lb: Any = -np.inf, ub: Any = np.inf) -> None:
        if not isinstance(function, SumOfProducts | Quadratic):
            hint = "; use ProductConstraint for that" if isinstance(function, Product) else ""
            raise ValueError(
                f"function must be a Quadratic or SumOfProducts, but it is a {type(function).__name__}{hint}"
            )
        self._set(
            function=function,
            lb=arrays.scalar("lb", -np.inf if lb is None else lb),
            ub=arrays.scalar("ub", np.inf if ub is None else ub),
        )


class Problem(_Node):
    """Minimise (or maximise) `objective` subject to linear rows, bounds and any further constraints.

    The linear arguments mean what they do in `scipy.optimize.linprog`, so x ≥ 0 by default. Absent rows
    are stored as empty arrays, and `bounds` as an (n, 2) array. An array with a leading axis more, here or
    in the objective or a constraint, makes this a stack of instances for `solve_batch`.

    Args:
        objective: A `Product`, `SumOfProducts`, `Quadratic` or `Linear`. It sets the number of variables, n.
        A_ub, b_ub: The rows A_ub·x ≤ b_ub. The matrix is (m, n), dense or sparse.
        A_eq, b_eq: The rows A_eq·x = b_eq, likewise.
        bounds: One (lower, upper) pair, a pair per variable, or a `scipy.optimize.Bounds`. None in a pair
            means no limit, so (None, None) frees the variables.
        product_constraints: One `ProductConstraint`, or any number of them.
        quadratic_constraints: Likewise, of `QuadraticConstraint`.
        integrality: 1 for an integer variable and 0 for a continuous one: one for all, or one for each.
            It is stored as a tuple, or as None if no variable is an integer.
        maximize: Whether to seek the greatest value in place of the least.
        name: A label for the problem, which files keep.
        variables: A name for each variable, which files, plots and the command line use.

    Raises:
        ValueError: For a wrong type or shape. Values are checked when solving.

    Example:
        The greatest x·y with x + 2y ≤ 4:

        >>> problem = jaxmp.Problem(jaxmp.Product([[1, 0], [0, 1]]), A_ub=[[1, 2]], b_ub=[4], maximize=True)
        >>> print(jaxmp.solve(problem).x.round(4))
        [2. 1.]
    """

    objective: Objective
    product_constraints: tuple[ProductConstraint, ...]
    quadratic_constraints: tuple[QuadraticConstraint, ...] = ()  # a default, for pickles that lack it
    integrality: tuple[int, ...] | None = None  # likewise
    A_ub: Array
    b_ub: Array
    A_eq: Array
    b_eq: Array
    bounds: Array
    maximize: bool
    name: str | None
    variables: tuple[str, ...] | None
    _row_names: tuple[str, ...] | None = None  # from a file. They are no part of the pytree
    _parts = ("objective", "product_constraints", "quadratic_constraints")
    _ranks: ClassVar = {"A_ub": 2, "b_ub": 1, "A_eq": 2, "b_eq": 1, "bounds": 2}
    _static = ("maximize", "name", "variables", "integrality")

    def __init__(
        self,
        objective: Objective,
        *,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        bounds: Any = (0, None),
        product_constraints: Iterable[ProductConstraint] | ProductConstraint = (),
        quadratic_constraints: Iterable[QuadraticConstraint] | QuadraticConstraint = (),
        integrality: Any = None,
        maximize: bool = False,
        name: str | None = None,
        variables: Sequence[str] | None = None,
    ) -> None:
        """Check the types and shapes. Values may be tracers here, so they are checked when solving."""
        if not isinstance(objective, Objective):
            raise ValueError(
                "objective must be a Product, SumOfProducts, Quadratic or Linear, "
                f"not a {type(objective).__name__}"
            )
        if not isinstance(maximize, bool | np.bool_):
            raise ValueError(f"maximize must be True or False, but it is {maximize!r:.60}")
        if not isinstance(name, str | None):
            raise ValueError(f"name must be text, but it is {name!r:.60}")
        n = _coefficients(objective)[1].shape[-1]
        self._set(
            objective=objective,
            product_constraints=_constraints(
                "product_constraints", ProductConstraint, product_constraints, n
            ),
            quadratic_constraints=_constraints(
                "quadratic_constraints", QuadraticConstraint, quadratic_constraints, n
            ),
            integrality=arrays.integrality(integrality, n),
            **_rows("ub", A_ub, b_ub, n),
            **_rows("eq", A_eq, b_eq, n),
            bounds=arrays.bounds_array(bounds, n),
            maximize=bool(maximize),
            name=name,
            variables=_names(variables, n),
        )
        stack_size(self)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with these arguments changed, as in `problem.replace(b_ub=[5], maximize=True)`."""
        arguments = {name: getattr(self, name) for name in inspect.signature(Problem).parameters}
        for name in changes.keys() - arguments.keys():
            raise TypeError(f"a Problem has no argument {name!r}; use one of {', '.join(arguments)}")
        keeps_rows = changes.keys().isdisjoint(("A_ub", "A_eq"))
        return with_row_names(Problem(**arguments | changes), self._row_names if keeps_rows else None)


def with_row_names(problem: Problem, names: Sequence[str] | None) -> Problem:
    """The problem, which nobody else may hold yet, with names for the rows of A_ub and then of A_eq."""
    if names is not None:
        problem._set(_row_names=tuple(names))
    return problem


def labels_of(problem: Any) -> Labels:
    """An entry of a batch that is no problem has none."""
    return Labels(problem.variables, problem._row_names) if isinstance(problem, Problem) else Labels()


def is_polyhedral(problem: Problem) -> bool:
    """Whether the rows and bounds alone say which points are feasible."""
    return not (problem.product_constraints or problem.quadratic_constraints or problem.integrality)


def constraint_counts(problem: Problem) -> tuple[int, int, int, int]:
    """Of inequalities, equalities, product constraints and quadratic constraints."""
    rows = problem.b_ub.shape[-1], problem.b_eq.shape[-1]
    return *rows, len(problem.product_constraints), len(problem.quadratic_constraints)


def integers_of(problem: Problem) -> np.ndarray:
    """Whether each variable is an integer."""
    n = problem.bounds.shape[-2]
    return np.zeros(n, bool) if problem.integrality is None else np.array(problem.integrality, bool)


def map_arrays(function: Callable[[str, Array, int], Any], node: Any, prefix: str = "") -> Any:
    """Rebuild `node` with `function(name, array, rank of one instance)` in place of each array."""
    if isinstance(node, tuple):
        return tuple(map_arrays(function, item, f"{prefix[:-1]}[{i}].") for i, item in enumerate(node))
    children = [map_arrays(function, getattr(node, name), f"{prefix}{name}.") for name in node._parts]
    children += [function(prefix + name, getattr(node, name), rank) for name, rank in node._ranks.items()]
    return node.tree_unflatten(tuple(getattr(node, name) for name in node._static), children)


def arrays_of(problem: Problem) -> list[Array]:
    """Its arrays, in the order of the pytree's leaves. It is quicker than flattening the pytree."""
    return [getattr(node, name) for node in _nodes(problem) for name in node._ranks]


def ranked_arrays(problem: Problem) -> list[tuple[Array, int]]:
    """The same, each with its rank in one instance."""
    return [(getattr(node, name), rank) for node in _nodes(problem) for name, rank in node._ranks.items()]


def _nodes(problem: Problem) -> list[_Node]:
    nodes: list[_Node] = [problem.objective]
    for constraint in problem.product_constraints:
        nodes += constraint.product, constraint
    for limit in problem.quadratic_constraints:
        nodes += limit.function, limit
    return [*nodes, problem]


def is_plain(problem: Problem) -> bool:
    """Whether it is a single problem in dense NumPy float64. A batch asks this of every instance."""
    for array, rank in ranked_arrays(problem):
        if type(array) is not np.ndarray or array.ndim != rank or array.dtype is not _FLOAT64:
            return False
    return True


def stack_size(problem: Problem) -> int | None:
    """The number of instances in a stacked problem, or None for a single one."""
    sizes = {array.shape[0] for array, rank in ranked_arrays(problem) if array.ndim > rank}
    if len(sizes) > 1:
        names: dict[int, str] = {}
        map_arrays(
            lambda name, array, rank: array.ndim > rank and names.setdefault(array.shape[0], name), problem
        )
        found = ", ".join(f"{name} has {size}" for size, name in names.items())
        raise ValueError(f"stacked arrays must hold the same number of instances, but {found}")
    return next(iter(sizes), None)


def concrete(problem: Problem) -> Problem:
    """The problem in NumPy float64, even if a pytree operation has put other arrays in its leaves."""
    if all(type(array) is np.ndarray and array.dtype == np.float64 for array in arrays_of(problem)):
        return problem
    return map_arrays(lambda name, array, _: arrays.real_array(name, array), problem)


def instance(problem: Problem, index: int | slice | np.ndarray) -> Problem:
    """One instance of a stacked problem, or a stack of some."""
    return map_arrays(lambda _, array, rank: array[index, ...] if array.ndim > rank else array, problem)


def _rows(kind: str, A: Any, b: Any, n: int) -> dict[str, Array]:
    left, right = f"A_{kind}", f"b_{kind}"
    if (A is None) != (b is None):
        given, missing = (right, left) if A is None else (left, right)
        raise ValueError(f"{given} is given without {missing}")
    A = arrays.matrix(left, np.empty((0, n)) if A is None else A, n)
    return {left: A, right: arrays.vector(right, 0 if b is None else b, A.shape[-2], f"row of {left}")}


def _coefficients(function: Objective) -> tuple[str, Array]:
    """The name and value of the array that tells a function's number of variables."""
    name = next(iter(function._ranks))
    return name, getattr(function, name)


def _constraints(argument: str, kind: type[_Node], given: Any, n: int) -> tuple[Any, ...]:
    constraints = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    for i, constraint in enumerate(constraints):
        if not isinstance(constraint, kind):
            raise ValueError(f"{argument}[{i}] must be a {kind.__name__}, not a {type(constraint).__name__}")
        name, array = _coefficients(getattr(constraint, kind._parts[0]))
        if array.shape[-1] != n:
            raise ValueError(
                f"{argument}[{i}].{kind._parts[0]}.{name} must have {n} columns, one per variable, "
                f"but its shape is {array.shape}"
            )
    return constraints


def _names(variables: Any, n: int) -> tuple[str, ...] | None:
    if variables is None:
        return None
    names = tuple(variables) if isinstance(variables, list | tuple | np.ndarray) else ()
    if len(names) != n or not all(isinstance(name, str) for name in names):
        raise ValueError(f"variables must be a list of {n} names, one per variable")
    return tuple(map(str, names))
