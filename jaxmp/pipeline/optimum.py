"""The last work on a point: what it gains from rounding, and at an optimum its multipliers."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxmp.base.budget import Stop
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import PRUNING_SHARE
from jaxmp.lowering.scaling import scale
from jaxmp.pipeline.gate import points
from jaxmp.pipeline.gate.correction import corrected, without_excess
from jaxmp.pipeline.gate.verdict import Claim, Verdict, judge
from jaxmp.pipeline.marginals.conditions import Stationary, placeholder
from jaxmp.pipeline.marginals.multipliers import stationary
from jaxmp.pipeline.marginals.refinement import nearby_optima
from jaxmp.pipeline.state import SolveState
from jaxmp.problem import Problem, is_polyhedral
from jaxmp.problem.constraints import Excess
from jaxmp.problem.kinks import count_of_kinks, smoothed_at

_UNCOUNTED = (1 - PRUNING_SHARE) / 2  # of the allowed gap: a gain that is not worth moving the point for
_MOST_ROUNDS = 3  # of moving toward a local optimum, each from the best point of the one before


def with_gain(state: SolveState, claim: Claim) -> Claim:
    """The claim with what its point gains from the excess that rounding explains, or moved to lose that.

    A small excess can be worth much, as on a limit whose terms cancel, or between rows that are nearly
    parallel. On a polyhedron the multipliers tell without an LP.
    """
    problem, x, unit = state.problem, claim.x, _unit(state)
    beyond = points.excess(problem, x)
    if not points.is_exact(beyond):
        return claim
    if not (beyond.amount > 0).any():
        return claim._replace(gain=0.0, is_literal=True)
    size = 1.0 if problem.objective.is_logarithmic else abs(problem.objective.at(x).value)
    allowed = _UNCOUNTED * state.options.search_tol * max(size, claim.floor)
    if is_polyhedral(problem) and claim.reason is Reason.PROVEN:
        point = _stationary(state, x)
        if point.is_smooth and (gain := _worth(problem, point, beyond)) <= allowed:
            return claim._replace(gain=gain, point=point)
    x, gain, is_literal = without_excess(problem, x, unit, state.budget, allowed)
    if is_literal:
        return claim._replace(x=x + 0.0, gain=gain, is_literal=True)
    point = _stationary(state, x + 0.0)
    gain = max(gain, _worth(problem, point, points.excess(problem, x)))
    return claim._replace(x=x + 0.0, gain=gain, point=point)


def with_marginals(state: SolveState, verdict: Verdict) -> tuple[Verdict, Stationary]:
    """The multipliers, if they pass their test. To have some, an optimum may move to a point as good."""
    problem, claim = state.problem, state.claim
    if verdict.reason is not Reason.PROVEN or claim is None:  # at a zero factor there is no derivative
        return verdict, placeholder(problem)
    if count_of_kinks(problem):
        return _at_kinks(state, claim, verdict)
    is_known = claim.point is not None and np.array_equal(claim.point.x, verdict.x)
    with state.budget.overtime(), contextlib.suppress(Stop):
        point: Stationary = claim.point if is_known else _stationary(state, verdict.x)
        if point.is_smooth:
            return verdict, point
        best = verdict
        for _ in range(_MOST_ROUNDS):
            start = best
            for other, point in _moved(state, claim, start.x):
                if other.bound == -np.inf:  # this point contradicts the bound
                    return other, placeholder(problem)
                if other.reason is Reason.PROVEN and point.is_smooth:
                    return other, point
                best = min(best, other, key=lambda each: each.value)
            if best is start:
                break
    return verdict, placeholder(problem)


def _at_kinks(state: SolveState, claim: Claim, verdict: Verdict) -> tuple[Verdict, Stationary]:
    """By way of the problem without them. Only the point's multipliers, and their test, are filled in."""
    problem, n, nothing = state.problem, len(verdict.x), placeholder(state.problem)
    smooth, x = smoothed_at(problem, verdict.x)
    inner = SolveState(smooth, state.options, state.budget, claim=claim._replace(x=x, point=None))
    moved, point = with_marginals(inner, verdict._replace(x=x))
    if point.is_smooth and not np.array_equal(moved.x[:n], verdict.x):
        other = judge(
            problem,
            with_gain(state, claim._replace(reason=Reason.PROVEN, x=moved.x[:n], gain=None)),
            state.options.tol,
        )
        verdict, point = (other, point) if other.reason is Reason.PROVEN else (verdict, nothing)
    if not point.is_smooth:
        return verdict, nothing
    multipliers = np.delete(point.multipliers, np.s_[n : len(x)])[: len(nothing.multipliers)]
    return verdict, nothing._replace(multipliers=multipliers, is_smooth=point.is_smooth)


def _moved(state: SolveState, claim: Claim, x: np.ndarray) -> Iterator[tuple[Verdict, Stationary]]:
    """The verdicts on the same claim with feasible points near x, which may be a local optimum."""
    problem, unit = state.problem, _unit(state)
    for guess in nearby_optima(problem, x, unit, state.budget):
        point = corrected(problem, guess, unit, state.budget).x + 0.0
        moved = with_gain(state, claim._replace(reason=Reason.PROVEN, x=point, gain=None, point=None))
        if (verdict := judge(problem, moved, state.options.tol)).is_exact:
            yield verdict, moved.point or _stationary(state, verdict.x)


def _unit(state: SolveState) -> np.ndarray:
    """There is no attempt if the first stage's bound has sufficed."""
    scaling = state.attempts[-1].scaling if state.attempts else scale(state.problem, state.budget)[0]
    return scaling.unit_within(state.problem.bounds)


def _stationary(state: SolveState, x: np.ndarray) -> Stationary:
    attempt = state.attempts[-1] if state.attempts else None
    return stationary(state.problem, x, _unit(state), state.budget, attempt)


def _worth(problem: Problem, point: Stationary, beyond: Excess) -> float:
    """Each constraint's excess times its multiplier."""
    excess = points.excess_by_row(problem, beyond)
    return float(np.abs(point.multipliers[len(point.x) :]) @ excess) if point.is_smooth else 0.0
