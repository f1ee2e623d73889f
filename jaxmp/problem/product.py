"""A product of powers of affine functions."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base import accurate, arrays
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import FEASIBILITY, STRICT
from jaxmp.problem.objective import Affine, MatrixTimes, Objective, Value
from jaxmp.problem.rays import Curve, net_powers, rates

# Of a factor whose terms cancel: if rounding excused more, any multipliers would pass their test.
_MOST_DOUBT = 1e-3


class Product(Objective):
    """∏ⱼ (Cⱼ·x + dⱼ)^γⱼ, where Cⱼ is row j of C. No factor may be negative on the polyhedron.

    Args:
        C: The (p, n) coefficients of p factors in n variables, dense or sparse. A vector is one factor.
        d: The factors' offsets, (p,) or one number for all.
        gamma: The exponents, (p,) or one number for all. They may be fractional or negative.

    Example:
        The least ratio (x + 2) / (y + 1) in the unit square:

        >>> ratio = jaxmp.Product([[1, 0], [0, 1]], d=[2, 1], gamma=[1, -1])
        >>> print(jaxmp.solve(jaxmp.Problem(ratio, bounds=(0, 1))).x.round(6))
        [0. 1.]
    """

    C: Array
    d: Array
    gamma: Array
    _ranks: ClassVar = {"C": 2, "d": 1, "gamma": 1}
    is_logarithmic = True

    def __init__(self, C: Any, d: Any = 0, gamma: Any = 1) -> None:
        C = arrays.matrix("C", C)
        p = C.shape[-2]
        self._set(C=C, d=arrays.vector("d", d, p, "factor"), gamma=arrays.vector("gamma", gamma, p, "factor"))

    def at(self, x: Array) -> Value:
        t = accurate.affine(self.C, x, self.d)
        return Value(self.logarithm(t), namespace(x).where(self.gamma == 0, 0.0, self.gamma / t) @ self.C)

    def logarithm(self, t: Array) -> Array:
        """Σ γ·ln t over the last axis, where a negative factor counts as 0."""
        xp = namespace(t)
        return xp.sum(self.gamma * xp.log(xp.where(self.gamma == 0, 1.0, xp.maximum(t, 0.0))), axis=-1)

    def zero_factors(self, x: Array) -> Array:
        """Which factors are within rounding of 0 at x, or under it by no more than the tolerance."""
        t = accurate.sums(self.C, x, self.d)
        return (t.value <= t.rounding) & (t.value >= -FEASIBILITY * t.terms) & (self.gamma != 0)

    def factors(self, x: Array) -> Array:
        """With 1 in place of 0."""
        t = accurate.affine(self.C, x, self.d)
        return namespace(x).where(t > 0, t, 1.0)

    def no_factors(self) -> Array:
        return np.ones(len(self.d))

    def gradient(self, x: Array, factors: Array) -> Array:
        return self.C.T @ (self.gamma / factors)

    def hessian_times(self, moves: Array, factors: Array) -> Array:
        return self.C.T @ ((-self.gamma / factors / factors)[:, None] * (self.C @ moves))

    def value_error(self, x: Array, factors: Array, blur: Array, accuracy: float) -> Array:
        xp = namespace(x)
        shares = xp.minimum((abs(self.C) @ blur + accuracy * abs(self.d)) / factors, _MOST_DOUBT)
        return abs(self.gamma) @ (shares + STRICT * abs(xp.log(factors)))

    def gradient_error(self, x: Array, factors: Array, unit: Array) -> Array:
        magnitudes = abs(self.C)
        shares = namespace(x).minimum(STRICT * (magnitudes @ abs(x) + abs(self.d)) / factors, _MOST_DOUBT)
        return (abs(self.gamma) / factors * (FEASIBILITY + shares)) @ magnitudes

    def traced(self, x: Array, factors: Array, times: MatrixTimes) -> Array:
        return jnp.sum(self.gamma * traced_log(times(self.C, x) + self.d, factors))

    def falls_along(self, x: Array, curve: Curve, sign: float) -> Array:
        return sign * self.limit_along(x, curve) == -namespace(x).inf

    def limit_along(self, x: Array, curve: Curve) -> Array:
        """The limit of the logarithm. It is NaN for 0/0, or if a factor falls."""
        xp, growth = namespace(x), rates(self.C, curve.ray)
        at_x, at_limit = (accurate.sums(self.C, point, self.d) for point in (x, curve.limit))
        stays = at_limit.value > at_limit.rounding
        vanishing = xp.where(at_x.value > at_x.rounding, at_x.value, 0.0)
        # Each factor behaves like coefficient·s^power.
        powers = xp.where(growth > 0, curve.speed, xp.where(stays, 0.0, -1.0))
        coefficients = xp.where(growth > 0, growth, xp.where(stays, at_limit.value, vanishing))
        level, power = self.logarithm(coefficients), net_powers(self.gamma, powers)
        limit = xp.where(xp.isfinite(level) & (power != 0), xp.sign(power) * xp.inf, level)
        return xp.where(xp.any((growth < 0) & (self.gamma != 0)), xp.nan, limit)

    def affine_parts(self) -> list[Affine]:
        return [(self.C, self.d)]


def traced_log(t: Array, known: Array) -> Array:
    """ln t, where t has the value `known`: in float32, cancellation could even give it the wrong sign."""
    return jnp.log(known + (t - jax.lax.stop_gradient(t)))
