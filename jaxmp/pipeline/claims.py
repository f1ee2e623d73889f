"""From a search's outcome to a claim in the user's units, with the evidence that the gate asks for."""

import contextlib

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import without_noise
from jaxmp.base.budget import Budget, Stop
from jaxmp.base.statuses import Reason, Status
from jaxmp.lowering.scaling import Hints, Scaling, scale
from jaxmp.lp.region import Empty, Region
from jaxmp.pipeline.cases.restricted import integer_ray
from jaxmp.pipeline.gate.correction import corrected, without_excess
from jaxmp.pipeline.gate.verdict import ZERO_REASONS, Claim, judge
from jaxmp.pipeline.optimum import with_gain
from jaxmp.pipeline.state import Attempt, Outcome, SolveState
from jaxmp.problem import Problem, Product, integers_of, is_polyhedral, product_of
from jaxmp.problem.rays import Curve


def bare_claim(problem: Problem, attempt: Attempt, outcome: Outcome) -> Claim:
    """The outcome's point and bound in the user's units. It costs no LP."""
    x = None if outcome.x is None else _user_point(problem, attempt.scaling, outcome.x)
    return Claim(outcome.reason, x, outcome.bound, attempt.findings.floor)


def spare_points(state: SolveState) -> list[np.ndarray]:
    """The user's x0 and the current attempt's incumbents, in case its best point cannot be made feasible."""
    found = [] if state.x0 is None else [np.clip(state.x0, *state.problem.bounds.T)]
    for attempt in state.attempts[-1:]:
        found += [_user_point(state.problem, attempt.scaling, z) for z in attempt.findings.trail.points()]
    return found


def with_evidence(state: SolveState, claim: Claim, outcome: Outcome) -> Claim:
    """The claim with its point corrected and its evidence gathered, as far as the LPs and the clock allow."""
    problem, attempt = state.problem, state.attempts[-1]
    with state.budget.overtime(), contextlib.suppress(Stop):
        if claim.x is not None:
            claim = _with_corrected_point(state, claim)
            if claim.reason not in ZERO_REASONS and claim.reason.status is not Status.UNBOUNDED:
                claim = with_gain(state, claim)
        if claim.reason is Reason.EMPTY:
            claim = _with_refutation(problem, attempt.region, claim, attempt.hints)
        elif claim.reason is Reason.ZERO_EVERYWHERE:
            claim = _with_dead_factor(problem, claim, state.budget, attempt.hints)
        elif claim.reason.status is Status.UNBOUNDED and claim.x is not None:
            claim = claim._replace(curve=_user_curve(problem, attempt.scaling, claim.x, outcome))
    return claim


def _user_point(problem: Problem, scaling: Scaling, z: np.ndarray) -> np.ndarray:
    return np.clip(scaling.to_user(z), *problem.bounds.T) + 0.0


def _with_corrected_point(state: SolveState, claim: Claim) -> Claim:
    problem, scaling = state.problem, state.attempts[-1].scaling
    zero = None
    if claim.reason in ZERO_REASONS:
        is_numerator = problem.maximize == (claim.reason is Reason.ZERO_EVERYWHERE)
        zero = _vanishing_factor(product_of(problem), is_numerator, scaling, claim.x)
    x, is_hopeless = corrected(problem, claim.x, scaling.unit, state.budget, zero)
    if claim.reason is Reason.ZERO_FACTOR:  # the zero must not be what x gains from the rounding of a limit
        settled = without_excess(problem, x, scaling.unit, state.budget, 0.0, zero)
        x = (settled if settled.is_literal else without_excess(problem, x, scaling.unit, state.budget, 0.0)).x
    return claim._replace(x=x + 0.0, tolerated=is_hopeless)


def _vanishing_factor(f: Product, is_numerator: bool, scaling: Scaling, x: np.ndarray) -> int:
    """Of the factors with positive exponents, or with negative ones, the nearest to 0 at x."""
    t = accurate.sums(f.C, x, f.d)
    distances = np.where(t.value <= t.rounding, 0.0, t.value / (t.terms + abs(f.C) @ scaling.unit))
    return int(np.argmin(np.where(f.gamma > 0 if is_numerator else f.gamma < 0, distances, np.inf)))


def _with_refutation(problem: Problem, region: Region, claim: Claim, hints: Hints | None) -> Claim:
    """Multipliers that refute the user's rows, or else the finding that the rows are not the cause."""
    with contextlib.suppress(Empty):
        region.point()
        return claim._replace(by_search=True)
    scaling, as_given = scale(problem, region.budget, hints, tighten=False)
    try:
        as_given.point()
    except Empty as empty:
        return claim if empty.ray is None else claim._replace(multipliers=empty.ray * scaling.rows)
    return claim._replace(by_search=problem.integrality is not None)  # rounding the bounds has emptied it


def _with_dead_factor(problem: Problem, claim: Claim, budget: Budget, hints: Hints | None) -> Claim:
    """Multipliers that show a denominator to be zero on the whole polyhedron, if the rows alone do that."""
    f = product_of(problem)
    if not is_polyhedral(problem) or claim.x is None:
        return claim._replace(by_search=True)
    scaling, region = scale(problem, budget, hints, tighten=False)
    denominators = f.gamma > 0 if problem.maximize else f.gamma < 0
    for j in np.flatnonzero(denominators & f.zero_factors(claim.x)).tolist():
        with contextlib.suppress(Empty):
            z, _, duals = region.minimize(-matrices.row(f.C, j) * scaling.unit, prove=False)
            candidate = claim._replace(multipliers=duals * scaling.rows, factor=j) if z is not None else claim
            if judge(problem, candidate, 0.0).reason is Reason.ZERO_EVERYWHERE:
                return candidate
    return claim


def _user_curve(problem: Problem, scaling: Scaling, x: np.ndarray, outcome: Outcome) -> Curve | None:
    """The outcome's ray or curve in the user's units."""
    if outcome.ray is None:
        return None
    limit = x if outcome.limit is None else _user_point(problem, scaling, without_noise(outcome.limit))
    return Curve(limit, integer_ray(scaling.unit * outcome.ray, integers_of(problem)), outcome.speed)
