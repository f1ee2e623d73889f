"""The interface of an atom z = φ(t). Its methods act on whole arrays of t, in NumPy and JAX alike.

φ must be convex or concave throughout, and φ″ monotone. Only `least` is trusted, together with what it
calls: `value`, `where_slope_is` and `limit`. A MILP's bound rests on `chord_slope` too, and propagation on
`range` and `preimage`. The rest only proposes, so a fault there costs time alone.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import either, is_known_zero, times

_STRIDE = 32  # an open edge is split about this many times as far out as its end, so few splits cross it


class Term(NamedTuple):
    """The coefficients of g(t) = on_t·t + on_z·φ(t). Leading axes hold several such functions."""

    on_t: Array
    on_z: Array
    size: Array  # |on_z| before any cancellation in the sum that gave it
    rounding: float  # the relative error of that sum, and of evaluating g


class Rescaled(NamedTuple):
    """φ(origin + unit·s) is level + slope·s + scale·φ(s + shift)."""

    level: Array
    slope: Array
    scale: Array
    shift: Array


class Atom:
    """A new atom sets the attributes, and defines the first six methods.

    The others have general formulas, which it may replace by ones that are tighter or lose fewer digits.
    Beside other atoms, it does so only for the methods that `Mixture` lists.
    """

    bend: Array = 1.0  # +1 if φ is convex, and −1 if it is concave
    is_positive: Array = False  # whether φ needs t > 0. Then a distance along t is the logarithm of a ratio
    reach: Array = math.inf  # the distance within which its tangents' slopes are alike enough for one LP
    has_prox = False  # whether it has the last three methods, without which the sweeps leave it to LPs

    def value(self, t: Array) -> Array:
        raise NotImplementedError

    def slope(self, t: Array) -> Array:
        raise NotImplementedError

    def curvature(self, t: Array) -> Array:
        raise NotImplementedError

    def where_slope_is(self, slope: Array) -> Array:
        """The inverse of `slope`. For one that φ never has, the infinite end at which it comes nearest."""
        raise NotImplementedError

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        """At most g(t), where t or φ(t) is infinite. The last two are on_z·φ(t) and on_t·t."""
        raise NotImplementedError

    def where_term_is(self, term: Term, level: Array, lower: Array, upper: Array, outward: Array) -> Array:
        """A t beyond which g is over the level, toward the lower (−1) or upper (+1) end of the edge."""
        raise NotImplementedError

    def least(self, term: Term, lower: Array, upper: Array) -> Array:
        """min g over each edge, rounded down: at an end if g is concave, else where it is stationary."""
        xp = namespace(lower)
        is_convex, inner = self.is_convex(term.on_z), xp.clip(self.stationary(term), lower, upper)
        points = [xp.where(is_convex, inner, end) for end in (lower, upper)]
        if xp is np:  # one call costs NumPy less than two, but a stack slows XLA's vmapped bound by a fifth
            return np.minimum(*self.at(term, np.stack(points)))
        return xp.minimum(*(self.at(term, point) for point in points))

    def at(self, term: Term, t: Array) -> Array:
        """g(t), rounded down."""
        xp, z = namespace(t), self.value(t)
        curved, straight = times(term.on_z, z), times(term.on_t, t)
        finite = curved + straight - term.rounding * (times(term.size, xp.abs(z)) + xp.abs(straight))
        if is_known_zero(is_far := xp.isinf(z) | xp.isinf(t)):
            return finite
        return xp.where(is_far, self.limit(term, t, curved, straight), finite)

    def stationary(self, term: Term) -> Array:
        return self.where_slope_is(-term.on_t / term.on_z)

    def is_convex(self, on_z: Array) -> Array:
        return self.bend * on_z > 0

    def concavity(self, on_z: Array) -> Array:
        """|on_z| where on_z·φ is concave, and 0 where it is convex."""
        return namespace(on_z).maximum(-self.bend * on_z, 0)

    def range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The ends of z on each edge, but for rounding."""
        xp = namespace(lower)
        values = self.value(
            xp.stack([lower, upper, xp.clip(self.where_slope_is(xp.zeros_like(lower)), lower, upper)])
        )
        return xp.min(values, axis=0), xp.max(values, axis=0)

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Ends for the t of an edge whose z is within those ends, but for rounding. NaN stands for none."""
        return lower, upper

    def is_defined(self, t: Array) -> Array:
        return namespace(t).isfinite(t) & either(self.is_positive, lambda: t > 0, lambda: True)

    def has_chord(self, lower: Array, upper: Array) -> Array:
        return self.is_defined(lower) & self.is_defined(upper)

    def chord_slope(self, lower: Array, upper: Array) -> Array:
        rise = self.value(upper) - self.value(lower)
        return namespace(lower).where(upper > lower, rise / (upper - lower), self.slope(lower))

    def chord(self, lower: Array, upper: Array, t: Array) -> Array:
        return self.value(lower) + self.chord_slope(lower, upper) * (t - lower)

    def error(self, lower: Array, upper: Array, t: Array) -> Array:
        """How far the chord is from φ at t."""
        return namespace(t).abs(self.chord(lower, upper, t) - self.value(t))

    def largest_error(self, lower: Array, upper: Array) -> Array:
        """An upper limit on that, over the edge."""
        xp = namespace(lower)
        curvature = xp.maximum(xp.abs(self.curvature(lower)), xp.abs(self.curvature(upper)))
        return xp.where(upper > lower, curvature * (upper - lower) ** 2 / 8, 0.0)

    def where_tangents_cross(self, left: Array, right: Array) -> Array:
        xp, at_left, at_right = namespace(left), self.slope(left), self.slope(right)
        share = (at_right - self.chord_slope(left, right)) / (at_right - at_left)
        return left + xp.where(xp.isfinite(share), share, 0.5) * (right - left)

    def distance(self, start: Array, end: Array) -> Array:
        return either(self.is_positive, lambda: namespace(start).log(end / start), lambda: end - start)

    def moved(self, t: Array, distance: Array) -> Array:
        return either(self.is_positive, lambda: t * namespace(t).exp(distance), lambda: t + distance)

    def split(self, lower: Array, upper: Array) -> Array:
        """The middle of each edge. An edge without a middle gives a point well inside it."""
        xp, is_positive = namespace(lower), self.is_positive
        middle = either(is_positive, lambda: xp.sqrt(lower) * xp.sqrt(upper), lambda: (lower + upper) / 2)
        up = lower + (_STRIDE - 1) * xp.abs(lower) + 1
        down = either(is_positive, lambda: upper / _STRIDE, lambda: upper - (_STRIDE - 1) * xp.abs(upper) - 1)
        has_upper = xp.isfinite(upper)
        below = xp.where(has_upper, down, 1.0 * is_positive)
        return xp.where(self.is_defined(lower), xp.where(has_upper, middle, up), below)

    def are(self, kind: type["Atom"]) -> Array:
        """Which entries are of that kind. One truth value stands for all."""
        return isinstance(self, kind)

    def __getitem__(self, index: Any) -> "Atom":
        """The atom of some of the entries."""
        return self

    def padded(self, count: int) -> Self:
        return self

    def rescaled(self, origin: Array, unit: Array) -> Rescaled:
        raise NotImplementedError

    def prox(self, s: Array, shift: Array, weight: Array) -> Array:
        """argmin over v of (v − s)²/2 + weight·φ(v + shift), where that term is convex or 0."""
        raise NotImplementedError

    def parabola(self, start: Array, length: Array) -> Array:
        """|a| of the parabola a·t² + … that meets φ at `start`, and touches it `length` further on."""
        raise NotImplementedError


Kind = TypeVar("Kind", bound=Atom)


def stateless(cls: type[Kind]) -> type[Kind]:
    """Declares an atom that has no data, so that JAX takes it for a part of a program's shape."""
    return jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls))
