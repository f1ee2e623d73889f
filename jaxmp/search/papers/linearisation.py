"""Linear functions under f₀, …, f_K on a box of x, and the reduction of Wang, Liu and Zheng (2011)."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.polyhedron import rounding_of
from jaxmp.form.atoms.log import Log


class Factors(NamedTuple):
    """fᵢ = constantsᵢ + Σⱼ weightsᵢⱼ ln(Cⱼ·x + dⱼ), where every feasible x has least ≤ Cx + d ≤ most."""

    C: Array  # (p, n)
    d: Array
    least: Array
    most: Array
    weights: Array  # (1 + K, p)
    constants: Array


def linearise(factors: Factors, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Slopes (1 + K, n) and levels (1 + K,) with slopesᵢ·x + levelsᵢ ≤ fᵢ at the box's feasible points.

    A concave term gets its chord over the factor's range, and a convex one its tangent at the box's
    middle. A level is −∞ where no line exists, and +∞ if the box has no feasible point.
    """
    xp = namespace(lower)
    C, d, least, most, weights, constants = factors
    rounding = 2 * rounding_of(C)
    centre, size = C @ ((lower + upper) / 2) + d, xp.abs(C) @ xp.maximum(-lower, upper) + xp.abs(d)
    radius = xp.abs(C) @ ((upper - lower) / 2) + rounding * size
    low, high = xp.maximum(centre - radius, least), xp.minimum(centre + radius, most)

    touch = xp.where(centre > 0, centre, high / 2)
    anchor = xp.where(weights > 0, low, touch)
    rate = xp.where(weights > 0, Log().chord_slope(low, high), 1 / touch)
    terms = times(weights, xp.log(anchor) + rate * (d - anchor))
    sizes = times(xp.abs(weights), xp.abs(xp.log(anchor)) + rate * (size + anchor))
    levels = constants + xp.sum(terms - rounding * sizes, axis=1) - rounding * xp.abs(constants)
    slopes = times(weights, rate) @ C

    usable = xp.isfinite(levels + xp.sum(slopes, axis=1))
    levels = xp.where(xp.any(low > high), xp.inf, xp.where(usable, levels, -xp.inf))
    return xp.where(usable[:, None], slopes, 0.0), levels


def least_on_box(slopes: Array, levels: Array, lower: Array, upper: Array) -> Array:
    """The least value of each line, rounded down."""
    xp = namespace(lower)
    terms = xp.minimum(slopes * lower, slopes * upper)
    size = xp.abs(slopes) @ xp.maximum(-lower, upper) + xp.where(xp.isinf(levels), 0.0, xp.abs(levels))
    return levels + xp.sum(terms, axis=1) - 2 * rounding_of(slopes) * size


def screen_box(factors: Factors, box: Array, cutoff: Array, *_outputs: Array) -> tuple[Array, ...]:
    """Cut away the xₖ that alone lift the objective's line past the cut-off, and linearise what is left.

    `box` (2, n) is lower and upper. Returns the new box, the bound, and the slopes and levels of `linearise`;
    `_outputs` only have their shapes. The bound is +∞ if a constraint's line is positive on the whole box.
    """
    xp = namespace(box)
    lower, upper = box
    slopes, levels = linearise(factors, lower, upper)
    before = least_on_box(slopes, levels, lower, upper)[0]
    reach = (cutoff - before) / xp.abs(slopes[0])
    cuts = (reach >= 0) & (reach < upper - lower)
    lower, upper = (
        xp.where(cuts & (slopes[0] < 0), upper - reach, lower),
        xp.where(cuts & (slopes[0] > 0), lower + reach, upper),
    )

    slopes, levels = linearise(factors, lower, upper)
    after = least_on_box(slopes, levels, lower, upper)
    bound = xp.where(xp.any(after[1:] > 0), xp.inf, xp.fmax(before, after[0]))
    return xp.stack([lower, upper]), bound, slopes, levels
