"""z = |t|."""

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.atoms.atom import Atom, Term, stateless


@stateless
class Size(Atom):
    """A certificate states a maximum by it."""

    def value(self, t: Array) -> Array:
        return abs(t)

    def slope(self, t: Array) -> Array:
        return namespace(t).sign(t)

    def curvature(self, t: Array) -> Array:
        return namespace(t).zeros_like(t)

    def where_slope_is(self, slope: Array) -> Array:
        xp = namespace(slope)
        return xp.where(abs(slope) <= 1, 0.0, xp.sign(slope) * xp.inf)

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        xp = namespace(t)
        return xp.where(term.on_z + xp.sign(t) * term.on_t < 0, -xp.inf, 0.0)

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        xp = namespace(lower)
        inner = xp.maximum(z_lower, 0.0)
        return xp.where(lower > -inner, inner, -z_upper), xp.where(upper < inner, -inner, z_upper)
