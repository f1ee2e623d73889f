"""Interval arithmetic on single numbers, for signs and sizes. It is not rounded outward."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Interval(NamedTuple):
    """Either end may be infinite."""

    lower: float
    upper: float

    def scaled(self, weight: float) -> "Interval":
        return self.times(Interval(weight, weight))

    def times(self, other: "Interval") -> "Interval":
        """An end of 0 silences an infinite one, and nothing else becomes 0."""
        corners = [a * b or math.copysign(_LEAST, a * b) if a and b else 0.0 for a in self for b in other]
        return Interval(min(corners), max(corners))

    def power(self, exponent: float) -> "Interval":
        """Only a whole power may have a base that goes negative."""
        if exponent == 1:
            return self
        if self.lower < 0 and exponent % 2 == 1:
            if exponent < 0 <= self.upper:
                return ANYTHING
            return Interval(*sorted(math.copysign(_power(abs(end), exponent), end) for end in self))
        return Interval(*sorted(_power(end, exponent) for end in self.magnitude()))

    def magnitude(self) -> "Interval":
        return Interval(max(self.lower, -self.upper, 0.0), max(-self.lower, self.upper))

    def exp(self) -> "Interval":
        return Interval(*(math.exp(end) if end < _LOG_OF_LARGEST else math.inf for end in self))

    def log(self) -> "Interval":
        return Interval(*(math.log(end) if end > 0 else -math.inf for end in self))


ANYTHING = Interval(-math.inf, math.inf)
_LOG_OF_LARGEST, _LEAST = 709.0, math.ulp(0.0)


def summed(parts: Iterable[Interval]) -> Interval:
    """An end that has overflowed says nothing."""
    lower = upper = 0.0
    for part in parts:
        lower, upper = lower + part.lower, upper + part.upper
    return Interval(lower if lower < math.inf else -math.inf, upper if upper > -math.inf else math.inf)


def _power(size: float, exponent: float) -> float:
    try:
        return size**exponent
    except (OverflowError, ZeroDivisionError):
        return math.inf
