"""z = t²."""

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import EPS
from jaxmp.form.atoms.atom import Atom, Rescaled, Term, stateless


@stateless
class Square(Atom):
    """The directions of a quadratic, once it is diagonalised."""

    has_prox = True

    def value(self, t: Array) -> Array:
        return t * t

    def slope(self, t: Array) -> Array:
        return 2 * t

    def curvature(self, t: Array) -> Array:
        return namespace(t).full_like(t, 2.0)

    def where_slope_is(self, slope: Array) -> Array:
        return slope / 2

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        return namespace(t).where(term.on_z != 0, curved, straight)

    def where_term_is(self, term: Term, level: Array, lower: Array, upper: Array, outward: Array) -> Array:
        xp, centre = namespace(lower), self.stationary(term)
        radius = xp.sqrt(level / term.on_z + centre * centre)
        return centre + xp.where(term.on_z > 0, outward, -outward) * radius

    def range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        xp = namespace(lower)
        nearest, farthest = xp.maximum(xp.maximum(lower, -upper), 0.0), xp.maximum(-lower, upper)
        return nearest * nearest, farthest * farthest

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        xp = namespace(lower)
        inner, outer = xp.sqrt(xp.maximum(z_lower, 0.0)) * (1 - 2 * EPS), xp.sqrt(xp.maximum(z_upper, 0.0))
        return xp.where(lower > -inner, inner, -outer), xp.where(upper < inner, -inner, outer)

    def chord_slope(self, lower: Array, upper: Array) -> Array:
        return lower + upper

    def error(self, lower: Array, upper: Array, t: Array) -> Array:
        return namespace(t).maximum((t - lower) * (upper - t), 0)

    def where_tangents_cross(self, left: Array, right: Array) -> Array:
        return (left + right) / 2

    def rescaled(self, origin: Array, unit: Array) -> Rescaled:
        return Rescaled(origin * origin, 2 * origin * unit, unit * unit, 0 * unit)

    def prox(self, s: Array, shift: Array, weight: Array) -> Array:
        return (s - 2 * weight * shift) / (1 + 2 * weight)

    def parabola(self, start: Array, length: Array) -> Array:
        return namespace(length).ones_like(length)
