"""Scalar formulas as the user wrote them. An `Expression` is affine in x and in *nodes*, such as u·v or ln u.

Only linear algebra is done here, so the formula keeps its spelling and its domain. A coefficient is a float,
or an `Expression` of the data where those are not known yet.
"""

import enum
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.tolerances import EPS

Value = Any  # a float or an `Expression`
Terms = dict[int, Value]  # the nonzero coefficients by column: 0 for the constant, 1 + j for x[j], then nodes

MOST_LEVELS = 1000  # of nodes within nodes. Sums do not count, so a polynomial of degree 1,000 is within it
MOST_TERMS = 20_000_000  # in the operands of all the nodes, which then take about 3 GB

_SUM_ERROR = 2 * EPS  # of the sizes of a sum's rounded terms
_CANCELLATION = 4  # times less than its terms: a larger sum is about as accurate as they are
_CLEARLY_APART = 100  # such errors between the decimals, so that few sums are near one by chance
_EXACT_BITS = 40  # a number that needs no more is exact
_NO_GUARDS: frozenset[int] = frozenset()


class Kind(enum.IntEnum):
    """What a node does with its operands u and v. Pickles hold the numbers, and JSON files the names."""

    PRODUCT = 0
    QUOTIENT = 1
    POWER = 2  # u to the power v, which is constant
    EXP = 3
    LOG = 4
    MAX = 5
    XLOGY = 6  # u·ln v, which is 0 if u is


class Node(NamedTuple):
    kind: Kind
    left: Terms
    right: Terms
    level: int  # 1 more than the highest in its operands
    is_partial: bool  # whether it, or a node in it, may be undefined somewhere


class Space:
    """The n variables, and the nodes made so far. Equal nodes are made once."""

    def __init__(self, n: int, *, is_data: bool = False) -> None:
        self.n, self.is_data = n, is_data
        self.width = n  # the variables in use, which are the first ones
        self.nodes: list[Node] = []
        self._columns: dict[Hashable, int] = {}
        self._size = 0

    def variable(self, j: int) -> "Expression":
        return Expression(self, {1 + j: 1.0})

    def node(self, column: int) -> Node:
        return self.nodes[column - self.n - 1]

    def is_partial(self, column: int) -> bool:
        return column > self.n and self.node(column).is_partial

    def of_terms(self, terms: Terms, guards: frozenset[int] = _NO_GUARDS) -> Value:
        return Expression(self, terms, guards) if guards or len(terms) > (0 in terms) else terms.get(0, 0.0)

    def applied(self, kind: Kind, u: Value, v: Value = 0.0) -> "Expression":
        """The node of these operands. Raises `ValueError` past the limits on nesting and size."""
        left, right = self.terms_of(u), self.terms_of(v)
        keys = frozenset(left.items()), frozenset(right.items())
        key = kind, (frozenset(keys) if kind in (Kind.PRODUCT, Kind.MAX) else keys)
        if (column := self._columns.get(key)) is None:
            inner = [self.node(j) for terms in (left, right) for j in terms if j > self.n]
            level, self._size = (
                1 + max((each.level for each in inner), default=0),
                self._size + sum(map(len, keys)),
            )
            if level > MOST_LEVELS:
                raise ValueError(f"operations are nested deeper than the limit of {MOST_LEVELS:,} levels")
            if self._size > MOST_TERMS:
                raise ValueError(f"the operands have more terms than the limit of {MOST_TERMS:,} in all")
            is_partial = has_domain(kind, v) or any(each.is_partial for each in inner)
            self.nodes.append(Node(kind, left, right, level, is_partial))
            column = self._columns[key] = self.n + len(self.nodes)
        return Expression(self, {column: 1.0}, self.guards_of(u) | self.guards_of(v))

    def holds(self, value: Value) -> bool:
        return type(value) is Expression and value.space is self

    def terms_of(self, value: Value) -> Terms:
        return value.terms if self.holds(value) else {} if is_zero(value) else {0: value}

    def guards_of(self, value: Value) -> frozenset[int]:
        return value.guards if self.holds(value) else _NO_GUARDS

    def reached(self, values: Iterable[Value]) -> list[int]:
        """The columns of the nodes that these values are made of, in the order of making."""
        waiting = [j for value in values for j in (*self.terms_of(value), *self.guards_of(value))]
        found = set()
        while waiting:
            if (j := waiting.pop()) > self.n and j not in found:
                found.add(j)
                waiting += [*self.node(j).left, *self.node(j).right]
        return sorted(found)


