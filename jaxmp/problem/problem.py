"""A whole problem: an objective, linear rows, bounds, and any further constraints."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxmp.base import arrays, matrices
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.labels import Labels
from jaxmp.base.polyhedron import Polyhedron
from jaxmp.problem.constraints import Limited, ProductConstraint, QuadraticConstraint
from jaxmp.problem.function import Constraint, Function
from jaxmp.problem.objective import Objective
from jaxmp.problem.product import Product
from jaxmp.problem.pytree import Pytree
from jaxmp.problem.quadratics import Quadratic, SumOfProducts
from jaxmp.problem.stacks import stack_size

_NO_LABELS = Labels()


class Problem(Pytree):
    """Minimise (or maximise) `objective` subject to linear rows, bounds and any further constraints.

    The linear arguments mean what they do in `scipy.optimize.linprog`, so x ≥ 0 by default. Absent rows
    are stored as empty arrays, and `bounds` as an (n, 2) array. An array with a leading axis more, here or
    in the objective or a constraint, makes this a stack of instances for `solve_batch`.

    Args:
        objective: A `Product`, `SumOfProducts`, `Quadratic`, `Linear` or `Function`. It sets n, the number of
            variables.
        A_ub, b_ub: The rows A_ub·x ≤ b_ub. The matrix is (m, n), dense or sparse.
        A_eq, b_eq: The rows A_eq·x = b_eq, likewise.
        bounds: One (lower, upper) pair, a pair per variable, or a `scipy.optimize.Bounds`. None in a pair
            means no limit, so (None, None) frees the variables.
        product_constraints: One `ProductConstraint`, or any number of them.
        quadratic_constraints: Likewise, of `QuadraticConstraint`.
        constraints: Likewise, of `Constraint`.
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

    objective: Any  # any of the five classes
    product_constraints: tuple[ProductConstraint, ...]
    quadratic_constraints: tuple[QuadraticConstraint, ...] = ()  # a default, for pickles that lack it
    constraints: tuple[Constraint, ...] = ()  # likewise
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
    _parts = ("objective", "product_constraints", "quadratic_constraints", "constraints")
    _ranks: ClassVar = {"A_ub": 2, "b_ub": 1, "A_eq": 2, "b_eq": 1, "bounds": 2}
    _static = ("maximize", "name", "variables", "integrality")

    def __init__(
        self,
        objective: Product | SumOfProducts | Quadratic | Function,
        *,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        bounds: Any = (0, None),
        product_constraints: Iterable[ProductConstraint] | ProductConstraint = (),
        quadratic_constraints: Iterable[QuadraticConstraint] | QuadraticConstraint = (),
        constraints: Iterable[Constraint] | Constraint = (),
        integrality: Any = None,
        maximize: bool = False,
        name: str | None = None,
        variables: Sequence[str] | None = None,
    ) -> None:
        """Check the types and shapes. Values may be tracers here, so they are checked when solving."""
        if not isinstance(objective, Objective):
            hint = "; wrap it in Function(f, n), or call minimize" if callable(objective) else ""
            raise ValueError(
                "objective must be a Product, SumOfProducts, Quadratic, Linear or Function, "
                f"not a {type(objective).__name__}{hint}"
            )
        if isinstance(objective, Function) and objective.graph.outputs != 1:
            raise ValueError(f"the objective must return one number, but its shape is {objective.shape}")
        if not isinstance(maximize, bool | np.bool_):
            raise ValueError(f"maximize must be True or False, but it is {maximize!r:.60}")
        if not isinstance(name, str | None):
            raise ValueError(f"name must be text, but it is {name!r:.60}")
        n = objective._n
        self._set(
            objective=objective,
            product_constraints=_constraints(
                "product_constraints", ProductConstraint, product_constraints, n
            ),
            quadratic_constraints=_constraints(
                "quadratic_constraints", QuadraticConstraint, quadratic_constraints, n
            ),
            constraints=_constraints("constraints", Constraint, constraints, n),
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

    @property
    def nonlinear(self) -> tuple[Limited, ...]:
        """All the constraints that are not linear rows, in the order in which they are numbered."""
        further = tuple(each.as_limited for each in self.constraints)
        return self.product_constraints + self.quadratic_constraints + further

    @property
    def sign(self) -> float:
        """The solver minimises this multiple of the objective."""
        return -1.0 if self.maximize else 1.0


def with_row_names(problem: Problem, names: Sequence[str] | None) -> Problem:
    """The problem, which nobody else may hold yet, with names for the rows of A_ub and then of A_eq."""
    if names is not None:
        problem._set(_row_names=tuple(names))
    return problem


def labels_of(problem: Any) -> Labels:
    """An entry of a batch that is no problem has none."""
    is_named = isinstance(problem, Problem) and (problem.variables or problem._row_names)
    return Labels(problem.variables, problem._row_names) if is_named else _NO_LABELS


def is_polyhedral(problem: Problem) -> bool:
    """Whether the rows and bounds alone say which points are feasible."""
    return not (problem.nonlinear or problem.integrality or isinstance(problem.objective, Function))


def constraint_counts(problem: Problem) -> tuple[int, int, int, int, int]:
    """Of inequalities, equalities, product constraints, quadratic constraints and the rows of the others."""
    rows = problem.b_ub.shape[-1], problem.b_eq.shape[-1]
    further = sum(each.count for each in problem.constraints)
    return *rows, len(problem.product_constraints), len(problem.quadratic_constraints), further


def has_formulas(problem: Problem) -> bool:
    """Whether it goes through the modelling layer, as all of the `constraints` do."""
    return bool(problem.constraints) or isinstance(problem.objective, Function)


def formulas_of(problem: Problem) -> list[Function]:
    functions = problem.objective, *(each.function for each in problem.constraints)
    return [f for f in functions if isinstance(f, Function)]


def integers_of(problem: Problem) -> np.ndarray:
    """Whether each variable is an integer."""
    n = problem.bounds.shape[-2]
    return np.zeros(n, bool) if problem.integrality is None else np.array(problem.integrality, bool)


def integer_bounds(problem: Problem) -> np.ndarray:
    """The bounds as (2, n), with those of the integer variables rounded inward."""
    lower, upper = problem.bounds.T
    return np.where(integers_of(problem), [np.ceil(lower), np.floor(upper)], [lower, upper])


def polyhedron_of(problem: Problem) -> Polyhedron:
    """The user's rows, A_ub's above A_eq's, and bounds. This is array code."""
    xp = namespace(problem.bounds)
    row_lower = xp.concatenate([xp.full(len(problem.b_ub), -xp.inf), problem.b_eq])
    row_upper = xp.concatenate([problem.b_ub, problem.b_eq])
    return Polyhedron(matrices.vstack([problem.A_ub, problem.A_eq]), row_lower, row_upper, *problem.bounds.T)


def product_of(problem: Problem) -> Product:
    """The objective, where that is known to be logarithmic."""
    assert isinstance(problem.objective, Product)
    return problem.objective


def _rows(kind: str, A: Any, b: Any, n: int) -> dict[str, Array]:
    left, right = f"A_{kind}", f"b_{kind}"
    if (A is None) != (b is None):
        given, missing = (right, left) if A is None else (left, right)
        raise ValueError(f"{given} is given without {missing}")
    A = arrays.matrix(left, np.empty((0, n)) if A is None else A, n)
    return {left: A, right: arrays.vector(right, 0 if b is None else b, A.shape[-2], f"row of {left}")}


def _constraints(argument: str, kind: type[Pytree], given: Any, n: int) -> tuple[Any, ...]:
    constraints = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    for i, constraint in enumerate(constraints):
        if not isinstance(constraint, kind):
            raise ValueError(f"{argument}[{i}] must be a {kind.__name__}, not a {type(constraint).__name__}")
        if (function := getattr(constraint, kind._parts[0]))._n != n:
            if isinstance(function, Function):
                raise ValueError(f"{argument}[{i}] has {function._n} variables, but the objective has {n}")
            array = getattr(function, name := next(iter(function._ranks)))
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
