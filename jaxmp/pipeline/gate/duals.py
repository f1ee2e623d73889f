"""What multipliers prove about a polyhedron, in whatever units it is stated. This is array code."""

from typing import NamedTuple

from jaxmp.base import accurate
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import EPS
from jaxmp.form.bound import is_negligible, signed
from jaxmp.form.form import times
from jaxmp.lowering.polyhedron import Polyhedron


class Proven(NamedTuple):
    least: Array
    rounding: Array  # what rounding the data can change `least` by


def least_value(polyhedron: Polyhedron, cost: Array, offset: Array, y: Array, near: Array) -> Proven:
    """The lower bound on cost·x + offset that the multipliers y of the rows prove.

    A variable whose reduced cost is negligible is charged at the point `near`, and any other at a bound.
    """
    xp = namespace(y)
    A, row_lower, row_upper, lower, upper = polyhedron
    y = signed(y, row_lower, row_upper)
    reduced, sizes = accurate.affine(A.T, y, cost), xp.abs(cost) + xp.abs(y) @ abs(A)
    ends = xp.where(reduced > 0, lower, upper)
    rounding = EPS * (xp.sum(y != 0) + 2)
    x = xp.where(is_negligible(reduced, sizes, ends, rounding), near, ends)
    limits = xp.where(y == 0, 0.0, xp.where(y > 0, row_upper, row_lower))
    parts = xp.concatenate([times(reduced, x), -y * limits])
    terms = xp.sum(times(sizes, xp.abs(x))) + xp.abs(y) @ xp.abs(limits) + xp.abs(offset)
    length = xp.sum(parts != 0)
    return Proven(xp.sum(parts) + offset, EPS * (length + 2) * terms)


def is_refuted(polyhedron: Polyhedron, y: Array) -> Array:
    """Whether the dual ray y proves the polyhedron empty, by more than rounding explains."""
    xp = namespace(y)
    zeros = xp.zeros_like(polyhedron.lower)
    nearest = xp.clip(zeros, polyhedron.lower, polyhedron.upper)
    least, rounding = least_value(polyhedron, zeros, 0.0, y, nearest)
    return least > rounding


def is_never_positive(polyhedron: Polyhedron, c: Array, d: Array, y: Array, x: Array) -> Array:
    """Whether y proves c·x + d ≤ 0 on the polyhedron, up to rounding. `x` is where it is largest."""
    least, rounding = least_value(polyhedron, -c, -d, y, x)
    return namespace(y).isfinite(least) & (least >= -rounding)
