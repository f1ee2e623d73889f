"""The normal form of formulas: sums of products of powers of *bases*.

A base is a variable, a sum, or a function such as a logarithm of sums. Equal bases are made once, so like
terms and like factors meet. Each identity that is used holds wherever the formula as written is defined.
"""

import enum
import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

from jaxmp.modelling.expressions import sum_of
from jaxmp.modelling.intervals import Interval, summed

Monomial = tuple[tuple[int, float], ...]  # bases in order, with their exponents. The empty one is 1
Signomial = dict[Monomial, float]  # the nonzero coefficients

_SAFE = 1e150  # coefficients within this factor of 1 can be multiplied without overflow or underflow


class Shape(enum.Enum):
    """Of a base, as a function of its arguments."""

    VARIABLE = enum.auto()
    SUM = enum.auto()  # the argument itself
    LOG = enum.auto()  # of another base
    ENTROPY = enum.auto()  # t·ln t, likewise
    EXP = enum.auto()
    SOFTPLUS = enum.auto()
    MAX = enum.auto()
    NORM = enum.auto()  # the root of its first argument, which is at least the sum of the others' squares


class Base(NamedTuple):
    shape: Shape
    arguments: tuple[Signomial, ...]


class Bases:
    """The first n are the variables, and each other is made of earlier ones. All have a range."""

    def __init__(self, ranges: Iterable[Interval], is_integer: list[bool]) -> None:
        self.ranges, self.is_integer, self.n = list(ranges), is_integer, len(is_integer)
        self.table = [Base(Shape.VARIABLE, ())] * self.n
        self._known: dict[Hashable, int] = {}

    def made(self, shape: Shape, arguments: Iterable[Signomial], ends: Callable[[], Interval]) -> int:
        base = Base(shape, tuple(arguments))
        key = shape, frozenset(frozenset(each.items()) for each in base.arguments)
        if key not in self._known:
            self._known[key] = len(self.table)
            self.ranges.append(ends())
            self.table.append(base)
        return self._known[key]

    def is_binary(self, base: int) -> bool:
        return base < self.n and self.is_integer[base] and self.ranges[base] == (0, 1)

    def is_affine(self, f: Signomial) -> bool:
        """In the variables."""
        return all(not m or (len(m) == 1 and m[0][1] == 1 and m[0][0] < self.n) for m in f)

    def range_of_monomial(self, monomial: Monomial) -> Interval:
        ends = Interval(1.0, 1.0)
        for base, exponent in monomial:
            ends = ends.times(self.ranges[base].power(exponent))
        return ends

    def range_of(self, f: Signomial) -> Interval:
        return summed(self.range_of_monomial(monomial).scaled(weight) for monomial, weight in f.items())

    def of_base(self, base: int) -> Signomial:
        """A sum is opened again."""
        shape, arguments = self.table[base]
        return arguments[0] if shape is Shape.SUM else {((base, 1.0),): 1.0}

    def of_term(self, weight: float, monomial: Monomial) -> Signomial:
        if len(monomial) == 1 and monomial[0][1] == 1:
            return scaled(self.of_base(monomial[0][0]), weight)
        return {monomial: weight} if weight else {}

    def as_term(self, f: Signomial) -> tuple[float, Monomial]:
        """One product."""
        if len(f) != 1:
            return self.as_one_base(f) if f else (0.0, ())
        [(monomial, weight)] = f.items()
        return (
            (weight, monomial)
            if is_safe(weight)
            else (math.copysign(1, weight), ((self.of_sum({monomial: abs(weight)}), 1.0),))
        )

    def oriented(self, weight: float, monomial: Monomial) -> tuple[float, Monomial]:
        """The same product, in which no base is known to be negative."""
        factors = []
        for base, exponent in monomial:
            if self.ranges[base].lower < 0 >= self.ranges[base].upper:
                lower, upper = self.ranges[base]
                weight, base = weight * (-1) ** int(exponent), self.of_sum(scaled(self.of_base(base), -1.0))
                self.ranges[base] = Interval(
                    max(self.ranges[base].lower, 0.0 - upper), min(self.ranges[base].upper, -lower)
                )
            factors.append((base, exponent))
        return weight, self.merged(factors)

    def as_one_base(self, f: Signomial) -> tuple[float, Monomial]:
        """A sum's common factor is taken out where that is exact, so that its multiples share a base."""
        lower, upper = self.range_of(f)
        lead = f[min(m for m in f if m)] if any(f) else 1.0
        sign = 1.0 if lower >= 0 else -1.0 if upper <= 0 else math.copysign(1, lead)
        is_exact = is_safe(lead) and all(
            math.frexp(weight / lead)[0] * 2**20 % 1 == 0 and weight / lead * lead == weight
            for weight in f.values()
        )
        factor = sign * abs(lead) if is_exact else sign
        return factor, ((self.of_sum({monomial: weight / factor for monomial, weight in f.items()}), 1.0),)

    def of_sum(self, f: Signomial) -> int:
        if len(f) == 1 and (base := single_base(*f)) is not None and 1 in f.values():
            return base
        return self.made(Shape.SUM, [f], lambda: self.range_of(f))

    def merged(self, factors: Iterable[tuple[int, float]]) -> Monomial:
        """A binary is its own power."""
        parts: dict[int, list[float]] = {}
        for base, exponent in factors:
            parts.setdefault(base, []).append(exponent)
        exponents = (
            (base, each[0] if len(each) == 1 else sum_of(each)) for base, each in sorted(parts.items())
        )
        return tuple((base, 1.0 if e > 0 and self.is_binary(base) else e) for base, e in exponents if e)


def single_base(monomial: Monomial) -> int | None:
    return monomial[0][0] if len(monomial) == 1 and monomial[0][1] == 1 else None


def is_safe(weight: float) -> bool:
    return 1 / _SAFE < abs(weight) < _SAFE


def constant(value: float) -> Signomial:
    return {(): value} if value else {}


def scaled(f: Signomial, weight: float) -> Signomial:
    return added([f], [weight])


def added(parts: Iterable[Signomial], weights: Iterable[float]) -> Signomial:
    """Raises `OverflowError` if a coefficient leaves the range of float64."""
    terms: dict[Monomial, list[float]] = {}
    for f, weight in zip(parts, weights, strict=True):
        for monomial, value in f.items() if weight else ():
            if not 0 < abs(weight * value) < math.inf:
                raise OverflowError
            terms.setdefault(monomial, []).append(weight * value)
    sums = ((monomial, each[0] if len(each) == 1 else sum_of(each)) for monomial, each in terms.items())
    return {monomial: value for monomial, value in sums if value}
