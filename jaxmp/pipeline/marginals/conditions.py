"""The optimality conditions at a solution, and the test of its multipliers against them. This is array code.

The constraints are numbered as the entries of c(x) = (x, A_ub x, A_eq x, each nonlinear function). With f the
objective, and with a `Product` in logarithms, the multipliers λ satisfy
∇f + ∇cᵀλ = 0. An integer variable counts as held by a constraint that no data move.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import NOISE, ROUNDING, STRICT
from jaxmp.problem import Objective, Problem, constraint_counts, in_blocks, integers_of
from jaxmp.problem.blocks import Block


class Stationary(NamedTuple):
    """A solution as its derivatives need it. Where there is none, every entry is a harmless number."""

    x: Array
    multipliers: Array
    at_lower: Array  # 1 for a constraint that binds at its lower limit, else 0
    at_upper: Array  # likewise; an equality counts as one or the other
    factors: tuple[Array, ...]  # those of each of the `functions`
    is_smooth: Array  # 1 if the multipliers have passed their test, so that the derivatives exist
    unit: Array  # the solver's for each variable, in which ranks are decided


def functions(problem: Problem) -> list[Objective]:
    """Those of the nonlinear constraints, and then the objective."""
    return [*(constraint.function for constraint in problem.nonlinear), problem.objective]


def placeholder(problem: Problem) -> Stationary:
    n = len(problem.bounds)
    zeros = np.zeros(n + sum(constraint_counts(problem)))
    ones = tuple(f.no_factors() for f in functions(problem))
    return Stationary(np.zeros(n), zeros, zeros, zeros, ones, np.float64(0), np.ones(n))


def without_multipliers(problem: Problem, x: Array, unit: Array, accuracy: float = ROUNDING) -> Stationary:
    """The point with the constraints that bind, to that relative `accuracy`. Some bind on both sides."""
    factors = tuple(f.factors(x) for f in functions(problem))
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
    force = gradient_at(problem, point) + on_rows @ normals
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


def with_known_multipliers(problem: Problem, x: Array, unit: Array, multipliers: Array) -> Stationary:
    """For multipliers that have passed their test. A limit without one binds only if x is right on it."""
    point = without_multipliers(problem, x, unit, STRICT)
    is_priced, is_upper = multipliers != 0, is_for_upper(problem, multipliers)
    at_upper = namespace(x).where(is_priced, is_upper, point.at_upper > 0)
    at_lower = ~at_upper & (is_priced | (point.at_lower > 0))
    return Stationary(x, multipliers, 1.0 * at_lower, 1.0 * at_upper, point.factors, np.float64(1), unit)


def is_for_upper(problem: Problem, multipliers: Array) -> Array:
    """Whether each has the sign of an upper limit's multiplier."""
    return multipliers <= 0 if problem.maximize else multipliers >= 0


def normals_at(problem: Problem, point: Stationary) -> Array:
    """The gradients of all the constraints but the bounds, as rows. An integer, which cannot move, has 0."""
    slopes = [block.normals(point.x, t) for _, block, t in curved_at(problem, point)]
    normals = matrices.vstack([problem.A_ub, problem.A_eq, *slopes])
    return normals if problem.integrality is None else matrices.scaled(normals, columns=~integers_of(problem))


def gradient_at(problem: Problem, point: Stationary) -> Array:
    return problem.objective.gradient(point.x, point.factors[-1])


def values_at(problem: Problem, x: Array) -> Array:
    """c(x), without x itself."""
    curved = (block.values(x) for *_, block in in_blocks(problem, x))
    return namespace(x).concatenate([problem.A_ub @ x, problem.A_eq @ x, *curved])


def limits_of(problem: Problem) -> tuple[Array, Array]:
    """The lower and the upper limits of c(x), with x itself."""
    xp, ends = namespace(problem.bounds), [constraint.ends() for constraint in problem.nonlinear]
    lower = [
        problem.bounds[:, 0],
        xp.full(len(problem.b_ub), -xp.inf),
        problem.b_eq,
        *(end for end, _ in ends),
    ]
    upper = [problem.bounds[:, 1], problem.b_ub, problem.b_eq, *(end for _, end in ends)]
    return xp.hstack(lower), xp.hstack(upper)


def curved_at(problem: Problem, point: Stationary) -> list[tuple[slice, Block, Array]]:
    """Each block of nonlinear constraints, with its places among the rows, from the end, and its factors."""
    blocks = in_blocks(problem, point.x)
    count = blocks[-1].rows.stop if blocks else 0
    return [
        (slice(rows.start - count, rows.stop - count or None), block, point.factors[i])
        for i, rows, block in blocks
        if rows.stop > rows.start
    ]


def _binding(problem: Problem, point: Stationary, accuracy: float) -> tuple[Array, Array]:
    """Which constraints are at their lower limit, and which at their upper.

    A product that is 0 has no logarithm to price, so it counts as at neither.
    """
    x, is_integer = point.x, integers_of(problem)
    xp = namespace(x)
    # An integer is exact, so a big M adds only the rounding of its row.
    blur = xp.where(is_integer, STRICT * abs(x), accuracy * (abs(x) + point.unit))
    rooms = [xp.where(is_integer, xp.inf, blur), abs(problem.A_ub) @ blur, xp.full(len(problem.b_eq), xp.inf)]
    rooms += [block.value_errors(x, t, blur, accuracy) for _, block, t in curved_at(problem, point)]
    room, values = xp.concatenate(rooms), xp.concatenate([x, values_at(problem, x)])
    lower, upper = limits_of(problem)
    return (values - lower <= room) & xp.isfinite(lower), (upper - values <= room) & xp.isfinite(upper)


def _allowed_imbalance(problem: Problem, point: Stationary, on_rows: Array, normals: Array) -> Array:
    """For each variable, how well the terms of ∇f + ∇cᵀλ are known."""
    xp, x, n = namespace(point.x), point.x, len(point.x)
    allowed = problem.objective.gradient_error(x, point.factors[-1], point.unit)
    allowed += ROUNDING * abs(on_rows) @ abs(normals)
    for span, block, factors in curved_at(problem, point):
        allowed += block.gradient_errors(on_rows[span], x, factors, point.unit)
    # The variables off their bounds decide the multipliers together, so the noise of one reaches the others.
    is_free = point.at_lower[:n] + point.at_upper[:n] == 0
    sizes = abs(gradient_at(problem, point)) + abs(on_rows) @ abs(normals)
    noise = NOISE * xp.max(xp.where(is_free, sizes * point.unit, 0.0))
    return allowed + noise / xp.where(point.unit > 0, point.unit, 1.0)
