"""The optimality conditions at a solution, and the test of its multipliers against them. This is array code.

The constraints are numbered as the entries of c(x) = (x, A_ub x, A_eq x, ln of each constrained product, each
constrained quadratic). With f the objective (ln of it for a `Product`), the multipliers λ satisfy
∇f + ∇cᵀλ = 0. An integer variable counts as held by a constraint that no data move.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import FEASIBILITY, NOISE, ROUNDING, STRICT
from jaxmp.lowering.objective import gradient_change, gradient_rounding, normal_at, objective_at, terms_at
from jaxmp.problem import Objective, Problem, Product, Quadratic, constraint_counts, integers_of

# Of a variable's unit: how near an iteration that has come to rest is to the point that it tends to.
_AT_REST = 1e-10
# Of a factor whose terms cancel: if rounding excused more, any multipliers would pass their test.
_MOST_DOUBT = 1e-3


class Stationary(NamedTuple):
    """A solution as its derivatives need it. Where there is none, every entry is a harmless number."""

    x: Array
    multipliers: Array
    at_lower: Array  # 1 for a constraint that binds at its lower limit, else 0
    at_upper: Array  # likewise; an equality counts as one or the other
    factors: tuple[Array, ...]  # Cx + d for each of `products`, with 1 in place of 0
    is_smooth: Array  # 1 if the multipliers have passed their test, so that the derivatives exist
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


def without_multipliers(problem: Problem, x: Array, unit: Array, accuracy: float = ROUNDING) -> Stationary:
    """The point with the constraints that bind, to that relative `accuracy`. Some bind on both sides."""
    xp = namespace(x)
    factors = tuple(
        xp.where(t > 0, t, 1.0) for t in (accurate.affine(f.C, x, f.d) for f in products(problem))
    )
    point = Stationary(x, None, None, None, factors, np.float64(0), unit)
    at_lower, at_upper = _binding(problem, point, accuracy)
    return point._replace(at_lower=1.0 * at_lower, at_upper=1.0 * at_upper)


def with_multipliers(problem: Problem, point: Stationary, on_rows: Array) -> Stationary:
    """The point with these multipliers for all but the bounds, which take up what is left, and their test.

    A multiplier counts only if the limit that its sign stands for binds. Those that count must balance the
    gradient in every variable, as closely as the terms in that variable's own sum are known.
    """
    xp, n = namespace(point.x), len(point.x)

    def if_binding(multipliers: Array, span: slice) -> Array:
        binds = xp.where(is_for_upper(problem, multipliers), point.at_upper[span], point.at_lower[span])
        return xp.where(binds > 0, multipliers, 0.0)

    on_rows, normals = if_binding(on_rows, slice(n, None)), normals_at(problem, point)
    force = gradient_at(problem.objective, point.x, point.factors) + on_rows @ normals
    on_bounds = if_binding(-force, slice(n))
    is_balanced = xp.all(xp.abs(force + on_bounds) <= _allowed_imbalance(problem, point, on_rows, normals))
    multipliers = xp.concatenate([on_bounds, on_rows])
    upper = point.at_upper * ((point.at_lower == 0) | is_for_upper(problem, multipliers))
    return point._replace(
        multipliers=multipliers,
        at_lower=point.at_lower * (1 - upper),
        at_upper=upper,
        is_smooth=xp.where(is_balanced, 1.0, 0.0),
    )


def is_for_upper(problem: Problem, multipliers: Array) -> Array:
    """Whether each has the sign of an upper limit's multiplier."""
    return multipliers <= 0 if problem.maximize else multipliers >= 0


def normals_at(problem: Problem, point: Stationary) -> Array:
    """The gradients of all the constraints but the bounds, as rows. An integer, which cannot move, has 0."""
    constraints, x = zip(problem.product_constraints, point.factors, strict=False), point.x
    slopes = [gradient_at(constraint.product, x, (t,))[None] for constraint, t in constraints]
    slopes += [normal_at(limit.function, x)[None] for limit in problem.quadratic_constraints]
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


