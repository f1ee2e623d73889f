"""The bound on a box of x, for many boxes at once. They lie along the last axis. This is array code.

Take any multiplier α for a ratio's excess. Then g(a, v) + α·a is concave in v, so it is over the chord
between its least values at the two ends of v. That makes a plane under g, and the planes' sum is least at a
corner of the box. Unlike a chord under ln v alone, such a plane is exact where the excess is 0.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import fenced
from jaxmp.base.logarithm import log
from jaxmp.search.boxes.ratios import Affine, Ratios

# A function's `errors` enter a plane by its coefficients, its value, its range, the excess's sign, the sum of
# the slopes, the box's centre and a reduced end. This covers them all.
_ERRORS = 12


class Planes(NamedTuple):
    """On each box the logarithm is at least bound + Σ |slopes|·(x's distance from the `corner`)."""

    bound: Array  # (boxes,)
    slopes: Array  # (n, boxes)
    strains: Array  # (n, boxes): about what the planes lose for a unit of each edge
    alpha: Array  # (ratios, boxes)
    beta: Array  # likewise: the chords' slopes

    def corner(self, lower: Array, upper: Array) -> Array:
        return namespace(lower).where(self.slopes > 0, lower, upper)

    def reduced(self, lower: Array, upper: Array, cutoff: Array) -> tuple[Array, Array]:
        """The ends that keep every point under the cut-off, for boxes that are open."""
        xp = namespace(lower)
        lengths = (cutoff - self.bound) / self.slopes
        return (
            xp.where((self.slopes < 0) & (upper + lengths > lower), upper + lengths, lower),
            xp.where((self.slopes > 0) & (lower + lengths < upper), lower + lengths, upper),
        )


def planes_of(ratios: Ratios, lower: Array, upper: Array) -> Planes:
    """α is the mean of g's slopes at the two ends of v, and the middle of a."""
    xp, (_, _, rho, A, B, *_) = namespace(lower), ratios
    centre, radius = fenced(((lower + upper) / 2, (upper - lower) / 2))
    a, a_radius, v, v_radius = fenced((*_range(ratios.a, centre, radius), *_range(ratios.v, centre, radius)))
    ends = v - v_radius, v + v_radius
    left, right = (rho * end + a for end in ends)
    touching = fenced(2 * left * right / (left + right))  # the ρ·v + a at which the slope is −α
    alpha = B / touching

    def least_at(end: Array) -> Array:
        excess = xp.maximum(xp.minimum(xp.maximum(touching - rho * end, a - a_radius), a + a_radius), 0.0)
        return A * log(end) - B * log(rho * end + excess) + alpha * (excess - a)

    low, high = fenced(tuple(map(least_at, ends)))
    alpha, beta, spread = fenced((alpha, (high - low) / (2 * v_radius), v_radius / v))
    slopes = fenced(_times(ratios.v.slopes.T, beta) - _times(ratios.a.slopes.T, alpha))
    margins = _ERRORS * (alpha * ratios.a.errors + xp.abs(beta) * ratios.v.errors)
    bound = ratios.constant + _total((low + high) / 2 - margins) - _total(xp.abs(slopes) * radius)
    on_a, on_v = fenced((alpha * spread, 2 * xp.abs(beta) * spread))
    strains = _times(xp.abs(ratios.a.slopes.T), on_a) + _times(xp.abs(ratios.v.slopes.T), on_v)
    return Planes(*fenced((bound, slopes, strains)), alpha, beta)


def values_at(ratios: Ratios, x: Array) -> Array:
    """The logarithm at points (n, ·), within rounding."""
    a, v = fenced(tuple(_times(f.slopes, x) + f.offsets for f in (ratios.a, ratios.v)))
    return ratios.constant + _total(fenced(ratios.A * log(v) - ratios.B * log(ratios.rho * v + a)))


def _range(f: Affine, centre: Array, radius: Array) -> tuple[Array, Array]:
    """Its middle and its radius, rounded outward."""
    return _times(f.slopes, centre) + f.offsets, _times(abs(f.slopes), radius) + f.errors


def _times(matrix: Array, boxes: Array) -> Array:
    """matrix @ boxes. Spelled out, XLA fuses and vectorises it, and calls no library."""
    if isinstance(boxes, np.ndarray):
        return matrix @ boxes
    return sum(matrix[:, k, None] * row for k, row in enumerate(boxes))


def _total(rows: Array) -> Array:
    """The sum over the first axis, likewise."""
    return rows.sum(axis=0) if isinstance(rows, np.ndarray) else sum(rows)
