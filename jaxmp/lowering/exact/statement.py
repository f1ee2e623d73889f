"""A problem as the columns of a `Table`, with its limits on them. Only short products are multiplied out."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.entries import Entries
from jaxmp.base.tolerances import EPS
from jaxmp.form.table import ONE, Linear, Operator, Table, Uncertifiable, combined, exact_product
from jaxmp.lowering.factorable.monomials import count_of_terms
from jaxmp.modelling.expressions import Kind
from jaxmp.problem import (
    Function,
    Objective,
    Problem,
    Product,
    integer_bounds,
    integers_of,
    is_polyhedral,
    polyhedron_of,
)
from jaxmp.problem.polynomials import Polynomials

_MOST_MULTIPLIED_OUT = 16  # terms of one product, unless a factor has only one
_MOST_TERMS = 3000  # of a quadratic over a polyhedron. With more it is only to be diagonalised
_MOST_STRIDES = 2**30  # in one cost
_LOGARITHM_ERROR = 32 * EPS  # more than the checker allows for
_CLEAR_OF_ZERO = 1e-40  # for the y of an xlogy, whose logarithm must be finite


class Row(NamedTuple):
    """lower ≤ a sum ≤ upper."""

    column: int
    lower: float
    upper: float
    is_implied: bool = False  # by the others


class Goal(NamedTuple):
    """What is minimised: `offset` + `weight` × a sum, which is at most `margin` over the user's objective."""

    column: int
    weight: float
    offset: float = 0.0
    stride: float = 0.0  # if not 0, the user's objective less the offset is a multiple of it
    margin: float = 0.0


class Exact(NamedTuple):
    table: Table
    bounds: np.ndarray  # (2, n)
    polyhedron: list[Row]
    constraints: list[Row]
    factors: list[Row]  # the polyhedron must keep them within these limits
    goal: Goal


def exact_statement(problem: Problem) -> Exact:
    """Raises `Uncertifiable` for numbers out of range."""
    builder = _Builder(Table(integers_of(problem)), is_polyhedral(problem))
    A, lower, upper, *_ = polyhedron_of(problem)
    polyhedron = list(map(Row, builder.sums(A, np.zeros(len(lower))), lower.tolist(), upper.tolist()))
    constraints: list[Row] = []
    for each in problem.nonlinear:
        ends = np.array([each.lb, each.ub]).reshape(2, -1)
        if each.function.is_logarithmic:
            ends = np.log(np.maximum(ends, 0))
            ends *= 1 + _LOGARITHM_ERROR * np.sign(ends) * [[-1], [1]]
        constraints += map(Row, map(builder.table.sum, builder.entries(each.function)), *ends.tolist())
    goal = _goal(builder.table, builder.entries(problem.objective)[0], problem.sign)
    return Exact(builder.table, integer_bounds(problem), polyhedron, constraints, builder.factors, goal)


def _goal(table: Table, objective: Linear, sign: float) -> Goal:
    """Costs of integers get a column of their own, in whole strides, whose limit the checker can round."""
    costs = {j: Fraction(weight) for j, weight in objective.items() if j != ONE}
    constant = objective.get(ONE, 0.0)
    if costs and float(constant) == constant and all(table.columns[j].is_integer for j in costs):
        denominator = max(cost.denominator for cost in costs.values())
        stride = Fraction(math.gcd(*(int(cost * denominator) for cost in costs.values())), denominator)
        if max(map(abs, costs.values())) <= _MOST_STRIDES * stride and float(stride) == stride:
            strides = table.sum({j: cost / stride for j, cost in costs.items()})
            table.sum(combined([({ONE: constant}, 1.0), ({strides: stride}, 1.0)]))
            return Goal(strides, sign * float(stride), sign * float(constant), float(stride))
    return Goal(table.sum(objective), sign)


