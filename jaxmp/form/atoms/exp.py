"""z = eᵗ."""

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.tolerances import TINY
from jaxmp.form.atoms.atom import Atom, Term, stateless

_UNDER_OVERFLOW = 1e308  # eᵗ is more than this wherever float64 cannot hold it


@stateless
class Exp(Atom):
    """It tends to 0 on one side, and overflows past t = 709 on the other."""

    reach = 6.0  # the slope changes 400 times

    def value(self, t: Array) -> Array:
        return namespace(t).exp(t)

    slope = curvature = value

    def where_slope_is(self, slope: Array) -> Array:
        xp = namespace(slope)
        return xp.log(xp.maximum(slope, 0))

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        xp = namespace(t)
        overflowed = xp.minimum(curved, xp.abs(term.on_z) * _UNDER_OVERFLOW) + straight
        overflowed -= term.rounding * xp.abs(straight)
        return xp.where(xp.isfinite(t), overflowed, xp.where((t > 0) & (term.on_z != 0), curved, straight))

    def where_term_is(self, term: Term, level: Array, lower: Array, upper: Array, outward: Array) -> Array:
        """With on_t·t held at its least."""
        xp = namespace(lower)
        return xp.log((level - xp.minimum(times(term.on_t, lower), times(term.on_t, upper))) / term.on_z)

    def range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self.value(lower), self.value(upper) + TINY

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self.where_slope_is(z_lower), self.where_slope_is(z_upper)
