"""z = ln(1 + eᵗ)."""

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import ROUNDING, TINY
from jaxmp.form.atoms.atom import Atom, Term, stateless


@stateless
class Softplus(Atom):
    """A logarithm of a sum of exponentials is a chain of these, and so is convex as a whole."""

    def value(self, t: Array) -> Array:
        return namespace(t).logaddexp(0.0, t)

    def slope(self, t: Array) -> Array:
        return 1 / (1 + namespace(t).exp(-t))

    def curvature(self, t: Array) -> Array:
        return self.slope(t) * self.slope(-t)

    def where_slope_is(self, slope: Array) -> Array:
        xp = namespace(slope)
        slope = xp.clip(slope, 0.0, 1.0)
        return xp.log(slope) - xp.log1p(-slope)

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        """Far out, g is linear."""
        xp = namespace(t)
        rate = xp.where(t > 0, term.on_t + term.on_z, -term.on_t)
        return xp.where(rate == 0, 0.0, rate * xp.inf)

    def range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self.value(lower), self.value(upper) + TINY

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        xp = namespace(lower)
        least, most = (z + xp.log(-xp.expm1(-xp.maximum(z, 0.0))) for z in (z_lower, z_upper))
        return least - ROUNDING, most + ROUNDING