class _Builder:
    """It adds the operations of functions to the table."""

    def __init__(self, table: Table, is_polyhedral: bool) -> None:
        self.table, self._is_polyhedral, self.factors = table, is_polyhedral, list[Row]()

    def sums(self, matrix: Array, offsets: np.ndarray) -> list[int]:
        return [
            self.table.sum_of(np.append(ONE, 1 + columns), np.append(offset, values))
            for (columns, values), offset in zip(_rows(Entries.of(matrix)), offsets, strict=True)
        ]

    def entries(self, f: Objective) -> list[Linear]:
        """For a product, its logarithm."""
        if isinstance(f, Function):
            return self._of_formula(f)
        if isinstance(f, Product):
            return [self._of_product(f)]
        p = Polynomials([f], self.table.n)  # type: ignore[list-item]
        may_expand = not self._is_polyhedral or count_of_terms(p) <= _MOST_TERMS
        pairs = zip(_linears(p.C, p.e), _linears(p.D, p.g), strict=True)
        parts = [self._product(u, v, may_expand) for u, v in pairs] + _linears(p.linear, p.constants)
        return [combined([(part, 1.0) for part in parts])]

    def _of_product(self, f: Product) -> Linear:
        """Rectangles need a coordinate for each factor. Otherwise a factor may be a variable."""
        used = np.flatnonzero(f.gamma)
        if self._is_polyhedral:
            factors = self.sums(f.C[used], f.d[used])
        else:
            factors = list(map(self.table.operand, _linears(Entries.of(f.C[used]), f.d[used])))
        self.factors += [Row(t, 0.0, math.inf) for t in factors]
        logarithms: list[Linear] = [{self.table.operation(Operator.LOG, t): 1.0} for t in factors]
        return combined(list(zip(logarithms, f.gamma[used].tolist(), strict=True)))

    def _of_formula(self, f: Function) -> list[Linear]:
        graph, weights = f.graph, f.weights.tolist()
        starts, columns = graph.starts.tolist(), graph.columns.tolist()
        nodes: list[Linear] = []

        def row(i: int) -> Linear:
            own = range(starts[i], starts[i + 1])
            parts: list[Linear] = [
                nodes[j - 1 - graph.n] if (j := columns[k]) > graph.n else {j: 1.0} for k in own
            ]
            return combined([(part, weights[k]) for part, k in zip(parts, own, strict=True)])

        for k, kind in enumerate(graph.kinds.tolist()):
            nodes.append(self._of_node(Kind(kind), row(2 * k), row(2 * k + 1)))
        return [row(i) for i in range(2 * len(nodes), len(starts) - 1)]

    def _of_node(self, kind: Kind, u: Linear, v: Linear) -> Linear:
        """In the spelling that the checker takes for the same."""
        match kind:
            case Kind.PRODUCT:
                return self._product(u, v)
            case Kind.QUOTIENT if u.keys() <= {ONE}:
                return combined([(self._applied(Operator.POWER, v, exponent=-1.0), u.get(ONE, 0.0))])
            case Kind.QUOTIENT:
                return self._applied(Operator.QUOTIENT, u, v)
            case Kind.POWER if (exponent := float(v.get(ONE, 0.0))) != 2:
                if not 0 < abs(exponent) <= 1e4 or 0 < abs(exponent - 1) <= 1e-6:
                    raise Uncertifiable(f"a power has the exponent {exponent!r}")
                return u if exponent == 1 else self._applied(Operator.POWER, u, exponent=exponent)
            case Kind.POWER:
                return self._product(u, u)
            case Kind.MAX:
                size = self._applied(Operator.ABS, combined([(u, 1.0), (v, -1.0)]))
                return combined([(u, 0.5), (v, 0.5), (size, 0.5)])
            case Kind.XLOGY if u != v:
                if max(v, default=ONE) > self.table.n:
                    raise Uncertifiable("the second argument of an xlogy is neither its first nor affine")
                self.factors.append(Row(self.table.operand(v), _CLEAR_OF_ZERO, math.inf))
                return self._product(u, self._applied(Operator.LOG, v))
        return self._applied({Kind.EXP: Operator.EXP, Kind.LOG: Operator.LOG}.get(kind, Operator.ENTROPY), u)

    def _applied(self, operator: Operator, *operands: Linear, exponent: float = 1.0) -> Linear:
        return {self.table.operation(operator, *map(self.table.operand, operands), exponent=exponent): 1.0}

    def _product(self, u: Linear, v: Linear, may_expand: bool = True) -> Linear:
        table = self.table
        is_short = min(len(u), len(v)) <= 1 or (u != v and len(u) * len(v) <= _MOST_MULTIPLIED_OUT)
        if may_expand and is_short and max([ONE, *u, *v]) <= table.n:
            terms = [(table.monomial(i, j), exact_product(a, b)) for i, a in u.items() for j, b in v.items()]
            return combined([({monomial: 1.0}, weight) for monomial, weight in terms])
        for one, other in (u, v), (v, u):
            if len(other) == 1 and self._is_logarithm(*other, of=one):
                return combined([(self._applied(Operator.ENTROPY, one), *other.values())])  # type: ignore[list-item]
        return self._applied(Operator.PRODUCT, u, v)

    def _is_logarithm(self, j: int, *, of: Linear) -> bool:
        column = self.table.columns[j]
        is_short = max([ONE, *of]) <= self.table.n  # so that the checker multiplies both spellings out
        return is_short and column.operator is Operator.LOG and column.operands[0] == self.table.operand(of)


def _rows(matrix: Entries) -> list[tuple[np.ndarray, np.ndarray]]:
    order = np.argsort(matrix.rows, kind="stable")
    starts = np.searchsorted(matrix.rows[order], np.arange(matrix.shape[0] + 1)).tolist()
    return [(matrix.columns[order[a:b]], matrix.values[order[a:b]]) for a, b in itertools.pairwise(starts)]


def _linears(matrix: Entries, offsets: np.ndarray) -> list[Linear]:
    return [
        {
            j: weight
            for j, weight in zip([ONE, *(1 + columns).tolist()], [offset, *values.tolist()], strict=True)
            if weight
        }
        for (columns, values), offset in zip(_rows(matrix), offsets.tolist(), strict=True)
    ]
