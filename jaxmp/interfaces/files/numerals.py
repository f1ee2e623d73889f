"""Numbers as LP, MPS and .nl files write them."""

import decimal
import math
import re

INFINITE = 1e20  # by the convention of both formats, a bound or right-hand side this large is infinite

_EXACT = decimal.Context(prec=decimal.MAX_PREC, traps=[])
_NUMBER = re.compile(
    r"[+-]?(?:(?P<digits>\d++(?:\.\d*+)?|\.\d++)(?:[ed][+-]?\d++)?|inf|infinity)", re.IGNORECASE | re.ASCII
)


def coefficient(word: str) -> float:
    """A finite number, however large or small."""
    value = number(word)
    if math.isinf(value):
        raise ValueError(f"{word:.60} is outside the range of float64, and a coefficient must be finite")
    return value


def limit(word: str) -> float:
    """A bound or right-hand side, which may be infinite."""
    return infinite_if_huge(number(word))


def added(a: float, b: float) -> float:
    """Their sum as decimals. In float64, 100.5 − 100.2 misses 0.3 by 50 roundings."""
    return float(_EXACT.add(decimal.Decimal(str(a)), decimal.Decimal(str(b)))) if a and b else a + b


def infinite_if_huge(value: float) -> float:
    return value if abs(value) < INFINITE else math.copysign(math.inf, value)


def number(word: str) -> float:
    match = _NUMBER.fullmatch(word)
    if not match:
        raise ValueError(f"expected a number, but found {word!r:.60}")
    value = float(word.lower().replace("d", "e"))  # Fortran writes 1D2
    if value == 0 and match["digits"].strip("0."):
        raise ValueError(f"{word:.60} is outside the range of float64")
    return value
