"""The model that the LP and MPS readers fill, and the `Problem` that it stands for.

A model can hold more than a `Problem` can, such as semi-continuous variables, which `logic` restates.
Its parts remember their lines, for messages.
"""

import dataclasses
import enum
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.interfaces.files.epigraph import folded
from jaxmp.interfaces.files.numerals import INFINITE, added
from jaxmp.problem import Problem, Quadratic, QuadraticConstraint, with_row_names
from jaxmp.problem.quadratics import Listed


class BadLine(ValueError):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


class Kind(enum.Enum):
    """The ways in which a variable can fail to be continuous."""

    INTEGER = enum.auto()
    BINARY = enum.auto()
    SEMI_CONTINUOUS = enum.auto()
    SEMI_INTEGER = enum.auto()


class Limit(NamedTuple):
    """A bound on a variable or a row, with the line that set it."""

    value: float
    line: int = 0


NO_LOWER, ZERO, NO_UPPER = Limit(-math.inf), Limit(0.0), Limit(math.inf)


@dataclasses.dataclass(slots=True)
class Variable:
    index: int
    name: str
    lower: Limit = ZERO
    upper: Limit = NO_UPPER


@dataclasses.dataclass(slots=True)
class Expression:
    """½ xᵀQx + linear·x + constant, keyed by the variables' indices. Repeated terms are summed.

    `hessian` holds the entries (i, j) of the symmetric Q that have i ≤ j.
    """

    linear: dict[int, float] = dataclasses.field(default_factory=dict)
    hessian: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)
    constant: float = 0.0
    has_section: bool = False  # whether an MPS file has had a quadratic section for it

    def add_constant(self, value: float) -> None:
        self.constant = _sum(self.constant, value)

    def add_linear(self, i: int, value: float) -> None:
        self.linear[i] = _sum(self.linear.get(i, 0.0), value)

    def add_product(self, i: int, j: int, value: float) -> None:
        """Add the term value·xᵢ·xⱼ."""
        self.add_hessian(i, j, 2 * value if i == j else value)

    def add_hessian(self, i: int, j: int, value: float) -> None:
        """Add `value` to Qᵢⱼ, and so to Qⱼᵢ."""
        key = min(i, j), max(i, j)
        self.hessian[key] = _sum(self.hessian.get(key, 0.0), value)


class Row(NamedTuple):
    """lower ≤ expression ≤ upper. A row without a name has an empty one."""

    name: str
    expression: Expression
    lower: Limit
    upper: Limit

    @property
    def is_quadratic(self) -> bool:
        return any(self.expression.hessian.values())


class Indicator(NamedTuple):
    """The row, which is one of the model's, has to hold only while the switch has this value."""

    row: Row
    switch: Variable
    value: bool
    line: int


class OrderedSet:
    """A special ordered set: at most `size` members are not 0, and those are neighbours by their weights."""

    def __init__(self, name: str, size: int) -> None:
        self.name, self.size = name, size
        self._members: dict[str, tuple[float, Variable]] = {}
        self._weights: set[float] = set()

    def add(self, variable: Variable, weight: float) -> None:
        if variable.name in self._members:
            raise ValueError(f"{variable.name:.60} is in the set twice")
        if self.size > 1 and weight in self._weights:
            raise ValueError(f"two members have the weight {weight:g}, so their order is not known")
        self._members[variable.name] = weight, variable
        self._weights.add(weight)

    def in_order(self) -> list[Variable]:
        return [variable for _, variable in sorted(self._members.values(), key=lambda pair: pair[0])]


