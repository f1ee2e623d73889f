"""Limits on a function. The methods are array code on the user's data, as those of an `Objective` are."""

import operator
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxmp.base import accurate, arrays
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import EPS, FEASIBILITY, ROUNDING, STRICT
from jaxmp.problem.objective import Affine, Objective
from jaxmp.problem.product import Product, traced_log
from jaxmp.problem.pytree import Pytree
from jaxmp.problem.quadratics import Polynomial, Quadratic, SumOfProducts
from jaxmp.problem.rays import Curve, rates

# The steps s at which a product is checked along a ray, for a factor that grows by 1.
_LEAST_STEP, _STEP_RATIO, _STEPS = 1e-6, 1.5, 120

QUADRATIC_ROUNDINGS = 4  # besides a sum's: of a coefficient, two variables, and the limit


class Excess(NamedTuple):
    """How far a point is beyond some limits, which is negative where it is inside."""

    amount: Array
    rounding: Array  # the amount that rounding explains
    tolerance: Array  # the amount that "feasible" allows


class Linearised(NamedTuple):
    """Limits near a point, as rows: normals·step + excess ≤ 0."""

    normals: Array
    excess: Array
    rounding: Array


class Rates(NamedTuple):
    """For some limits. A slope is a derivative of the objective, or of its logarithm for a product."""

    slopes: Array
    residual: Array


class Limited(Pytree):
    """lb ≤ function ≤ ub: one nonlinear row, or for a formula several."""

    function: Objective
    lb: Array
    ub: Array
    _ranks: ClassVar = {"lb": 0, "ub": 0}
    crossed: ClassVar[Reason]  # why no point is feasible, if it has an `overlap`

    @property
    def count(self) -> int:
        """Of the rows."""
        return 1

    def ends(self) -> tuple[Array, Array]:
        """The limits on the function's `Value`."""
        return self.lb, self.ub

    def traced_ends(self) -> tuple[Array, Array]:
        """The same where they bind, for JAX to differentiate."""
        return self.lb, self.ub

    def overlap(self) -> float:
        """By how much the limits cross."""
        return float(self.lb - self.ub)

    def values(self, x: Array) -> Array:
        return self.function.at(x).value[None]

    def normals(self, x: Array, factors: Array) -> Array:
        return self.function.gradient(x, factors)[None]

    def curvature(self, weights: Array, moves: Array, factors: Array) -> Array:
        """The weighted Hessian times the columns of `moves`."""
        return weights[0] * self.function.hessian_times(moves, factors)

    def value_errors(self, x: Array, factors: Array, blur: Array, accuracy: float) -> Array:
        return self.function.value_error(x, factors, blur, accuracy)[None]

    def gradient_errors(self, weights: Array, x: Array, factors: Array, unit: Array) -> Array:
        """The error of the weighted gradient."""
        return times(abs(weights), self.function.gradient_error(x, factors, unit))

    def affine_parts(self) -> list[Affine]:
        return self.function.affine_parts()

    def excess(self, x: Array) -> Excess:
        """Over the upper limit, and under the lower one."""
        raise NotImplementedError

    def linearised(self, x: np.ndarray) -> list[Linearised]:
        raise NotImplementedError

    def rates(self, value: Array, slope: Array, is_upper: Array) -> Rates:
        """In the user's terms, from the function's `Value` and the slope in the end that binds."""
        return Rates(slope, namespace(value).minimum(self.ub - value, value - self.lb))

    def holds_far_along(self, x: Array, curve: Curve) -> Array:
        """From the feasible x."""
        raise NotImplementedError

    def holds_all_along(self, x: Array, ray: Array) -> Array:
        """For a ray far along which it holds."""
        return True


