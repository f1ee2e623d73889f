"""Any formula in x, and limits on one."""

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxmp.base import arrays
from jaxmp.base.accurate import unless_cancelled
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.entries import Entries
from jaxmp.base.lazy import cached_property
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import EPS, FEASIBILITY, ROUNDING, STRICT
from jaxmp.modelling.dense_evaluation import DenseEvaluation
from jaxmp.modelling.evaluation import Evaluation
from jaxmp.modelling.expressions import Space
from jaxmp.modelling.graph import Graph, graph_of
from jaxmp.modelling.tracing import traced
from jaxmp.problem.constraints import Excess, Limited, Linearised, ProductConstraint, QuadraticConstraint
from jaxmp.problem.objective import Affine, MatrixTimes, Objective, Value
from jaxmp.problem.product import Product
from jaxmp.problem.quadratics import slope_error
from jaxmp.problem.rays import Curve

_ROUNDINGS = 8  # of a formula's terms: of its data, of x, of the limit, and of each operation


class Function(Objective):
    """A formula in x, written with `jax.numpy`. A point at which it is undefined is infeasible.

    Args:
        f: `f(x, *args)`, for x of shape (n,). It may combine x by + - * / @, sums, products, indexing,
            constant powers, sqrt, exp, logarithms, logsumexp, abs, min, max, clip and norms. As an objective
            it returns one number. It is traced here, and not kept.
        n: The number of variables.
        args: Arrays, or pytrees of them. They can be traced, vmapped and differentiated.

    Raises:
        ValueError: For any other operation on x, with its name and its line.

    Example:
        The least x + 4/x² for x in [1, 5]:

        >>> cost = jaxmp.Function(lambda x, a: x[0] + a / x[0] ** 2, 1, args=(4.0,))
        >>> print(jaxmp.solve(jaxmp.Problem(cost, bounds=(1, 5))).x.round(6))
        [2.]
    """

    data: Array  # the numbers from args that the graph's weights follow from
    graph: Graph
    shape: tuple[int, ...]
    _ranks: ClassVar = {"data": 1}
    _static = ("graph", "shape")
    _last: tuple[bytes, Evaluation] | None = None  # the gate and the marginals ask about one point many times

    def __init__(self, f: Callable[..., Any], n: int, args: Sequence[Any] = ()) -> None:
        if not callable(f):
            raise ValueError(f"f must be a function of x, but it is a {type(f).__name__}")
        if not isinstance(n, numbers.Integral) or isinstance(n, bool) or n < 1:
            raise ValueError(f"n must be the number of variables, at least 1, but it is {n!r:.60}")
        graph, shape, data = traced(f, int(n), tuple(args) if isinstance(args, tuple | list) else (args,))
        self._set(data=arrays.real_array("args", data), graph=graph, shape=shape)

    @classmethod
    def _of(cls, space: Space, values: list[Any], shape: tuple[int, ...] | None = None) -> "Function":
        """For some expressions, by default as a vector."""
        return cls.tree_unflatten(
            (graph_of(space, values), (len(values),) if shape is None else shape), [np.zeros(0)]
        )

    @classmethod
    def _of_matrix(cls, A: Array) -> "Function":
        """A·x, in time that grows with the nonzeros of a sparse A."""
        if arrays.is_traced(A):
            return cls(lambda x, A: A @ x, A.shape[-1], (A,))
        space, rows = Space(A.shape[-1]), Entries.of(A)
        columns, values, starts = (rows.columns + 1).tolist(), rows.values.tolist(), rows.starts().tolist()
        return cls._of(
            space,
            [
                space.of_terms(dict(zip(columns[a:b], values[a:b], strict=True)))
                for a, b in itertools.pairwise(starts)
            ],
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._ranks, *self._static)}

    @property
    def _n(self) -> int:
        return self.graph.n

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the graph's entries, on the host."""
        return self.graph.coefficients(self.data)

    def evaluation(self, x: np.ndarray) -> Evaluation:
        key, last = x.tobytes(), self._last
        if last is None or last[0] != key:
            self._set(_last=(last := (key, Evaluation(self.graph, self.weights, x))))
        return last[1]

    def near(self, x: Array) -> Evaluation | DenseEvaluation:
        """The same on the host or on the device, as x is."""
        if isinstance(x, np.ndarray):
            return self.evaluation(x)
        return DenseEvaluation(self.graph, self.graph.coefficients(self.data), x)

    def at(self, x: Array) -> Value:
        return Value(self.near(x).values[0], self.gradient(x, None))

    def terms(self, x: np.ndarray) -> float:
        return self.evaluation(x).own_terms[-1]

    def factors(self, x: Array) -> Array:
        """x, and then the operands of all the nodes."""
        if isinstance(x, np.ndarray):
            return np.append(x, self.evaluation(x).operands.T)
        return namespace(x).concatenate([x, *self.graph.rows_at(x, self.graph.coefficients(self.data))[:-1]])

    def no_factors(self) -> Array:
        return np.ones(self._n + 2 * len(self.graph.kinds))

    def gradient(self, x: Array, factors: Array) -> Array:
        return self.near(x).gradient()

    def hessian_times(self, moves: Array, factors: Array) -> Array:
        return self.near(factors[: self._n]).hessian_times(np.ones(1), moves)

    def gradient_error(self, x: Array, factors: Array, unit: Array) -> Array:
        return _gradient_error(self.near(x), np.ones(1), unit)

    def traced(self, x: Array, factors: Array, times: MatrixTimes) -> Array:
        values = self.graph.at(x, self.graph.coefficients(self.data), factors[self._n :])
        return values if len(values) != 1 else values[0]

    def falls_along(self, x: Array, curve: Curve, sign: float) -> Array:
        return sign * self.rates_along(x, curve)[0] < 0

    def rates_along(self, x: np.ndarray, curve: Curve) -> np.ndarray:
        """Of the outputs along a straight ray. They are NaN unless it leaves every node as it is."""
        rows, first = self._in_x[0], 2 * len(self.graph.kinds)
        rates = unless_cancelled(rows @ curve.ray, abs(rows) @ np.abs(curve.ray), ROUNDING)
        return np.where(rates[:first].any() or (curve.limit != x).any(), np.nan, rates[first:])

    def affine_parts(self) -> list[Affine]:
        rows, offsets = self._in_x
        is_affine = np.bincount(self.graph.rows, self.graph.columns > self._n, len(offsets)) == 0
        return [(rows.matrix(), offsets * is_affine)]

    @cached_property
    def _in_x(self) -> tuple[Entries, np.ndarray]:
        """The graph's rows without the nodes, and their constants."""
        graph, count = self.graph, len(self.graph.starts) - 1
        rows = Entries(graph.rows, graph.columns - 1, self.weights, (count, self._n))
        offsets = rows.by_row(np.where(graph.columns == 0, self.weights, 0.0))
        return rows.only((graph.columns > 0) & (graph.columns <= self._n) & (self.weights != 0)), offsets


