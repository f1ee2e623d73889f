"""Moving a point that is feasible only within the tolerance until it is feasible but for rounding.

Each step is the shortest that meets the linearised limits. It is found by an LP that is magnified until
the largest excess is 1, so the LP's own tolerance no longer matters.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import dense
from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import EPS, LP_FEASIBILITY, STRICT, TINY
from jaxmp.lp.highs import LinearProgram, State
from jaxmp.pipeline.gate import criteria, points
from jaxmp.problem import Problem, domains, in_blocks, integers_of, is_polyhedral, polyhedron_of, product_of
from jaxmp.problem.constraints import Excess, Linearised

_MOST_STEPS = 40  # where two limits touch, each step only halves the distance
_SHARE_LEFT = 0.6  # of the excess that rounding explains: a step may leave this, and rounding x adds the rest
_OUT_OF_REACH = 1e9  # times the excess: a limit further away does not stop the step
_LONGEST_SUM = 100  # roundings of x that an excess is taken to be worth, where no step removes it
_SHARES = 0.25 ** np.arange(10)  # of a step that overshoots, as one does near a double root
_LEAST_PRICE = 1e-3  # of the gradient's largest entry: what moving any variable costs
_VERTEX_ROUNDINGS = 1e4  # what a long run of simplex updates can leave in a row, in roundings of that row
_MOST_REFINED = 200  # active rows; past this a sparse LP is cheaper than a dense solve
_FIRM = 1e-4  # of the largest singular value: a weaker direction would magnify the step


class Corrected(NamedTuple):
    x: np.ndarray
    is_hopeless: bool = False  # whether the rows are proven to have no exact solution


class Settled(NamedTuple):
    x: np.ndarray
    gain: float  # what the excess that is left is worth
    is_literal: bool  # whether a step was found that removes it all. If not, the gain is an estimate


def corrected(
    problem: Problem, x: np.ndarray, units: np.ndarray, budget: Budget, zero: int | None = None
) -> Corrected:
    """x moved onto the limits that it exceeds, and onto the zero of the objective's factor `zero`.

    Variables move in proportion to `units`. If it cannot be done, x comes back as it is.
    """
    start, beyond, units = x, points.excess(problem, x), units * ~integers_of(problem)
    if zero is None and not problem.nonlinear and not points.is_exact(beyond):
        refined = _refined_vertex(problem, x, units, beyond)
        if points.is_exact(after := points.excess(problem, refined)):
            x, beyond = refined, after
    for _ in range(_MOST_STEPS):
        if points.is_exact(beyond) and (zero is None or product_of(problem).zero_factors(x)[zero]):
            return Corrected(x)
        step, ray = _shortest_step(problem, x, units, budget, _SHARE_LEFT, zero)
        if step is None:
            is_hopeless = ray is not None and bool(criteria.is_refuted(polyhedron_of(problem), ray))
            return Corrected(start, is_hopeless=is_hopeless)
        if np.array_equal(x, x := _after(problem, x, step)):
            return Corrected(start)
        beyond = points.excess(problem, x)
    return Corrected(start)


def without_excess(
    problem: Problem,
    x: np.ndarray,
    units: np.ndarray,
    budget: Budget,
    allowed: float,
    zero: int | None = None,
) -> Settled:
    """x moved until the excess that rounding explains is gone too, or is worth no more than `allowed`.

    The objective's factor `zero` is held at 0 meanwhile.
    """
    units, sign = units * ~integers_of(problem), problem.sign
    for _ in range(_MOST_STEPS):
        beyond, gradient = points.excess(problem, x), sign * problem.objective.at(x).gradient
        if not (beyond.amount > 0).any():
            return Settled(x, 0.0, True)
        step, _ = _shortest_step(problem, x, units, budget, 0.0, zero)
        if step is None:
            break
        moved, is_literal = _after(problem, x, step), not _has_rigid_excess(problem, x, units)
        if abs(gradient @ step) <= allowed or (np.abs(step) <= STRICT * np.abs(x)).all():
            if points.is_exact(points.excess(problem, moved)):
                x, step = moved, step - (moved - x)
            return Settled(x, float(np.fmax(0.0, gradient @ step)), is_literal)
        shorter = (_after(problem, x, share * step) for share in _SHARES)
        if (nearer := next((each for each in shorter if _is_nearer(problem, each, beyond)), None)) is None:
            if is_polyhedral(problem):  # the step is right, but float64 cannot take it
                return Settled(x, float(np.fmax(0.0, gradient @ step)), is_literal)
            break  # limits touch here, and their data have rounded apart
        x = nearer
    terms = np.where(points.is_free(problem, x), np.abs(gradient * x), 0.0)
    return Settled(x, float(_LONGEST_SUM * EPS * terms.sum()), False)  # what rounding x is worth


def _is_nearer(problem: Problem, x: np.ndarray, before: Excess) -> bool:
    """Whether x exceeds the limits by less in all, with each excess measured by its own rounding."""
    after, scales = points.excess(problem, x), before.rounding + TINY
    totals = (np.sum(np.fmax(each.amount / scales, 0)) for each in (after, before))
    return bool(points.is_exact(after)) and next(totals) < next(totals)


def _has_rigid_excess(problem: Problem, x: np.ndarray, units: np.ndarray) -> bool:
    """Whether x exceeds a limit that no step changes, as one on integers alone."""
    parts = _linearised(problem, x, None)
    return any(((part.excess > 0) & (abs(part.normals) @ units == 0)).any() for part in parts)


def _refined_vertex(problem: Problem, x: np.ndarray, units: np.ndarray, beyond: Excess) -> np.ndarray:
    """x after a step of iterative refinement, if it is an LP's vertex that is only some roundings off."""
    active = np.flatnonzero(beyond.amount > -_VERTEX_ROUNDINGS * beyond.rounding)
    free = np.flatnonzero(points.is_free(problem, x))
    is_vertex = 0 < len(free) <= len(active) <= _MOST_REFINED
    if not is_vertex or not (beyond.amount <= _VERTEX_ROUNDINGS * beyond.rounding).all():
        return x
    polyhedron = polyhedron_of(problem)
    A = dense(polyhedron.A[active][:, free]) * units[free]
    residuals = accurate.affine(polyhedron.A[active], x, -polyhedron.row_upper[active])
    sizes = matrices.power_of_two(matrices.row_maxima(A))
    step = np.zeros(len(x))
    step[free] = -units[free] * np.linalg.lstsq(A / sizes[:, None], residuals / sizes, rcond=_FIRM)[0]
    return _after(problem, x, step)


