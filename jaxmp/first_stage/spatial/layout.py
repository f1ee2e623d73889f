"""What one program is specific to: where each variable, atom and row stands in the vector w.

    w = (x, z, t, the constraints' values, the objective)

The *columns* are v = (x, z). All the rest is affine in them, and each z is an operation on entries of w.
"""

import dataclasses
import functools
import hashlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.lazy import cached_property
from jaxmp.first_stage.spatial.statement import Outline, Statement, outline_of
from jaxmp.form.atoms.entropy import Entropy
from jaxmp.form.atoms.exp import Exp
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.power import Power
from jaxmp.form.atoms.square import Square
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.odd_power import OddPower
from jaxmp.form.factorable.operation import Operation
from jaxmp.form.factorable.quotient import Quotient
from jaxmp.form.factorable.unary import Unary
from jaxmp.lowering.formulas.terms import NoClass, key_of
from jaxmp.modelling.expressions import Kind, Node, Space, Terms, Value
from jaxmp.modelling.graph import Graph, graph_of
from jaxmp.pipeline.marginals.conditions import functions
from jaxmp.problem import Problem, Product, formulas_of, integers_of

_MOST_COLUMNS, _MOST_ROWS = 96, 128  # beyond these the dense basis loses to HiGHS's sparse one
_HOST_SECONDS = 0.005  # for each atom, and for two more
_MOST_CONSTRAINTS = 16  # objects, each of which adds its own gate to the time of compiling
_MOST_GRAPH_ENTRIES = 10_000


