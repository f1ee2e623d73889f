"""z = ln t."""

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.tolerances import TINY
from jaxmp.form.atoms.atom import Atom, Rescaled, Term, stateless

_LEAST_RATIO = 1e-3  # keeps the quotients of `parabola` clear of cancellation in float32


@stateless
class Log(Atom):
    """The factors of a product. At t = 0 it is −∞."""

    bend = -1.0
    is_positive = True
    reach = 6.0  # the slope changes 400 times
    has_prox = True

    def value(self, t: Array) -> Array:
        return namespace(t).log(t)

    def slope(self, t: Array) -> Array:
        return 1 / t

    def curvature(self, t: Array) -> Array:
        return -1 / (t * t)

    def where_slope_is(self, slope: Array) -> Array:
        xp = namespace(slope)
        return xp.where(slope > 0, 1 / slope, xp.inf)

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        return namespace(t).where((term.on_t == 0) | (t == 0), curved, straight)

    def where_term_is(self, term: Term, level: Array, lower: Array, upper: Array, outward: Array) -> Array:
        """With on_t·t held at its least."""
        xp = namespace(lower)
        return xp.exp((level - xp.minimum(times(term.on_t, lower), times(term.on_t, upper))) / term.on_z)

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        xp = namespace(lower)
        return xp.minimum(xp.exp(z_lower), 1 / TINY), xp.exp(z_upper) + TINY

    def chord_slope(self, lower: Array, upper: Array) -> Array:
        xp, width = namespace(lower), upper - lower
        return xp.where(xp.isinf(upper), 0.0, xp.where(width > 0, xp.log1p(width / lower) / width, 1 / lower))

    def error(self, lower: Array, upper: Array, t: Array) -> Array:
        xp = namespace(lower)
        return xp.maximum(xp.log(t / lower) - self.chord_slope(lower, upper) * (t - lower), 0)

    def largest_error(self, lower: Array, upper: Array) -> Array:
        return namespace(lower).where(upper > lower, self.distance(lower, upper) ** 2 / 8, 0.0)

    def where_tangents_cross(self, left: Array, right: Array) -> Array:
        return left * right * self.chord_slope(left, right)

    def rescaled(self, origin: Array, unit: Array) -> Rescaled:
        return Rescaled(self.value(unit), 0.0, 1.0, origin / unit)

    def prox(self, s: Array, shift: Array, weight: Array) -> Array:
        """In a form that is free of cancellation."""
        xp, t = namespace(s), s + shift
        root = xp.sqrt(t * t - 4 * weight)
        return s + xp.where(weight < 0, xp.where(t > 0, -2 * weight / (root + t), (root - t) / 2), 0)

    def parabola(self, start: Array, length: Array) -> Array:
        xp = namespace(length)
        ratio = xp.maximum(length / start, _LEAST_RATIO)
        return (xp.log1p(ratio) / ratio - 1 / (1 + ratio)) / (ratio * start * start)
