"""Region reduction: cut away the tⱼ whose term alone lifts the bound past the cut-off."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import is_known_zero
from jaxmp.base.tolerances import EPS, ROUNDING
from jaxmp.form.bound import Certificate, closed_form, lagrangian, least_values, signed
from jaxmp.form.form import ImageProblem, phi_slope, times

# A new end is aimed past the level by a share of the slack and by some of g's rounding margins. Aimed at
# the level itself, it would fail the check as often as not.
_AIM_SHARE, _AIM_MARGINS = 1e-7, 8


class Reduced(NamedTuple):
    """What is left of a rectangle. `bound` is at least the cut-off if nothing is."""

    bound: Array
    lower: Array
    upper: Array


def tighten(
    image: ImageProblem, lower: Array, upper: Array, multipliers: Array, mu: Array, cutoff: Array
) -> Reduced:
    """Bound and reduce a rectangle by R sets of multipliers: (R, p + m) and (R, 1 + K), with μ₀ 1 or 0.

    A set with μ₀ = 0 bounds nothing, but proves that parts of the rectangle are infeasible.
    """
    return _apply(lagrangian(image, lower, upper, multipliers, mu), mu[:, 0] > 0, lower, upper, cutoff)


def tighten_closed_form(image: ImageProblem, lower: Array, upper: Array, cutoff: Array) -> Reduced:
    """The bound LB and the reduction of Jiao, Wang and Shen, also applied to each product constraint."""
    is_objective = namespace(lower).arange(len(image.constants)) == 0
    return _apply(closed_form(image, lower, upper), is_objective, lower, upper, cutoff)


def tighten_again(certificate: Certificate, bounding: Array, reduced: Reduced, cutoff: Array) -> Reduced:
    """Use a certificate (R,) on a part of its rectangle, where its terms' least values are higher.

    `bounding` marks the sets with μ₀ = 1. This needs no matrix product, and one set's cut helps the others.
    Leading axes hold several rectangles.
    """
    xp = namespace(bounding)
    bound, lower, upper = reduced
    terms, minima = (
        certificate.terms,
        least_values(certificate.terms, lower[..., None, :], upper[..., None, :]),
    )
    gain = xp.sum(minima - certificate.minima, axis=-1)
    value = certificate.value + gain - terms.rounding * (xp.abs(certificate.value) + xp.abs(gain))
    raised = Certificate(xp.where(xp.isnan(value), -xp.inf, value), terms, minima)
    after = _apply(raised, bounding, lower, upper, cutoff)
    return after._replace(bound=xp.maximum(after.bound, bound))


def with_tighter_box(
    image: ImageProblem, lower: Array, upper: Array, multipliers: Array, mu: Array, cutoff: Array
) -> ImageProblem:
    """The image without the values of each xᵢ at which its reduced cost alone lifts L past the cut-off."""
    xp = namespace(lower)
    w, y = multipliers[: len(lower)], signed(multipliers[len(lower) :], image.row_lower, image.row_upper)
    certificate = lagrangian(image, lower, upper, multipliers, mu)
    if image.slopes is not None or not (certificate.terms.w == w).all() or not certificate.value < cutoff:
        return image
    multipliers = xp.concatenate([w, y])
    reduced = mu[0] * image.linear + multipliers @ image.matrix
    sure = xp.abs(reduced) - 2 * ROUNDING * (
        xp.abs(image.linear) + xp.abs(multipliers).max(initial=0) * image.column_sums
    )
    reach = (1 + _AIM_SHARE) * (cutoff - certificate.value) / xp.maximum(sure, 0)
    least, most = image.x_lower, image.x_upper
    return image._replace(
        x_lower=xp.where(reduced < 0, xp.fmax(least, xp.where(xp.isinf(most), least, most - reach)), least),
        x_upper=xp.where(reduced > 0, xp.fmin(most, xp.where(xp.isinf(least), most, least + reach)), most),
    )


def _apply(certificate: Certificate, bounding: Array, lower: Array, upper: Array, cutoff: Array) -> Reduced:
    xp = namespace(lower)
    value = certificate.value
    bound = xp.max(xp.where(bounding, value, xp.where(value > 0, xp.inf, -xp.inf)), axis=-1)
    slack = xp.where(bounding, xp.asarray(cutoff)[..., None], 0.0) - value
    new_lower, new_upper = _shrink(certificate, slack[..., None], lower[..., None, :], upper[..., None, :])
    empty = xp.any(new_lower > new_upper, axis=-1)
    return Reduced(
        xp.where(empty, xp.maximum(bound, cutoff), bound),
        xp.where(empty[..., None], lower, new_lower),
        xp.where(empty[..., None], upper, new_upper),
    )


def _shrink(certificate: Certificate, slack: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Move each end inward to where g falls to its least value plus `slack`.

    Formulas only propose new ends, aimed a little outside. The deepest counts if some g, evaluated afresh,
    is past the level both there and at the old end, with no minimum between. So NaN never cuts.
    """
    xp = namespace(lower)
    g, minima = certificate.terms, certificate.minima
    level = minima + slack
    size = xp.abs(minima) + xp.abs(g.a) + xp.abs(level)
    aim = level + _AIM_SHARE * slack + _AIM_MARGINS * g.rounding * size
    end = xp.stack([lower, upper])  # (2, …, 1, p)
    outward = xp.asarray([-1.0, 1.0]).reshape(2, *[1] * lower.ndim)
    convex, centre, at_end = g.convex(), g.stationary(), g.at(end)

    # A line under g: the tangent at the end if g is convex, else the chord.
    slope = xp.where(convex, g.a * phi_slope(g.square, end) - g.w, (at_end[1] - at_end[0]) / (upper - lower))
    by_line = end - (at_end - aim) / slope
    # An inverse: exact for a square, and for a logarithm with w·t held at its most favourable value.
    radius = xp.sqrt(aim / g.a + centre * centre)
    by_square = centre + xp.where(convex, outward, -outward) * radius
    by_inverse = by_square
    if not is_known_zero(~g.square & (upper > lower)):
        by_logarithm = xp.exp((aim + xp.maximum(times(g.w, lower), times(g.w, upper))) / g.a)
        by_inverse = xp.where(g.square, by_square, by_logarithm)

    can_move, is_concave = (slack >= 0) & (at_end > level), ~convex

    def admissible(t: Array) -> Array:
        inside = (t >= lower) & (t <= upper) & xp.isfinite(t)
        return inside & can_move & (is_concave | (outward * (t - centre) >= 0))

    by_line, by_inverse = (outward * xp.where(admissible(t), t, end) for t in (by_line, by_inverse))
    deepest = outward * xp.min(xp.minimum(by_line, by_inverse), axis=-2, keepdims=True)
    valid = xp.any(admissible(deepest) & (g.at(deepest) > level), axis=-2, keepdims=True)
    ends = xp.where(valid, deepest, end)
    return ends[0, ..., 0, :], ends[1, ..., 0, :]


def moved_inward(end: Array, distance: Array) -> Array:
    """end + distance, rounded down, but never under `end`."""
    xp = namespace(end)
    return xp.maximum(end, end + distance - 2 * EPS * (xp.abs(end) + distance))