class Family(NamedTuple):
    """All of a problem but its numbers."""

    is_integer: tuple[bool, ...]
    inequalities: int
    equalities: int
    outlines: tuple[Outline, ...]  # of the nonlinear constraints, and then of the objective


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The rows of w after v are a matrix times (1, v). Its entries are `places` in (0, the `weights`)."""

    family: Family
    operations: tuple[Operation, ...]  # their outputs are z, in order
    depth: int  # of operations within operations
    weights: Graph  # of the numbers
    places: np.ndarray
    constraints: int
    assumed: np.ndarray  # entries of w that must be shown never to be negative

    @property
    def n(self) -> int:
        return len(self.family.is_integer)

    @property
    def columns(self) -> int:
        return self.places.shape[1] - 1

    @property
    def size(self) -> int:
        return self.columns + len(self.places)

    @property
    def rows(self) -> slice:
        """Those of the constraints, numbered as in `conditions`."""
        return slice(self.size - 1 - self.constraints, self.size - 1)

    @property
    def is_integer(self) -> np.ndarray:
        return np.pad(self.family.is_integer, (0, self.size - self.n))

    @property
    def is_linear(self) -> np.ndarray:
        """Those of them that make the polyhedron."""
        first = self.rows.start
        return self.mask(np.r_[: self.n, first : first + self.family.inequalities + self.family.equalities])

    @property
    def is_positive(self) -> np.ndarray:
        """The arguments whose atoms are undefined under 0."""
        own = [
            each.arguments[0] for each in self.operations if isinstance(each, Unary) and each.atom.is_positive
        ]
        return self.mask(np.concatenate([[], *own]))

    @property
    def is_logarithm(self) -> np.ndarray:
        """The entries that stand for a `Product`."""
        marks = [each.kind is Product for each in self.family.outlines for _ in range(each.outputs)]
        return np.pad(marks, (self.size - len(marks), 0))

    @property
    def host_seconds(self) -> float:
        """About the least that an instance takes without the compiled search."""
        return _HOST_SECONDS * (2 + self.columns - self.n)

    def mask(self, entries: Any) -> np.ndarray:
        return np.isin(np.arange(self.size), entries)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._digest == other._digest

    def __repr__(self) -> str:
        """It names the compiled program in the cache."""
        return f"Layout({self._digest})"

    @cached_property
    def _digest(self) -> str:
        graphs = [each.graph and each.graph._digest for each in self.family.outlines]
        return hashlib.sha256(repr((self.family, graphs)).encode()).hexdigest()


def layout_of(problem: Problem) -> Layout | None:
    """For a problem or a stack. None if it is too large, or has an operation that is no atom here."""
    n, rows = problem.bounds.shape[-2], (problem.b_ub.shape[-1], problem.b_eq.shape[-1])
    entries = sum(len(f.graph.columns) for f in formulas_of(problem))
    is_large = n > _MOST_COLUMNS or sum(rows) > _MOST_ROWS or entries > _MOST_GRAPH_ENTRIES
    if is_large or len(problem.nonlinear) > _MOST_CONSTRAINTS:
        return None
    outlines = tuple(outline_of(f, n) for f in functions(problem))
    return _layout(Family(tuple(integers_of(problem).tolist()), *rows, outlines))


@functools.lru_cache(maxsize=256)
def _layout(family: Family) -> Layout | None:
    n, m = len(family.is_integer), family.inequalities + family.equalities
    statement = Statement(n, m * n + sum(each.count(n) for each in family.outlines))
    try:
        values = statement.affine(statement.take(m * n), [0.0] * m)
        values += [value for outline in family.outlines for value in statement.values_of(outline)]
        return _arranged(family, statement, values)
    except (NoClass, ValueError, ZeroDivisionError):  # the host has the word on a bad number
        return None


def _arranged(family: Family, statement: Statement, values: list[Value]) -> Layout:
    """Give the nodes their columns, by kind, and each operand that is no single column a row."""
    space, n = statement.space, statement.space.n
    bare = [space.of_terms(space.terms_of(value)) for value in (*values, *statement.assumed)]
    nodes = sorted(space.reached(bare), key=lambda j: _group(space.node(j)))
    column = {j: j for j in range(1 + n)} | {j: 1 + n + i for i, j in enumerate(nodes)}
    operands: dict[Any, Terms] = {}

    def entry(terms: Terms) -> int:
        if list(terms.values()) == [1.0] and 0 not in terms:
            return column[next(iter(terms))] - 1
        operands.setdefault(key_of(terms), terms)
        return len(column) - 1 + list(operands).index(key_of(terms))

    operations = []
    for _, group in itertools.groupby(nodes, lambda j: _group(space.node(j))):
        members = list(group)
        outputs = np.array([column[j] - 1 for j in members])
        operations.append(_operation(list(map(space.node, members)), outputs, entry))
    assumed = np.array([entry(space.terms_of(value)) for value in statement.assumed], int)
    rows = [*operands.values(), *map(space.terms_of, values)]
    if len(column) - 1 > _MOST_COLUMNS or len(rows) > _MOST_ROWS:
        raise NoClass
    depth = max((space.node(j).level for j in nodes), default=0)
    weights, places = _matrix(statement.data, rows, column)
    return Layout(family, tuple(operations), depth, weights, places, len(values) - 1, assumed)


def _matrix(data: Space, rows: list[Terms], column: dict[int, int]) -> tuple[Graph, np.ndarray]:
    places, weights = np.zeros((len(rows), len(column)), np.int32), []
    for i, terms in enumerate(rows):
        for j, weight in terms.items():
            weights.append(weight)
            places[i, column[j]] = len(weights)
    return graph_of(data, weights), places


def _group(node: Node) -> tuple[Any, ...]:
    """The same for the nodes of one `Operation`."""
    exponent = node.right[0] if node.kind is Kind.POWER else 0.0
    return (
        node.kind,
        exponent == 2,
        exponent > 0,
        exponent > 1,
        exponent > 1 and exponent % 2 == 1,
        exponent % 2 == 0,
    )


def _operation(nodes: list[Node], outputs: np.ndarray, entry: Any) -> Operation:
    """Raises `NoClass` for a maximum, at whose kink only the host finds multipliers."""
    kind, left = nodes[0].kind, np.array([[entry(node.left) for node in nodes]])
    if kind is Kind.MAX:
        raise NoClass
    if kind in (Kind.PRODUCT, Kind.QUOTIENT):
        arguments = np.vstack([left, [entry(node.right) for node in nodes]])
        return (Bilinear if kind is Kind.PRODUCT else Quotient)(outputs, arguments)
    atom = {Kind.EXP: Exp(), Kind.LOG: Log(), Kind.XLOGY: Entropy()}.get(kind)
    if atom is None:
        exponents = np.array([node.right[0] for node in nodes])
        if exponents[0] > 1 and exponents[0] % 2 == 1:
            return OddPower(outputs, left, exponents)
        atom = Square() if exponents[0] == 2 else Power.of(exponents)
    return Unary(outputs, left, np.full(len(nodes), -1), atom)