class Constraint(Limited):
    """lb ≤ function ≤ ub, entry by entry, for the `constraints` of a `Problem`.

    Args:
        function: A `Function` of any shape, or a `Product`, `SumOfProducts`, `Quadratic` or `Linear`.
        lb: The lower limits, which are broadcast to that shape; -inf or None for none. They are kept flat.
        ub: The upper limits, likewise. Equal limits make an equality.

    Example:
        The greatest x + y with x³ + y³ ≤ 16:

        >>> cubes = jaxmp.Constraint(jaxmp.Function(lambda x: (x**3).sum(), 2), ub=16)
        >>> problem = jaxmp.Problem(jaxmp.Linear([1, 1]), constraints=cubes, maximize=True)
        >>> print(jaxmp.solve(problem).x.round(4))
        [2. 2.]
    """

    function: Any
    _parts = ("function",)
    _ranks: ClassVar = {"lb": 1, "ub": 1}
    crossed = Reason.CROSSED_QUADRATIC_LIMITS

    def __init__(self, function: Objective, lb: Any = -np.inf, ub: Any = np.inf) -> None:
        if not isinstance(function, Objective):
            hint = "; wrap it in Function(f, n)" if callable(function) else ""
            raise ValueError(
                "function must be a Function, Product, SumOfProducts, Quadratic or Linear, "
                f"but it is a {type(function).__name__}{hint}"
            )
        shape = function.shape if isinstance(function, Function) else ()
        self._set(
            function=function,
            lb=_flat("lb", -np.inf if lb is None else lb, shape),
            ub=_flat("ub", np.inf if ub is None else ub, shape),
        )

    @property
    def count(self) -> int:
        return self.function.graph.outputs if isinstance(self.function, Function) else 1

    @property
    def as_limited(self) -> Limited:
        """For the other kinds of function, the constraint of that kind. The methods here are a formula's."""
        if isinstance(self.function, Function):
            return self
        kind = ProductConstraint if isinstance(self.function, Product) else QuadraticConstraint
        return kind.tree_unflatten((), (self.function, self.lb[..., 0], self.ub[..., 0]))

    def overlap(self) -> float:
        return float(np.max(self.lb - self.ub, initial=0))

    def values(self, x: Array) -> Array:
        return self.function.near(x).values

    def normals(self, x: Array, factors: Array = None) -> Array:
        return self.function.near(x).normals()

    def curvature(self, weights: Array, moves: Array, factors: Array) -> Array:
        return self.function.near(factors[: self.function._n]).hessian_times(weights, moves)

    def value_errors(self, x: Array, factors: Array, blur: Array, accuracy: float) -> Array:
        at = self.function.near(x)
        return at.changes(blur) + STRICT * at.terms[at.outputs]

    def gradient_errors(self, weights: Array, x: Array, factors: Array, unit: Array) -> Array:
        return _gradient_error(self.function.near(x), weights, unit)

    def excess(self, x: Array) -> Excess:
        at = self.function.near(x)
        xp = namespace(x)
        amounts = xp.stack([at.values - self.ub, self.lb - at.values], axis=1).ravel()
        rounding = xp.repeat(EPS * _ROUNDINGS * at.terms[at.outputs], 2)
        return Excess(amounts, rounding, rounding + xp.repeat(FEASIBILITY * at.own_terms[at.outputs], 2))

    def linearised(self, x: np.ndarray) -> list[Linearised]:
        normals, (amounts, roundings, _) = self.normals(x), self.excess(x)
        kept = np.flatnonzero(np.isfinite(self.values(x)))
        return [
            Linearised(sign * normals[kept], amounts[side::2][kept], roundings[side::2][kept])
            for side, sign in enumerate((1, -1))
        ]

    def holds_far_along(self, x: Array, curve: Curve) -> Array:
        rates = self.function.rates_along(x, curve)
        return np.all((rates == 0) | (rates < 0) & np.isinf(self.lb) | (rates > 0) & np.isinf(self.ub))


def _gradient_error(at: Evaluation | DenseEvaluation, weights: Array, unit: Array) -> Array:
    """A variable's reach counts for no more than its size, since curvature may grow without end toward 0."""
    x = at.v[1 : 1 + len(unit)]
    changes = at.hessian_times(weights, namespace(x).minimum(unit, abs(x))[:, None], in_sizes=True)
    terms = at.slope_terms(weights)
    return slope_error(terms, terms, changes[:, 0])


def _flat(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """One axis more than the function has makes a stack."""
    array = arrays.real_array(name, value)
    leading = array.shape[:1] if array.ndim == len(shape) + 1 and (shape or array.size > 1) else ()
    try:
        whole = namespace(array).broadcast_to(
            array.reshape(()) if array.size == 1 and not leading else array, leading + shape
        )
    except ValueError:
        raise ValueError(
            f"{name} must be one number, or fit the function's shape {shape}, but its shape is {array.shape}"
        ) from None
    return whole.reshape(*leading, math.prod(shape))