class Model:
    """Variables in order of first appearance, and rows in the file's order."""

    def __init__(self) -> None:
        self.name: str | None = None
        self.maximize = False
        self.objective = Expression()
        self.variables: dict[str, Variable] = {}
        self.rows: list[Row] = []
        self.discrete: list[tuple[Variable, Kind, int]] = []  # each declaration, with its line
        self.sets: list[OrderedSet] = []
        self.indicators: list[Indicator] = []
        self.last_line = 0

    def variable(self, name: str) -> Variable:
        """The variable of this name. A new one is continuous and at least 0."""
        if name not in self.variables:
            self.variables[name] = Variable(len(self.variables), name)
        return self.variables[name]

    def problem(self) -> Problem:
        """The problem with sparse matrices, in which a ≥ row is negated and a ranged row gives two."""
        variables, n = list(self.variables.values()), len(self.variables)
        bounds, integers = _limits(variables), np.zeros(n, bool)
        for variable, kind, _ in self.discrete:
            integers[variable.index] |= kind is not Kind.SEMI_CONTINUOUS
        straight = [row for row in self.rows if not row.is_quadratic]
        curved = [row for row in self.rows if row.is_quadratic]
        objective = _quadratic(self.objective, n)
        constants = np.array([row.expression.constant for row in straight])
        lower, upper = np.vectorize(added, [float])(_limits(straight).T, -constants)
        equal = lower == upper
        # Side by side, so that the inequalities keep the file's order.
        limits = np.stack([upper, -lower], axis=1)
        rows, sides = np.nonzero(np.isfinite(limits) & ~equal[:, None])
        stated = Problem(
            Quadratic(objective.Q, objective.q, objective.r),
            A_ub=_matrix([straight[i].expression for i in rows], n, 1.0 - 2.0 * sides),
            b_ub=limits[rows, sides] + 0.0,  # which turns −0 into 0
            A_eq=_matrix([straight[i].expression for i in np.flatnonzero(equal)], n),
            b_eq=upper[equal],
            bounds=bounds,
            quadratic_constraints=[
                QuadraticConstraint(_quadratic(row.expression, n), *ends)
                for row, ends in zip(curved, _limits(curved), strict=True)
            ],
            integrality=integers,
            maximize=self.maximize,
            name=self.name,
            variables=list(self.variables),
        )
        names = [straight[i].name for i in (*rows, *np.flatnonzero(equal))]
        return with_row_names(folded(stated), names)

    def check_limits(self) -> None:
        """Refuse a model without variables, and a limit that is infinite on the wrong side."""
        if not self.variables:
            raise BadLine(self.last_line, "the model has no variables")
        for item in itertools.chain[Variable | Row](self.variables.values(), self.rows):
            for side, limit, never in (("lower", item.lower, math.inf), ("upper", item.upper, -math.inf)):
                if limit.value == never:
                    cause = f"{item.name or 'this row':.60} cannot reach its {side} limit"
                    raise BadLine(limit.line, f"{cause}, since one of size {INFINITE:g} or more is infinite")


def not_supported(name: str, kind: str) -> str:
    return f"{name or 'this':.60} is {kind}, but jaxmp reads only linear and quadratic rows"


def unread_section(heading: str) -> str:
    return f"jaxmp does not read the section {heading}; state it with binary variables and ordinary rows"


def _sum(a: float, b: float) -> float:
    if math.isinf(total := added(a, b)):
        raise ValueError("the terms add up to a coefficient outside the range of float64")
    return total


def _limits(items: Sequence[Variable | Row]) -> np.ndarray:
    """A (lower, upper) pair for each item. They may cross."""
    return np.array([(item.lower.value, item.upper.value) for item in items]).reshape(-1, 2)


def _matrix(expressions: Sequence[Expression], n: int, signs: np.ndarray | None = None) -> sp.csr_array:
    """The linear parts, as rows."""
    starts = np.cumsum([0, *(len(each.linear) for each in expressions)])
    columns = np.fromiter((i for each in expressions for i in each.linear), np.int64)
    values = np.fromiter((value for each in expressions for value in each.linear.values()), float)
    values = values if signs is None else values * np.repeat(signs, np.diff(starts))
    matrix = sp.csr_array((values, columns, starts), shape=(len(expressions), n))
    matrix.eliminate_zeros()
    return matrix


def _quadratic(expression: Expression, n: int) -> Quadratic:
    upper = {place: value for place, value in expression.hessian.items() if value}
    both = upper | {(j, i): value for (i, j), value in upper.items()}
    rows, columns = np.array(list(both), int).reshape(-1, 2).T
    linear = {i: value for i, value in expression.linear.items() if value}
    matrix = rows, columns, np.fromiter(both.values(), float)
    costs = np.fromiter(linear, int), np.fromiter(linear.values(), float)
    return Quadratic._of(n, Listed(matrix, costs, expression.constant))
