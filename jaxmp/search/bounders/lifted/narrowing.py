"""Shrinking the box of x by the lifted bound. A shorter edge allows less variance, which raises that bound.

`lifted.bound` drops the term (x − x̄)ᵀB(x − x̄) ≥ 0, where B = Λ − CᵀKC. With a κ that is held back from where
definiteness ends, it is at least (xᵢ − x̄ᵢ)²/hᵢ for any hᵢ ≥ (B⁻¹)ᵢᵢ. An edge loses the end on which that and
its own part of L lift the bound over the cut-off.
"""

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.definite import solve_definite
from jaxmp.base.tolerances import EPS
from jaxmp.form.form import Ends, Form
from jaxmp.form.reduction import Reduced, moved_inward
from jaxmp.search.bounders.lifted.bound import Lagrangians, lines_of, share_above, values_and_levels

SHARE_FOR_NARROWING = 0.88  # of the best κ. With less the bound falls, and with more B is nearly singular
_INFLATION = 1e-3  # of the terms of h: far more than their rounding, since S was factored with a margin
_ROUNDING = 8 * EPS  # of the few operations at each end


def narrowed(
    form: Form, rectangle: Reduced, lagrangians: Lagrangians, least_widths: Array, cutoff: Array
) -> Ends:
    """Ends around every x under the cut-off whose t is in the rectangle, by a single set's Lagrangian."""
    xp, ends = namespace(rectangle.lower), Ends(form.x_lower, form.x_upper)
    (value,), _ = values_and_levels(form, lagrangians, lines_of(form, rectangle, lagrangians), cutoff)
    (reduced,), (lam,), (centre,) = lagrangians.reduced, lagrangians.lam, lagrangians.x_centre
    # With this weight the variable's part stays concave, and so lies above its chord.
    kept = xp.clip(1 / _inverse_diagonal(form, lagrangians), 0, lam)
    distances, linear = (xp.stack(ends) - centre) ** 2, reduced * xp.stack(ends)
    parts, sizes = linear - lam * distances, xp.abs(linear) + lam * distances
    rises = parts - xp.min(parts, axis=0) + kept * distances - _ROUNDING * xp.sum(sizes, axis=0)
    room = cutoff - value + _ROUNDING * (xp.abs(cutoff) + xp.abs(value))
    shares, widths = share_above(rises, rises[::-1], room), ends.upper - ends.lower
    cuts = shares * xp.minimum(widths, xp.maximum(widths - least_widths, 0) / (xp.sum(shares, axis=0) + EPS))
    return Ends(moved_inward(ends.lower, cuts[0]), -moved_inward(-ends.upper, cuts[1]))


def _inverse_diagonal(form: Form, lagrangians: Lagrangians) -> Array:
    """At least that of B⁻¹, which is at most Λ⁻¹ + Λ⁻¹Cᵀ(K + KRS⁻¹RᵀK)CΛ⁻¹ for the set's R and S."""
    (kappa,), (lam,), (root,), (small,) = (
        lagrangians.kappa,
        lagrangians.lam,
        lagrangians.root,
        lagrangians.small,
    )
    xp, C = namespace(lam), form.matrix[: len(kappa)]
    images = root.T @ (kappa[:, None] * C)
    through = xp.sum(images * solve_definite(small, images), axis=0)
    direct = (kappa + _INFLATION * xp.abs(kappa)) @ (C * C)
    return (1 + _INFLATION) / lam + (direct + (1 + _INFLATION) * through) / lam**2
