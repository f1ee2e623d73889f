"""z = √(1 + t²)."""

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.atoms.atom import Atom, Term, stateless


@stateless
class Hypot(Atom):
    """Its perspective is the length of a vector of two entries, and longer ones are made of those."""

    def value(self, t: Array) -> Array:
        return namespace(t).hypot(1.0, t)

    def slope(self, t: Array) -> Array:
        xp = namespace(t)
        return xp.where(xp.isinf(t), xp.sign(t), t / self.value(t))

    def curvature(self, t: Array) -> Array:
        return self.value(t) ** -3.0

    def where_slope_is(self, slope: Array) -> Array:
        xp = namespace(slope)
        slope = xp.clip(slope, -1.0, 1.0)
        return slope / xp.sqrt((1 - slope) * (1 + slope))

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        """Far out, g is linear."""
        xp = namespace(t)
        rate = xp.sign(t) * term.on_t + term.on_z
        return xp.where(rate == 0, 0.0, rate * xp.inf)

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        xp = namespace(lower)
        outer = xp.sqrt(xp.maximum(z_upper - 1, 0.0)) * xp.sqrt(z_upper + 1) * (1 + ROUNDING)
        return -outer, outer
