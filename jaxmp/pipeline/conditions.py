"""The optimality conditions at a solution: which constraints bind, and their gradients. This is array code.

The constraints are numbered as the entries of c(x) = (x, A_ub x, A_eq x, ln of each constrained product, each
constrained quadratic). With f the objective (ln of it for a `Product`), the multipliers λ satisfy
∇f + ∇cᵀλ = 0. An integer variable counts as held by a constraint that no data move.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import FEASIBILITY, LP_FEASIBILITY, ROUNDING, STRICT
from jaxmp.kernels.objective import objective_at, terms_at
from jaxmp.problem import Objective, Problem, Product, Quadratic, constraint_counts, integers_of


class Stationary(NamedTuple):
    """A solution as its derivatives need it. Where there is none, every entry is a harmless number."""

    x: Array
    multipliers: Array
    at_lower: Array  # 1 for a constraint that binds at its lower limit, else 0
    at_upper: Array  # likewise; an equality counts as one or the other
    factors: tuple[Array, ...]  # Cx + d for each of `products`, with 1 in place of 0
    is_smooth: Array  # 1 if the derivatives exist
    unit: Array  # the solver's for each variable, in which ranks are decided


def products(problem: Problem) -> list[Product]:
    """The constrained products, then the objective if it is one."""
    last = [problem.objective] if isinstance(problem.objective, Product) else []
    return [constraint.product for constraint in problem.product_constraints] + last


def placeholder(problem: Problem) -> Stationary:
    n = len(problem.bounds)
    zeros = np.zeros(n + sum(constraint_counts(problem)))
    ones = tuple(np.ones(len(product.d)) for product in products(problem))
    return Stationary(np.zeros(n), zeros, zeros, zeros, ones, np.float64(0), np.ones(n))


def without_multipliers(problem: Problem, x: Array, shift: Array, unit: Array) -> Stationary:
    """Here a constraint may still bind at both its limits."""
    xp = namespace(x)
    factors = tuple(xp.where(t > 0, t, 1.0) for t in (_factors(each, x) for each in products(problem)))
    at_lower, at_upper = _binding(problem, x, shift, unit)
    return Stationary(x, None, 1.0 * at_lower, 1.0 * at_upper, factors, np.float64(1), unit)


def with_multipliers(problem: Problem, point: Stationary, on_rows: Array, force: Array) -> Stationary:
    """From the multipliers of all but the bounds, and the `force` on x that they leave to the bounds.

    A multiplier's sign tells which limit holds x back. It counts only if that limit binds.
    """
    xp = namespace(force)
    multipliers = xp.concatenate([-force, on_rows])
    pushes_up = is_for_upper(problem, multipliers)
    multipliers = xp.where(xp.where(pushes_up, point.at_upper, point.at_lower) > 0, multipliers, 0.0)
    upper = point.at_upper * ((point.at_lower == 0) | pushes_up)
    return point._replace(multipliers=multipliers, at_lower=point.at_lower * (1 - upper), at_upper=upper)


def is_for_upper(problem: Problem, multipliers: Array) -> Array:
    """Whether each has the sign of an upper limit's multiplier."""
    return multipliers <= 0 if problem.maximize else multipliers >= 0


def normals_at(problem: Problem, point: Stationary) -> Array:
    """The gradients of all the constraints but the bounds, as rows. An integer, which cannot move, has 0."""
    constraints, x = zip(problem.product_constraints, point.factors, strict=False), point.x
    slopes = [gradient_at(constraint.product, x, (t,))[None] for constraint, t in constraints]
    slopes += [gradient_at(limit.function, x, ())[None] for limit in problem.quadratic_constraints]
    normals = matrices.vstack([problem.A_ub, problem.A_eq, *slopes])
    return normals if problem.integrality is None else matrices.scaled(normals, columns=~integers_of(problem))


def gradient_at(f: Objective, x: Array, factors: tuple[Array, ...]) -> Array:
    """A product's factors must be the last of `factors`."""
    if isinstance(f, Product):
        return f.C.T @ (f.gamma / factors[-1])
    if isinstance(f, Quadratic):
        return (f.Q @ x + f.Q.T @ x) / 2 + f.q
    return f.C.T @ (f.D @ x + f.g) + f.D.T @ (f.C @ x + f.e) + f.linear


def values_at(problem: Problem, x: Array) -> Array:
    """c(x), without x itself."""
    functions: list[Objective] = [constraint.product for constraint in problem.product_constraints]
    functions += [limit.function for limit in problem.quadratic_constraints]
    curved = (objective_at(f, x).value[None] for f in functions)
    return namespace(x).concatenate([problem.A_ub @ x, problem.A_eq @ x, *curved])


def _binding(problem: Problem, x: Array, shift: Array, unit: Array) -> tuple[Array, Array]:
    """Which constraints are at their lower limit, and which at their upper, within the solver's accuracy."""
    xp, near, is_integer = namespace(x), LP_FEASIBILITY * unit + ROUNDING * abs(x), integers_of(problem)
    lower = [(x - problem.bounds[:, 0] <= near) | is_integer]
    upper = [(problem.bounds[:, 1] - x <= near) | is_integer]
    # An integer is exact, so a big M adds only the rounding of its row.
    blur = xp.where(is_integer, STRICT * abs(x), near + FEASIBILITY * abs(x - shift))
    slack = problem.b_ub - problem.A_ub @ x
    upper.append(slack <= abs(problem.A_ub) @ blur)
    lower.append(np.zeros(len(slack), dtype=bool))
    for side in lower, upper:
        side.append(np.ones(len(problem.b_eq), dtype=bool))
    for constraint in problem.product_constraints:
        product = constraint.product
        value = product.gamma @ np.log(np.where(product.gamma == 0, 1.0, _factors(product, x)))
        for side, limit in (lower, constraint.lb), (upper, constraint.ub):
            side.append(np.abs([value - np.log(limit)]) <= 2 * FEASIBILITY)
    for quadratic in problem.quadratic_constraints:
        value, gradient = objective_at(quadratic.function, x)
        room = np.abs(gradient) @ blur + ROUNDING * terms_at(quadratic.function, x)
        lower.append(np.array([value - quadratic.lb <= room]))
        upper.append(np.array([quadratic.ub - value <= room]))
    return xp.concatenate(lower), xp.concatenate(upper)


def _factors(product: Product, x: Array) -> Array:
    t = product.C @ x + product.d
    return namespace(x).where(t > ROUNDING * (abs(product.C) @ abs(x) + abs(product.d)), t, 0.0)