class ProductConstraint(Limited):
    """lb ≤ product ≤ ub, for the `product_constraints` of a `Problem`.

    Args:
        product: The `Product` to limit.
        lb: Its lower limit; 0 or None for none.
        ub: Its upper limit; inf or None for none.

    Example:
        The least 2x + y with x·y ≥ 18:

        >>> area = jaxmp.ProductConstraint(jaxmp.Product([[1, 0], [0, 1]]), lb=18)
        >>> fence = jaxmp.Problem(jaxmp.Product([2, 1]), product_constraints=[area])
        >>> print(jaxmp.solve(fence).x.round(4))
        [3. 6.]
    """

    product: Product
    _parts = ("product",)
    crossed = Reason.CROSSED_LIMITS

    def __init__(self, product: Product, lb: Any = 0, ub: Any = np.inf) -> None:
        if not isinstance(product, Product):
            raise ValueError(f"product must be a Product, but it is a {type(product).__name__}")
        self._set(
            product=product,
            lb=arrays.scalar("lb", 0 if lb is None else lb),
            ub=arrays.scalar("ub", np.inf if ub is None else ub),
        )

    @property
    def function(self) -> Product:  # type: ignore[override]
        return self.product

    def ends(self) -> tuple[Array, Array]:
        xp = namespace(self.lb)
        return xp.log(xp.maximum(self.lb, 0.0)), xp.log(xp.maximum(self.ub, 0.0))

    def traced_ends(self) -> tuple[Array, Array]:
        lower, upper = (jax.numpy.where(end > 0, jax.lax.stop_gradient(end), 1) for end in (self.lb, self.ub))
        return traced_log(self.lb, lower), traced_log(self.ub, upper)

    def overlap(self) -> float:
        return float(max(self.lb, 0) - self.ub)

    def excess(self, x: Array) -> Excess:
        """In logarithms, and NaN for 0/0. A factor within rounding of 0 may count as 0, or as what it is."""
        xp, f = namespace(x), self.product
        t, limits, outward = accurate.sums(f.C, x, f.d), xp.stack(self.ends()[::-1]), xp.asarray([1.0, -1.0])

        def beyond(factors: Array) -> Array:
            value = f.logarithm(factors)
            amount = xp.where(value == limits, 0.0, outward * (value - limits))
            return xp.where(outward * limits == xp.inf, -xp.inf, amount)

        clear = t.value > t.rounding
        as_is, with_zeros = beyond(t.value), beyond(xp.where(clear, t.value, 0.0))
        amount = xp.where(xp.max(with_zeros) <= 0, with_zeros, as_is)
        errors = xp.where(clear, t.rounding / t.value + EPS * (len(f.d) + 1) * abs(xp.log(t.value)), 0.0)
        rounding = xp.full(2, xp.minimum(abs(f.gamma) @ errors, FEASIBILITY))
        return Excess(xp.where(self.ub < 0, xp.inf, amount), rounding, xp.full(2, FEASIBILITY))

    def linearised(self, x: np.ndarray) -> list[Linearised]:
        """Where a limit holds because factors are 0, it is those that must stay so."""
        f, (amounts, roundings, _), rows = self.product, self.excess(x), []
        t, gradient = accurate.sums(f.C, x, f.d), f.at(x).gradient
        for side, (sign, has_limit) in enumerate([(1, self.ub < np.inf), (-1, self.lb > 0)]):
            zero = np.flatnonzero((sign * f.gamma > 0) & (t.value <= ROUNDING * t.terms))
            if has_limit and zero.size:
                rows.append(Linearised(f.C[zero], t.value[zero], t.rounding[zero]))
            elif has_limit and np.isfinite(gradient).all():
                rows.append(Linearised(sign * gradient[None], amounts[side, None], roundings[side, None]))
        return rows

    def rates(self, value: Array, slope: Array, is_upper: Array) -> Rates:
        xp = namespace(value)
        product, limit = xp.exp(value), xp.where(is_upper, self.ub, self.lb)
        room = xp.minimum(self.ub - product, xp.where(self.lb > 0, product - self.lb, xp.inf))
        return Rates(slope / xp.where(limit > 0, limit, 1.0), room)

    def holds_far_along(self, x: Array, curve: Curve) -> Array:
        return self._admits(self.product.limit_along(x, curve))

    def holds_all_along(self, x: Array, ray: Array) -> Array:
        """It is checked at points from near x to very far from it."""
        xp, f = namespace(x), self.product
        t, growth = xp.maximum(accurate.sums(f.C, x, f.d).value, 0.0), rates(f.C, ray)
        fastest = xp.max(xp.where(t > 0, growth / t, 0.0), initial=0)
        steps = _LEAST_STEP * _STEP_RATIO ** xp.arange(_STEPS) / xp.where(fastest > 0, fastest, 1.0)
        return xp.all(self._admits(f.logarithm(t + steps[:, None] * growth)))

    def _admits(self, logarithm: Array) -> Array:
        lower, upper = self.ends()
        is_under = (self.ub == np.inf) | (logarithm <= upper + FEASIBILITY)
        return is_under & ((self.lb <= 0) | (logarithm >= lower - FEASIBILITY))


