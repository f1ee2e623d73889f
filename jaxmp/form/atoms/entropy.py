"""z = t·ln t."""

import math

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import TINY
from jaxmp.form.atoms.atom import Atom, Term, stateless


@stateless
class Entropy(Atom):
    """It is convex as a whole, and 0 at t = 0."""

    is_positive = True

    def value(self, t: Array) -> Array:
        xp = namespace(t)
        return t * xp.log(xp.where(t > 0, t, 1.0))

    def slope(self, t: Array) -> Array:
        return namespace(t).log(t) + 1

    def curvature(self, t: Array) -> Array:
        return 1 / t

    def where_slope_is(self, slope: Array) -> Array:
        return namespace(slope).exp(slope - 1)

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        """A stationary point can lie past the largest float, where g is far below any finite bound."""
        xp = namespace(t)
        is_still_falling = term.on_z * math.log(1 / TINY) + term.on_t < 0
        return xp.where(
            is_still_falling | (term.on_z < 0),
            -xp.inf,
            xp.where(xp.isinf(t), xp.where(term.on_z != 0, curved, straight), 0.0),
        )

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """From the tangent at 1, t − 1 ≤ z."""
        return 0 * z_upper, namespace(lower).maximum(z_upper, 0.0) + 1