def limits_of(problem: Problem) -> tuple[Array, Array]:
    """The lower and the upper limits of c(x), with x itself."""
    xp, ends = namespace(problem.bounds), []
    for side, name, rows in (0, "lb", xp.full(len(problem.b_ub), -xp.inf)), (1, "ub", problem.b_ub):
        curved = [xp.log(xp.maximum(getattr(each, name), 0.0)) for each in problem.product_constraints]
        curved += [getattr(each, name) for each in problem.quadratic_constraints]
        ends.append(
            xp.concatenate([problem.bounds[:, side], rows, problem.b_eq, *(end[None] for end in curved)])
        )
    return ends[0], ends[1]


def _binding(problem: Problem, point: Stationary, accuracy: float) -> tuple[Array, Array]:
    """Which constraints are at their lower limit, and which at their upper.

    A product that is 0 has no logarithm to price, so it counts as at neither.
    """
    x, is_integer = point.x, integers_of(problem)
    xp = namespace(x)
    # An integer is exact, so a big M adds only the rounding of its row.
    blur = xp.where(is_integer, STRICT * abs(x), accuracy * (abs(x) + point.unit))
    rooms = [xp.where(is_integer, xp.inf, blur), abs(problem.A_ub) @ blur, xp.full(len(problem.b_eq), xp.inf)]
    for constraint, t in zip(problem.product_constraints, point.factors, strict=False):
        f = constraint.product
        shares = np.minimum((abs(f.C) @ blur + accuracy * abs(f.d)) / t, _MOST_DOUBT)
        rooms.append([abs(f.gamma) @ (shares + STRICT * abs(np.log(t)))])
    for limit in problem.quadratic_constraints:
        slopes, terms = gradient_at(limit.function, x, ()), terms_at(limit.function, x)
        rooms.append([abs(slopes) @ blur + STRICT * terms])
    room, values = xp.concatenate(rooms), xp.concatenate([x, values_at(problem, x)])
    lower, upper = limits_of(problem)
    return values - lower <= room, upper - values <= room


def _allowed_imbalance(problem: Problem, point: Stationary, on_rows: Array, normals: Array) -> Array:
    """For each variable, how well the terms of ∇f + ∇cᵀλ are known."""
    xp, n = namespace(point.x), len(point.x)
    allowed = _gradient_error(problem.objective, point, point.factors) + ROUNDING * abs(on_rows) @ abs(
        normals
    )
    curved = [
        (each.product, (t,)) for each, t in zip(problem.product_constraints, point.factors, strict=False)
    ]
    functions = [*curved, *((each.function, ()) for each in problem.quadratic_constraints)]
    for i, (f, factors) in enumerate(functions, len(on_rows) - len(functions)):
        if on_rows[i]:
            allowed = allowed + abs(on_rows[i]) * _gradient_error(f, point, factors)
    # The variables off their bounds decide the multipliers together, so the noise of one reaches the others.
    is_free = point.at_lower[:n] + point.at_upper[:n] == 0
    sizes = abs(gradient_at(problem.objective, point.x, point.factors)) + abs(on_rows) @ abs(normals)
    noise = NOISE * xp.max(xp.where(is_free, sizes * point.unit, 0.0))
    return allowed + noise / xp.where(point.unit > 0, point.unit, 1.0)


def _gradient_error(f: Objective, point: Stationary, factors: tuple[Array, ...]) -> Array:
    """How far each entry of the gradient may be from that at the exact optimum.

    A constant entry has only its rounding, so a large cost does not hide the error of a small one.
    """
    x, xp = point.x, namespace(point.x)
    if isinstance(f, Product):
        t, magnitudes = factors[-1], abs(f.C)
        shares = FEASIBILITY + xp.minimum(STRICT * (magnitudes @ abs(x) + abs(f.d)) / t, _MOST_DOUBT)
        return (abs(f.gamma) / t * shares) @ magnitudes

    gradient, over_a_unit = abs(gradient_at(f, x, ())), gradient_change(f, point.unit)
    rounding = ROUNDING * gradient + gradient_rounding(f, x)
    return rounding + _AT_REST * over_a_unit + FEASIBILITY * xp.minimum(gradient, over_a_unit)