class QuadraticConstraint(Limited):
    """lb ≤ function ≤ ub, for the `quadratic_constraints` of a `Problem`. It need not be convex.

    Args:
        function: The `Quadratic` or `SumOfProducts` to limit.
        lb: Its lower limit; -inf or None for none.
        ub: Its upper limit; inf or None for none. Equal limits make an equality.

    Example:
        The greatest 3x + 4y on the unit circle:

        >>> circle = jaxmp.QuadraticConstraint(jaxmp.Quadratic([[2, 0], [0, 2]]), lb=1, ub=1)
        >>> problem = jaxmp.Problem(jaxmp.Linear([3, 4]), quadratic_constraints=[circle], maximize=True)
        >>> print(jaxmp.solve(problem).x.round(4))
        [0.6 0.8]
    """

    function: SumOfProducts | Quadratic
    _parts = ("function",)
    crossed = Reason.CROSSED_QUADRATIC_LIMITS

    def __init__(self, function: SumOfProducts | Quadratic, lb: Any = -np.inf, ub: Any = np.inf) -> None:
        if not isinstance(function, Polynomial):
            hint = "; use ProductConstraint for that" if isinstance(function, Product) else ""
            raise ValueError(
                f"function must be a Quadratic or SumOfProducts, but it is a {type(function).__name__}{hint}"
            )
        self._set(
            function=function,
            lb=arrays.scalar("lb", -np.inf if lb is None else lb),
            ub=arrays.scalar("ub", np.inf if ub is None else ub),
        )

    def values(self, x: Array) -> Array:
        """This and the next two are for the device, where twice the precision takes seconds to compile."""
        return self.function.traced(x, None, operator.matmul)[None]

    def normals(self, x: Array, factors: Array) -> Array:
        return accurate.unless_cancelled(
            self.function.gradient(x, None), self.function.gradient_terms(x), STRICT
        )[None]

    def excess(self, x: Array) -> Excess:
        xp, [value], terms = namespace(x), self.values(x), self.function.terms(x)
        length = xp.sum((self.function.gradient_terms(xp.ones_like(x)) > 0) & (x != 0)) + QUADRATIC_ROUNDINGS
        amounts = xp.stack([value - self.ub, self.lb - value])
        return Excess(amounts, xp.full(2, EPS * length * terms), xp.full(2, FEASIBILITY * terms))

    def holds_far_along(self, x: Array, curve: Curve) -> Array:
        """The curve must be a straight ray, along which the function never moves toward a limit."""
        xp, bend = namespace(x), self.function.bend_along(curve.ray)
        changes = xp.stack([bend.curvature, bend.slope_at(x)])
        holds = ((changes <= 0) | xp.isinf(self.ub)) & ((changes >= 0) | xp.isinf(self.lb))
        return xp.all(holds) & xp.all(curve.limit == x)