class Expression:
    """Its `guards` are the nodes that have dropped out, as in 0·ln x, but must still be defined."""

    __slots__ = ("guards", "space", "terms")

    def __init__(self, space: Space, terms: Terms, guards: frozenset[int] = _NO_GUARDS) -> None:
        self.space, self.terms, self.guards = space, terms, guards

    def __hash__(self) -> int:
        return hash(frozenset(self.terms.items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and (self.space, self.terms) == (other.space, other.terms)

    def __add__(self, other: Value) -> Value:
        return total((self, other))

    def __sub__(self, other: Value) -> Value:
        return total((self, other), (1.0, -1.0))

    def __rsub__(self, other: Value) -> Value:
        return total((other, self), (1.0, -1.0))

    def __neg__(self) -> Value:
        return total((self,), (-1.0,))

    def __mul__(self, other: Value) -> Value:
        return product(self, other)

    __radd__, __rmul__ = __add__, __mul__


def is_zero(value: Value) -> bool:
    return type(value) is not Expression and value == 0


def has_domain(kind: Kind, exponent: Value) -> bool:
    if kind is Kind.POWER:
        return type(exponent) is Expression or exponent < 0 or exponent % 1 != 0
    return kind in (Kind.QUOTIENT, Kind.LOG, Kind.XLOGY)


def total(values: Sequence[Value], weights: Sequence[Value] | None = None) -> Value:
    """Σ weight·value, for weights that are constant. A zero weight silences even an infinite value."""
    weights = [1.0] * len(values) if weights is None else weights
    if (space := _space_of(values) or _space_of(weights)) is None:
        return sum_of([_times(weight, value) for weight, value in zip(weights, values, strict=True)])
    if space.is_data and _space_of(weights):
        values, weights = list(map(product, values, weights)), [1.0] * len(values)
    terms: Terms = {}
    repeated: dict[int, list[Value]] = {}
    dropped: set[int] = set()
    for weight, value in zip(weights, values, strict=True):
        own = space.terms_of(value)
        dropped.update(space.guards_of(value))
        if is_zero(weight):
            dropped.update(filter(space.is_partial, own))
            continue
        for j, coefficient in own.items():
            if j in terms:
                repeated.setdefault(j, [terms[j]]).append(_times(weight, coefficient))
            else:
                terms[j] = _times(weight, coefficient)
    for j, parts in repeated.items():
        terms[j] = total(parts) if _space_of(parts) else sum_of(parts)
        if is_zero(terms[j]):
            del terms[j]
            dropped.update(filter(space.is_partial, [j]))
    return space.of_terms(terms, frozenset(dropped))


def sum_of(parts: Sequence[float]) -> float:
    """A sum that its terms' rounding cannot tell from a shorter decimal, or from 0, becomes that.

    The solver allows for the rounding of each number, but 100.5 − 100.2 has that of its much larger terms.
    """
    size = sum(map(abs, parts))
    if not size < math.inf:
        return float(sum(parts))
    if _CANCELLATION * abs(exact := math.fsum(parts)) >= size:
        return exact
    error = _SUM_ERROR * sum(abs(part) for part in parts if is_rounded(part))
    if abs(exact) <= error:
        return 0.0
    nearest = round(exact, math.floor(-math.log10(_CLEARLY_APART * error))) if error else exact
    return nearest if abs(nearest - exact) <= error else exact


def is_rounded(number: float) -> bool:
    """Whether it has so many bits that it may stand for a decimal."""
    is_integer = number % 1 == 0 and abs(number) < 1 / EPS
    return not is_integer and math.ldexp(math.frexp(number)[0], _EXACT_BITS) % 1 != 0


def product(u: Value, v: Value) -> Value:
    if (space := _space_of((u, v))) is None:
        return _times(u, v)
    for one, other in (u, v), (v, u):
        if (weight := _constant(space, one)) is not None:
            return total((other, one), (weight, 0.0)) if space.holds(one) else total((other,), (weight,))
    return space.applied(Kind.PRODUCT, u, v)


def quotient(u: Value, v: Value) -> Value:
    """Raises `ZeroDivisionError` for a constant 0."""
    if (space := _space_of((u, v))) is None:
        return u / v
    if (divisor := _constant(space, v)) is None:
        return space.applied(Kind.QUOTIENT, u, v) if space.terms_of(u) else u + 0.0 * power(v, -1.0)
    terms = {j: quotient(value, divisor) for j, value in space.terms_of(u).items()}
    if any(map(is_zero, terms.values())) or is_zero(divisor):
        return product(u, quotient(1.0, divisor))  # which has the word on that
    return space.of_terms(terms, space.guards_of(u) | space.guards_of(v))


def power(u: Value, exponent: Value) -> Value:
    """An exponent that varies needs a positive base."""
    space = _space_of((u, exponent))
    if space and not space.is_data and _constant(space, exponent) is None:
        return exp(product(exponent, log(u)))
    if type(exponent) is not Expression and exponent in (0, 1):
        return u if exponent else total((1.0, u), (1.0, 0.0))
    if is_zero(u) and type(exponent) is not Expression and exponent < 0:
        raise ZeroDivisionError
    return _applied(Kind.POWER, u, exponent)


def exp(u: Value) -> Value:
    return _applied(Kind.EXP, u)


def log(u: Value) -> Value:
    return _applied(Kind.LOG, u)


def xlogy(u: Value, v: Value) -> Value:
    is_plain = type(u) is not Expression or type(v) is not Expression
    return (0.0 if is_zero(u) else product(u, log(v))) if is_plain else _applied(Kind.XLOGY, u, v)


def maximum(values: Sequence[Value]) -> Value:
    """In pairs, so that the nesting stays shallow."""
    values = [value for value in values if value != -math.inf] or [-math.inf]
    while len(values) > 1:
        pairs = zip(values[::2], values[1::2], strict=False)
        values = [_applied(Kind.MAX, u, v) for u, v in pairs] + values[len(values) // 2 * 2 :]
    return values[0]


def minimum(values: Sequence[Value]) -> Value:
    return -maximum([-value for value in values])


def absolute(u: Value) -> Value:
    return maximum([u, -u])


def product_of(values: Sequence[Value]) -> Value:
    """In pairs, likewise."""
    values = list(values) or [1.0]
    while len(values) > 1:
        values = [*map(product, values[::2], values[1::2]), *values[len(values) // 2 * 2 :]]
    return values[0]


def norm(values: Sequence[Value], order: float = 2.0) -> Value:
    if order == math.inf:
        return maximum(list(map(absolute, values)))
    parts = [power(value if order % 2 == 0 else absolute(value), order) for value in values]
    return power(total(parts), 1 / order)


def log_sum_exp(values: Sequence[Value]) -> Value:
    """In the form that cannot overflow."""
    largest = maximum(values)
    return largest + log(total([exp(value - largest) for value in values]))


def evaluated(kind: Kind, u: Any, v: Any, xp: Any = np) -> Any:
    """The values of nodes of one kind. This is array code."""
    if kind is Kind.XLOGY:
        return xp.where((u == 0) & (v >= 0), 0.0, u * xp.log(v))
    function = getattr(xp, ("multiply", "divide", "power", "exp", "log", "maximum")[kind])
    return function(u) if kind in (Kind.EXP, Kind.LOG) else function(u, v)


def _applied(kind: Kind, u: Value, v: Value = 0.0) -> Value:
    """The node, or the value if the operands are constant."""
    if (space := _space_of((u, v))) is None:
        with np.errstate(all="ignore"):
            return float(evaluated(kind, np.float64(u), np.float64(v)))
    constants = _constant(space, u), _constant(space, v)
    if constants[0] is None or constants[1] is None:
        return space.applied(kind, u, v)
    return total((_applied(kind, *constants), u, v), (1.0, 0.0, 0.0))


def _space_of(values: Iterable[Value]) -> Space | None:
    """That of x if any value is in it, or else that of the data."""
    space = None
    for value in values:
        if type(value) is Expression and not (space := value.space).is_data:
            break
    return space


def _constant(space: Space, value: Value) -> Value | None:
    terms = space.terms_of(value)
    return None if len(terms) > (0 in terms) else terms.get(0, 0.0)


def _times(a: Value, b: Value) -> Value:
    """Of two coefficients."""
    if type(a) is Expression or type(b) is Expression:
        return a if b == 1.0 else b if a == 1.0 else product(a, b)
    if not (a and b):
        return 0.0
    if not (result := a * b):
        raise ValueError("a coefficient is too small for float64; rescale the variables")
    return result
