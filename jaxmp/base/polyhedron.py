"""Linear rows and bounds, and interval arithmetic on them. This is array code."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import is_known_zero
from jaxmp.base.tolerances import EPS

_OTHER_ROUNDINGS = 4  # in EPS, besides a sum's additions: its products, a logarithm, and joining the parts


class Polyhedron(NamedTuple):
    """row_lower ≤ A x ≤ row_upper and lower ≤ x ≤ upper."""

    A: Array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array


def rounding_of(matrix: Array) -> float:
    """The relative error of a sum down a column and then along a row, in whatever order it is added."""
    return EPS * (sum(matrix.shape) / 2 + _OTHER_ROUNDINGS)


def affine_range(C: Array, d: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The ends of Cx + d on a box, which may be infinite. They are rounded outward, but 0 stays 0."""
    xp, rounding, magnitudes = namespace(lower), rounding_of(C), abs(C)
    plus, minus = (magnitudes + C) / 2, (magnitudes - C) / 2
    ends = xp.stack([lower - rounding * abs(lower), upper + rounding * abs(upper)])
    is_open, error = xp.isinf(ends), rounding * abs(d)
    low, high = xp.where(is_open, 0.0, ends)
    least, most = plus @ low - minus @ high + (d - error), plus @ high - minus @ low + (d + error)
    if is_known_zero(is_open):
        return least, most
    below, above = 1.0 * is_open
    falls, rises = plus @ below + minus @ above > 0, plus @ above + minus @ below > 0
    return xp.where(falls, -xp.inf, least), xp.where(rises, xp.inf, most)


def least_product(u: Array, v: Array) -> Array:
    """The least of u·v, given the ends (2, …) of each. An end of 0 silences an infinite one."""
    xp = namespace(u)
    return xp.min(xp.where((u[:, None] == 0) | (v == 0), 0.0, u[:, None] * v), axis=(0, 1))
