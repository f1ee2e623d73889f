"""z = |t|ᵖ, with an exponent for each entry."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import EPS, TINY
from jaxmp.form.atoms.atom import Atom, Term

LOG_RANGE = 750  # of float64. An exponent's rounding shows in the power times the power's logarithm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Power(Atom):
    """All the exponents are over 1, or all between 0 and 1, or all negative. The last two need t ≥ 0."""

    exponent: Array
    bend: float = dataclasses.field(metadata={"static": True})
    is_positive: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(exponent: Array) -> "Power":
        first = np.ravel(exponent)[0]
        return Power(np.asarray(exponent, float), -1.0 if 0 < first < 1 else 1.0, bool(first < 1))

    def value(self, t: Array) -> Array:
        return abs(t) ** self.exponent

    def slope(self, t: Array) -> Array:
        return namespace(t).where(t < 0, -self.exponent, self.exponent) * abs(t) ** (self.exponent - 1)

    def curvature(self, t: Array) -> Array:
        return self.exponent * (self.exponent - 1) * abs(t) ** (self.exponent - 2)

    def where_slope_is(self, slope: Array) -> Array:
        xp, share = namespace(slope), slope / self.exponent
        size = abs(share) ** (1 / (self.exponent - 1))
        return xp.where(share > 0, size, xp.inf if self.is_positive else -size)

    def limit(self, term: Term, t: Array, curved: Array, straight: Array) -> Array:
        """Where t is finite, φ has a pole, or overflows and is more than 1/TINY.

        An infinite t may stand for a stationary point past the largest float, if g is convex.
        """
        xp = namespace(t)
        near = xp.minimum(curved, abs(term.on_z) / TINY) + straight - term.rounding * abs(straight)
        is_outgrown = (term.on_t != 0) if self.is_positive else (term.on_z == 0)
        convex = xp.where((curved < 0) | (straight < 0), -xp.inf, 0.0)
        far = xp.where(self.is_convex(term.on_z), convex, xp.where(is_outgrown, straight, curved))
        return xp.where(xp.isfinite(t), xp.where(t == 0, curved, near), far)

    def range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A power that underflows is still positive."""
        xp = namespace(lower)
        near, far = (
            self.value(xp.maximum(xp.maximum(lower, -upper), 0.0)),
            self.value(xp.maximum(-lower, upper)),
        )
        is_zero = (lower == 0) & (upper == 0)
        return xp.minimum(near, far), xp.maximum(near, far) + TINY * ~is_zero

    def preimage(self, z_lower: Array, z_upper: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        xp, room = namespace(lower), LOG_RANGE * EPS
        a, b = (abs(xp.maximum(end, 0.0)) ** (1 / self.exponent) for end in (z_lower, z_upper))
        inner, outer = xp.minimum(a, b) * (1 - room), xp.maximum(a, b) * (1 + room) + TINY * (z_upper > 0)
        if self.is_positive:  # an edge that holds only a pole is empty
            return xp.where((upper == 0) & (self.exponent < 0), 1.0, inner), outer
        return xp.where(lower > -inner, inner, -outer), xp.where(upper < inner, -inner, outer)

    def __getitem__(self, index: Any) -> "Power":
        return dataclasses.replace(self, exponent=self.exponent[index]) if np.ndim(self.exponent) else self
