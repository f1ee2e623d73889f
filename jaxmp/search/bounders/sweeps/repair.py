"""Mending rough multipliers where a variable's upper bound is only implied by the rectangle.

Such a bound is far above the variable's value, so a slightly negative reduced cost is charged many times
over, and each basic variable may have one. Raising the multipliers of the factors that grow with x lifts
all those costs at once, at the price of a single charge. Any multipliers are valid.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.search.bounders.sweeps.ascent import Columns

_SHARE = 0.8  # of the step that would leave no such cost negative: the last variable is not worth its price


class Repair(NamedTuple):
    """A direction in the multipliers, in the ascent's `Coordinates`."""

    direction: Array  # (p + m,)
    steps: Array  # (n,): along it, for a unit of each such variable's reduced cost; 0 for the others


def repaired(repair: Repair | None, columns: Columns, pi: Array) -> Array:
    """The sets of multipliers `pi` (…, p + m), each moved along the direction."""
    if repair is None:
        return pi
    xp, reduced = namespace(pi), columns.linear + pi @ columns.matrix
    step = xp.max(-reduced * repair.steps, axis=-1, keepdims=True, initial=0)
    return pi + _SHARE * step * repair.direction
