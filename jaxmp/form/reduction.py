"""The one reduction: a slab at an end of a box is cut away if the bound closes it."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import EPS, ROUNDING
from jaxmp.form.bound import Lagrangian, far_beyond, lagrangian, signed, with_cleaned
from jaxmp.form.form import Ends, Form

# A new end is aimed past the level by a share of the slack and by some of g's rounding margins. Aimed at
# the level itself, it would fail the check as often as not.
_AIM_SHARE, _AIM_MARGINS = 1e-7, 8


class Reduced(NamedTuple):
    """What is left of a rectangle. `bound` is at least the cut-off if nothing is."""

    bound: Array
    lower: Array
    upper: Array


def tighten(form: Form, lower: Array, upper: Array, multipliers: Array, mu: Array, cutoff: Array) -> Reduced:
    """Bound and reduce a rectangle by R sets of multipliers: (R, p + m) and (R, 1 + K), with μ₀ 1 or 0.

    A set with μ₀ = 0 bounds nothing, but proves that parts of the rectangle are infeasible.
    """
    return _apply(lagrangian(form, lower, upper, multipliers, mu), mu[:, 0] > 0, lower, upper, cutoff)


def tighten_closed_form(form: Form, lower: Array, upper: Array, cutoff: Array) -> Reduced:
    """By each of f₀, …, f_K alone, with w = y = 0: the bound LB and the reduction of Jiao, Wang and Shen."""
    xp, count = namespace(lower), len(form.constants)
    return tighten(form, lower, upper, xp.zeros((count, form.matrix.shape[0])), xp.eye(count), cutoff)


def tighten_by_duals(
    form: Form, before: Reduced, duals: Array, mu: Array, x: Array, cutoff: float
) -> Reduced:
    """By the one set of multipliers that a solver gave with its point x, if it has one."""
    form = form if x is None else form._replace(far=far_beyond(x))
    sets = duals[None] if form.magnitudes is None else with_cleaned(duals)
    mu = namespace(mu).broadcast_to(mu, (len(sets), len(mu)))
    after = tighten(form, before.lower, before.upper, sets, mu, cutoff)
    return after._replace(bound=max(before.bound, float(after.bound)))


def tighten_again(proof: Lagrangian, bounding: Array, reduced: Reduced, cutoff: Array) -> Reduced:
    """Use R Lagrangians on a part of their rectangle, where their terms' least values are higher.

    `bounding` marks those with μ₀ = 1. This needs no matrix product, and one's cut helps the others.
    Leading axes hold several rectangles.
    """
    xp, (bound, lower, upper) = namespace(bounding), reduced
    after = _apply(raised(proof, lower, upper), bounding, lower, upper, cutoff)
    return after._replace(bound=xp.maximum(after.bound, bound))


def raised(proof: Lagrangian, lower: Array, upper: Array) -> Lagrangian:
    """The same Lagrangians on a part of their rectangle."""
    xp = namespace(lower)
    minima = proof.atom.least(proof.term, lower[..., None, :], upper[..., None, :])
    gain = xp.sum(minima - proof.minima, axis=-1)
    value = proof.value + gain - proof.term.rounding * (xp.abs(proof.value) + xp.abs(gain))
    return proof._replace(value=xp.where(xp.isnan(value), -xp.inf, value), minima=minima)


def tighten_x(form: Form, t: Ends, multipliers: Array, mu: Array, cutoff: Array) -> Ends:
    """The ends of x without the values at which a reduced cost alone lifts L past the cut-off."""
    xp, p, least, most = namespace(multipliers), len(form.offset), form.x_lower, form.x_upper
    w, y = multipliers[:p], signed(multipliers[p:], form.row_lower, form.row_upper)
    proof = lagrangian(form, *t, multipliers, mu)
    if form.on_t is not None or not (proof.term.on_t == -w).all() or not proof.value < cutoff:
        return Ends(least, most)
    multipliers = xp.concatenate([w, y])
    reduced = mu[0] * form.cost + multipliers @ form.matrix
    error = 2 * ROUNDING * (xp.abs(form.cost) + xp.abs(multipliers).max(initial=0) * form.column_sums)
    reach = (1 + _AIM_SHARE) * (cutoff - proof.value) / xp.maximum(xp.abs(reduced) - error, 0)
    return Ends(
        xp.where(reduced < 0, xp.fmax(least, xp.where(xp.isinf(most), least, most - reach)), least),
        xp.where(reduced > 0, xp.fmin(most, xp.where(xp.isinf(least), most, least + reach)), most),
    )


def _apply(proof: Lagrangian, bounding: Array, lower: Array, upper: Array, cutoff: Array) -> Reduced:
    xp = namespace(lower)
    value = proof.value
    bound = xp.max(xp.where(bounding, value, xp.where(value > 0, xp.inf, -xp.inf)), axis=-1)
    slack = xp.where(bounding, xp.asarray(cutoff)[..., None], 0.0) - value
    new_lower, new_upper = ends_left(proof, slack, lower, upper)
    empty = xp.any(new_lower > new_upper, axis=-1)
    return Reduced(
        xp.where(empty, xp.maximum(bound, cutoff), bound),
        xp.where(empty[..., None], lower, new_lower),
        xp.where(empty[..., None], upper, new_upper),
    )


def ends_left(proof: Lagrangian, slack: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Move each end inward to where g falls to its least value plus `slack`.

    Formulas only propose new ends, aimed a little outside. The deepest counts if some g, evaluated afresh,
    is past the level both there and at the old end, with no minimum between. So NaN never cuts.
    """
    xp, slack, lower, upper = namespace(lower), slack[..., None], lower[..., None, :], upper[..., None, :]
    _, atom, term, minima = proof
    level = minima + slack
    size = xp.abs(minima) + xp.abs(term.on_z) + xp.abs(level)
    aim = level + _AIM_SHARE * slack + _AIM_MARGINS * term.rounding * size

    end = xp.stack([lower, upper])  # (2, …, 1, p)
    outward = xp.asarray([-1.0, 1.0]).reshape(2, *[1] * lower.ndim)
    is_convex, centre, at_end = atom.is_convex(term.on_z), atom.stationary(term), atom.at(term, end)

    # A line under g: the tangent at the end if g is convex, else the chord.
    chord = (at_end[1] - at_end[0]) / (upper - lower)
    by_line = end - (at_end - aim) / xp.where(is_convex, term.on_z * atom.slope(end) + term.on_t, chord)
    by_inverse = atom.where_term_is(term, aim, lower, upper, outward)
    can_move, is_concave = (slack >= 0) & (at_end > level), ~is_convex

    def admissible(t: Array) -> Array:
        inside = (t >= lower) & (t <= upper) & xp.isfinite(t)
        return inside & can_move & (is_concave | (outward * (t - centre) >= 0))

    by_line, by_inverse = (outward * xp.where(admissible(t), t, end) for t in (by_line, by_inverse))
    deepest = outward * xp.min(xp.minimum(by_line, by_inverse), axis=-2, keepdims=True)
    valid = xp.any(admissible(deepest) & (atom.at(term, deepest) > level), axis=-2, keepdims=True)
    ends = xp.where(valid, deepest, end)
    return ends[0, ..., 0, :], ends[1, ..., 0, :]


def moved_inward(end: Array, distance: Array) -> Array:
    """end + distance, rounded down, but never under `end`."""
    xp = namespace(end)
    return xp.maximum(end, end + distance - 2 * EPS * (xp.abs(end) + distance))