def _after(problem: Problem, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """x + step within the bounds. An entry that the step cancels becomes exactly 0."""
    moved = x + step
    return np.clip(np.where(np.abs(moved) <= LP_FEASIBILITY * np.abs(x), 0.0, moved), *problem.bounds.T)


def _shortest_step(
    problem: Problem, x: np.ndarray, units: np.ndarray, budget: Budget, share_left: float, zero: int | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The step, or else None and, if the LP has a dual ray, its multipliers of the user's rows."""
    parts = list(_linearised(problem, x, zero))
    normals = matrices.scaled(matrices.vstack([part.normals for part in parts]), columns=units)
    slopes = matrices.row_maxima(normals)
    excess, rounding = np.concatenate([(part.excess, part.rounding) for part in parts], axis=1)
    factors = 1 / matrices.power_of_two(slopes)
    room = (np.where(slopes > 0, share_left, 1.0) * rounding - excess) * factors  # no step changes some rows
    size = -room.min(initial=0)
    if not 0 < size < np.inf:
        return None, None
    near = np.flatnonzero(room < _OUT_OF_REACH * size)
    normals = matrices.scaled(normals[near], rows=factors[near])

    # The step is the difference of two nonnegative parts, each priced by what it does to the objective.
    distances = np.concatenate([problem.bounds[:, 1] - x, x - problem.bounds[:, 0]])
    lengths = np.tile(units, 2) * size
    upper = np.where(lengths > 0, distances / lengths, 0.0)
    prices = np.nan_to_num(np.abs(problem.objective.at(x).gradient * units), posinf=0)
    prices = np.tile(prices / (prices.max() or 1.0) + _LEAST_PRICE, 2)
    row_ends = np.full(len(near), -np.inf), room[near] / size
    ends = np.zeros(len(upper)), np.where(upper < _OUT_OF_REACH, upper, np.inf)
    program = LinearProgram(matrices.hstack([normals, -normals]), *row_ends, *ends, budget)
    state, moves, multipliers = program.solve(prices)
    if state is State.SOLVED:
        forward, backward = np.split(moves * lengths, 2)
        return forward - backward, None
    if state is not State.INFEASIBLE:
        return None, None
    ray = np.zeros(len(room))
    ray[near] = multipliers * factors[near]
    on_ub, above, below = np.split(ray, np.cumsum([len(part.excess) for part in parts[:3]]))[:3]
    return None, np.concatenate([on_ub, above - below])


def _linearised(problem: Problem, x: np.ndarray, zero: int | None) -> list[Linearised]:
    """A_ub's rows, A_eq's from above and from below, and then the other constraints' limits."""
    ub, eq = accurate.sums(problem.A_ub, x, -problem.b_ub), accurate.sums(problem.A_eq, x, -problem.b_eq)
    parts = [
        Linearised(problem.A_ub, ub.value, ub.rounding),
        Linearised(problem.A_eq, eq.value, eq.rounding),
        Linearised(-problem.A_eq, -eq.value, eq.rounding),
    ]
    if zero is not None:
        f = product_of(problem)
        t = accurate.sums(f.C[[zero]], x, f.d[[zero]])
        parts.append(Linearised(f.C[[zero]], t.value, t.rounding))
    parts += [rows for *_, block in in_blocks(problem) for rows in block.linearised(x)]
    return parts + domains.linearised(problem, x)
