"""The one bound. It holds for any multipliers. The bounders with proofs of their own say so.

Take multipliers w for t = Cx + d, y for the linear rows, and μ ≥ 0 for f₀, …, f_K. The Lagrangian is then a
linear function of x, plus a function of each tⱼ. So at every feasible point of a box, μ₀·(f₀ + cost·x) is at
least

    L = min over x of (μ₀ cost + Cᵀw + Aᵀy)·x + w·d − max y·(row values)        `dual_bound`
        + Σⱼ min over tⱼ of ((μ·on_t − w)ⱼ tⱼ + (μ·on_z)ⱼ φ(tⱼ))                  `Atom.least`
        + μ·constants.

Each part is lowered by its rounding error. With μ₀ = 0, a positive L proves that the box is empty.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times, total
from jaxmp.base.polyhedron import Polyhedron, rounding_of
from jaxmp.base.tolerances import FAR, INFINITE, ROUNDING
from jaxmp.form.atoms.atom import Atom, Term
from jaxmp.form.form import Ends, Form


class Lagrangian(NamedTuple):
    value: Array  # L; −∞ in place of NaN
    atom: Atom
    term: Term  # its function of each tⱼ
    minima: Array  # (…, p): the least values of those


def lagrangian(form: Form, lower: Array, upper: Array, multipliers: Array, mu: Array) -> Lagrangian:
    """L for a rectangle (…, p), `multipliers` = (w, y) of shape (…, p + m), and `mu` (…, 1 + K)."""
    xp, p, rounding = namespace(multipliers), len(form.offset), rounding_of(form.matrix)
    mu = xp.maximum(mu, 0)
    on_z = mu @ form.on_z
    net = multipliers[..., :p] if form.on_t is None else multipliers[..., :p] - mu @ form.on_t
    # No part of it may multiply an infinite end of t, unless φ outgrows t there.
    outgrows = form.atom.is_convex(on_z) & xp.isinf(form.atom.slope(xp.where(net > 0, upper, lower)))
    w = net = xp.where(outgrows, net, signed(net, lower, upper))
    y, w_size = signed(multipliers[..., p:], form.row_lower, form.row_upper), xp.abs(w)
    constants = mu @ form.constants - rounding * (mu @ xp.abs(form.constants))
    if form.on_t is not None:  # what rounding leaves of this sum is charged to x and d
        w, w_size = net + mu @ form.on_t, w_size + 2 * mu @ xp.abs(form.on_t)
        constants -= rounding * (w_size @ xp.abs(form.offset))
    cost, sizes = mu[..., :1] * form.cost, xp.concatenate([w_size, xp.abs(y)], axis=-1)
    if form.magnitudes is None:
        size, far = xp.abs(cost) + xp.max(sizes, axis=-1, keepdims=True, initial=0) * form.column_sums, None
    else:
        size = xp.abs(cost) + sizes @ form.magnitudes
        ends = xp.abs(xp.concatenate([lower, upper], axis=-1))
        far = xp.max(xp.where(xp.isinf(ends), 0.0, ends), axis=-1, keepdims=True, initial=form.far or FAR)
    rows = form.rows_on_x(Ends(0, 0))  # so that w earns w·d; its part in t is in the atoms' terms
    over_x = dual_bound(rows, cost, xp.concatenate([w, y], axis=-1), size, rounding, far)
    term = Term(-net, on_z, mu @ xp.abs(form.on_z), rounding)
    minima = form.atom.least(term, lower, upper)
    value = over_x + constants + xp.sum(minima, axis=-1)
    return Lagrangian(xp.where(xp.isnan(value), -xp.inf, value), form.atom, term, minima)


def dual_bound(
    rows: Polyhedron, cost: Array, y: Array, size: Array, rounding: float, far: Array = None
) -> Array:
    """The bound on cost·x that multipliers y (…, m) of the rows prove, rounded down. They must be `signed`.

    `size` limits the terms that each reduced cost is summed from. With `far`, a negligible reduced cost is
    charged only for |xᵢ| ≤ far, and then `size` must be no more than the sum of those terms' sizes.
    """
    xp, reduced, low, high = namespace(y), cost + y @ rows.A, rows.lower, rows.upper
    if far is not None:
        low = xp.where(_is_negligible(reduced, size, low, rounding), xp.clip(-far, low, high), low)
        high = xp.where(_is_negligible(reduced, size, high, rounding), xp.clip(far, rows.lower, high), high)
    error = rounding * size
    at_low, at_high = (times(reduced - error * xp.sign(end), end) for end in (low, high))
    return total(xp.minimum(at_low, at_high)) - row_maximum(y, rows.row_lower, rows.row_upper, rounding)


def _is_negligible(reduced: Array, size: Array, end: Array, rounding: Array) -> Array:
    """Whether a reduced cost counts as 0 on the way to the bound `end`, beside the `size` of its own terms.

    No floating-point multipliers cancel a basic variable's cost exactly, so one without a bound would
    always give −∞. Toward a finite bound, only the rounding of the sum itself is excused.
    """
    xp = namespace(reduced)
    return (
        xp.abs(reduced) <= xp.where(xp.abs(end) < INFINITE, rounding, xp.maximum(ROUNDING, rounding)) * size
    )


def far_beyond(x: Array) -> float:
    """The `far` for multipliers that come with the point x. In poor units, x itself lies beyond `FAR`."""
    return float(max(FAR, 2 * abs(x).max(initial=0)))


def with_cleaned(multipliers: Array) -> Array:
    """The sets of multipliers (…, k) as (2, …, k): as they are, and with their noise set to 0.

    Noise on a row would be all of the reduced cost of a variable that appears in no other.
    """
    xp = namespace(multipliers)
    sizes = xp.abs(multipliers)
    is_noise = sizes <= ROUNDING * xp.max(sizes, axis=-1, keepdims=True, initial=0)
    return xp.stack([multipliers, xp.where(is_noise, 0.0, multipliers)])


def row_maximum(y: Array, lower: Array, upper: Array, rounding: float) -> Array:
    """Σ max y·s over lower ≤ s ≤ upper, rounded up."""
    xp = namespace(y)
    values = times(y, xp.where(y > 0, upper, lower))
    return xp.sum(values + rounding * xp.abs(values), axis=-1)


def signed(y: Array, lower: Array, upper: Array) -> Array:
    """y without the parts that would multiply an infinite end."""
    xp = namespace(y)
    return xp.where(xp.isinf(xp.where(y > 0, upper, lower)), 0.0, y)
