"""Ways to infinity, and the rates along them. A rate within rounding of its own terms counts as 0."""

from typing import NamedTuple

from jaxmp.base.accurate import unless_cancelled
from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import EPS, ROUNDING

_CANCELLED = 4 * EPS  # of their sizes: exponents with so small a sum were meant to cancel, as 0.1 + 0.2 − 0.3


class Curve(NamedTuple):
    """The points limit + (x − limit)/s + s^speed·ray, for large s. For a straight ray, `limit` is x."""

    limit: Array
    ray: Array
    speed: Array


class Bend(NamedTuple):
    """A quadratic along x + s·ray is its value at x, plus s·(slope·x + offset), plus s²·curvature."""

    curvature: Array
    slope: Array
    offset: Array
    offset_terms: Array  # the sum of the sizes of the offset's terms

    def slope_at(self, x: Array) -> Array:
        """The slope along the ray where it starts at x."""
        terms = abs(self.slope) @ abs(x) + self.offset_terms
        return unless_cancelled(self.slope @ x + self.offset, terms, ROUNDING)


def rates(A: Array, ray: Array) -> Array:
    return unless_cancelled(A @ ray, abs(A) @ abs(ray), ROUNDING)


def net_powers(exponents: Array, powers: Array) -> Array:
    """The power of s at which a product grows if its factors grow at `powers`."""
    return unless_cancelled(exponents @ powers, abs(exponents) @ abs(powers), _CANCELLED)
