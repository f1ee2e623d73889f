"""A way to infinity against the user's own data. Like `points`, this is array code.

A rate along a ray counts as 0 if it is within `ROUNDING` of its own terms, which no change of units moves.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import EPS, FEASIBILITY, ROUNDING
from jaxmp.lowering.objective import log_product, objective_at
from jaxmp.pipeline.gate.points import sums
from jaxmp.problem import Problem, Product, Quadratic, SumOfProducts, integers_of

# The steps s at which the product constraints are checked along a ray, for a factor that grows by 1.
_LEAST_STEP, _STEP_RATIO, _STEPS = 1e-6, 1.5, 120
_CANCELLED = 4 * EPS  # of their sizes: exponents with so small a sum were meant to cancel, as 0.1 + 0.2 − 0.3


class Curve(NamedTuple):
    """The points limit + (x − limit)/s + s^speed·ray, for large s. For a straight ray, `limit` is x."""

    limit: Array
    ray: Array
    speed: Array


class Bend(NamedTuple):
    """A quadratic along x + s·ray is its value at x, plus s·(slope·x + offset), plus s²·curvature."""

    curvature: Array
    slope: Array
    offset: Array
    offset_terms: Array  # the sum of the sizes of the offset's terms


def rates(A: Array, ray: Array) -> Array:
    """A·ray, with 0 for what is within rounding of it."""
    xp = namespace(ray)
    return _unless_rounding(A @ ray, abs(A) @ xp.abs(ray))


def net_powers(exponents: Array, powers: Array) -> Array:
    """The power of s at which a product grows if its factors grow at `powers`. Rounding counts as 0."""
    xp = namespace(exponents)
    total, terms = exponents @ powers, xp.abs(exponents) @ xp.abs(powers)
    return xp.where(xp.abs(total) <= _CANCELLED * terms, 0.0, total)


def bend_along(f: Quadratic | SumOfProducts, ray: Array) -> Bend:
    """How a quadratic changes along the ray, from the data as given and not from their eigenvectors."""
    xp = namespace(ray)
    size = xp.abs(ray)
    if isinstance(f, Quadratic):
        slope_terms = (abs(f.Q) @ size + size @ abs(f.Q)) / 2
        slope = _unless_rounding((f.Q @ ray + ray @ f.Q) / 2, slope_terms)
        curvature = _unless_rounding(slope @ ray / 2, xp.where(slope == 0, 0.0, slope_terms) @ size / 2)
        offset, terms = f.q @ ray, xp.abs(f.q) @ size
    else:
        u, v = rates(f.C, ray), rates(f.D, ray)
        u_terms, v_terms = xp.where(u == 0, 0.0, abs(f.C) @ size), xp.where(v == 0, 0.0, abs(f.D) @ size)
        slope = _unless_rounding(u @ f.D + v @ f.C, u_terms @ abs(f.D) + v_terms @ abs(f.C))
        curvature = _unless_rounding(u @ v, (xp.abs(u) @ v_terms + xp.abs(v) @ u_terms) / 2)
        offset = u @ f.g + v @ f.e + f.linear @ ray
        terms = u_terms @ xp.abs(f.g) + v_terms @ xp.abs(f.e) + xp.abs(f.linear) @ size
    return Bend(curvature, slope, _unless_rounding(offset, terms), terms)


def slope_at(bend: Bend, x: Array) -> Array:
    """The slope along the ray where it starts at x, with 0 for what is within rounding of it."""
    xp = namespace(x)
    return _unless_rounding(bend.slope @ x + bend.offset, xp.abs(bend.slope) @ xp.abs(x) + bend.offset_terms)


def escapes(problem: Problem, x: Array, curve: Curve) -> Array:
    """Whether the objective improves without end along the curve, and its far part is feasible.

    Both x and the curve's limit must be in the polyhedron. A quadratic needs a straight ray. Along it, a
    quadratic constraint may never move toward a limit, and the integers must take whole steps.
    """
    xp = namespace(x)
    f, sign, ray = problem.objective, -1 if problem.maximize else 1, curve.ray
    holds = xp.all(xp.where(ray > 0, xp.isinf(problem.bounds[:, 1]), True))
    holds &= xp.all(xp.where(ray < 0, xp.isinf(problem.bounds[:, 0]), True)) & xp.all(xp.isfinite(ray))
    holds &= xp.all((rates(problem.A_ub, ray) <= 0) | xp.isinf(problem.b_ub))
    holds &= xp.all(rates(problem.A_eq, ray) == 0) & xp.all((ray == xp.round(ray)) | ~integers_of(problem))
    for limit in problem.quadratic_constraints:
        bend = bend_along(limit.function, ray)
        changes = xp.stack([bend.curvature, slope_at(bend, x)])
        holds &= xp.all((changes <= 0) | xp.isinf(limit.ub)) & xp.all((changes >= 0) | xp.isinf(limit.lb))
    for constraint in problem.product_constraints:
        holds &= _within(_far_logarithm(constraint.product, x, curve), constraint.lb, constraint.ub)
    if isinstance(f, Product):
        return holds & (sign * _far_logarithm(f, x, curve) == -xp.inf)
    bend = bend_along(f, ray)
    slope = xp.where(slope_at(bend, x) == 0, 0.0, objective_at(f, x).gradient @ ray)
    falls = sign * xp.where(bend.curvature != 0, bend.curvature, slope) < 0
    return holds & falls & xp.all(curve.limit == x)


def stays_feasible(problem: Problem, x: Array, ray: Array) -> Array:
    """Whether the product constraints hold at points along the ray, from near x to very far from it."""
    xp = namespace(x)
    holds = xp.asarray(True)
    for constraint in problem.product_constraints:
        f = constraint.product
        t, growth = xp.maximum(sums(f.C, x, f.d).value, 0.0), rates(f.C, ray)
        fastest = xp.max(xp.where(t > 0, growth / t, 0.0), initial=0)
        steps = _LEAST_STEP * _STEP_RATIO ** xp.arange(_STEPS) / xp.where(fastest > 0, fastest, 1.0)
        logs = xp.log(xp.where(f.gamma == 0, 1.0, t + steps[:, None] * growth))
        holds &= xp.all(_within(xp.sum(f.gamma * logs, axis=1), constraint.lb, constraint.ub))
    return holds


def _far_logarithm(product: Product, x: Array, curve: Curve) -> Array:
    """The limit of the product's logarithm along the curve. It is NaN for 0/0, or if a factor falls."""
    xp = namespace(x)
    growth, at_x = rates(product.C, curve.ray), sums(product.C, x, product.d)
    at_limit = sums(product.C, curve.limit, product.d)
    stays = at_limit.value > at_limit.rounding
    vanishing = xp.where(at_x.value > at_x.rounding, at_x.value, 0.0)
    # Each factor behaves like coefficient·s^power.
    powers = xp.where(growth > 0, curve.speed, xp.where(stays, 0.0, -1.0))
    coefficients = xp.where(growth > 0, growth, xp.where(stays, at_limit.value, vanishing))
    level, power = log_product(product.gamma, coefficients), net_powers(product.gamma, powers)
    limit = xp.where(xp.isfinite(level) & (power != 0), xp.sign(power) * xp.inf, level)
    return xp.where(xp.any((growth < 0) & (product.gamma != 0)), xp.nan, limit)


def _within(logarithm: Array, lb: Array, ub: Array) -> Array:
    xp = namespace(logarithm)
    under = xp.isinf(ub) | (logarithm <= xp.log(ub) + FEASIBILITY)
    return under & ((lb <= 0) | (logarithm >= xp.log(lb) - FEASIBILITY))


def _unless_rounding(total: Array, terms: Array) -> Array:
    xp = namespace(terms)
    return xp.where(xp.abs(total) <= ROUNDING * terms, 0.0, total)
