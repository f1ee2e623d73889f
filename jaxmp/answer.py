"""From a search's outcome to a claim in the user's units, with the evidence that the gate asks for."""

import contextlib

import numpy as np

from jaxmp import matrices
from jaxmp.cases.job import Job, Outcome
from jaxmp.cases.rays import without_noise
from jaxmp.causes import Cause, Status
from jaxmp.effort import Effort, Stop
from jaxmp.formulation.scaling import Hints, Scaling, scale
from jaxmp.lp.region import Empty, Region
from jaxmp.problem import Problem, Product
from jaxmp.result import Result, blank
from jaxmp.tolerances import PRUNING_SHARE
from jaxmp.verification import points
from jaxmp.verification.correction import corrected
from jaxmp.verification.gate import ZERO_CAUSES, Claim, Verdict, judge
from jaxmp.verification.rays import Curve


def bare_claim(problem: Problem, scaling: Scaling, job: Job, outcome: Outcome) -> Claim:
    """The outcome's point and bound in the user's units. It costs no LP."""
    x = None if outcome.x is None else _user_point(problem, scaling, outcome.x)
    return Claim(outcome.cause, x, outcome.bound, job.floor)


def supported_claim(
    problem: Problem, scaling: Scaling, region: Region, job: Job, outcome: Outcome, hints: Hints | None
) -> Claim:
    """The claim with its point corrected and its evidence gathered, as far as the LPs and the clock allow."""
    claim, effort = bare_claim(problem, scaling, job, outcome), job.effort
    with contextlib.suppress(Stop):
        if claim.x is not None:
            claim = _with_corrected_point(problem, scaling, job, claim, outcome.value)
        if claim.cause is Cause.EMPTY:
            claim = _with_refutation(problem, region, claim, hints)
        elif claim.cause is Cause.ZERO_EVERYWHERE:
            claim = _with_dead_factor(problem, claim, effort, hints)
        elif claim.cause.status is Status.UNBOUNDED and claim.x is not None:
            claim = claim._replace(curve=_user_curve(problem, scaling, claim.x, outcome))
    return claim


def result_of(problem: Problem, verdict: Verdict, effort: Effort) -> Result:
    sign = -1 if problem.maximize else 1
    fun, bound = np.float64(sign * verdict.value + 0.0), np.float64(sign * verdict.bound + 0.0)
    known = {name: array for name, array in (("x", verdict.x), ("ray", verdict.ray)) if array is not None}
    if isinstance(problem.objective, Product):
        known |= {"log_fun": fun, "log_bound": bound}
        fun, bound = np.exp(fun), np.exp(bound)
    known |= {"fun": fun, "bound": bound, "gap": np.float64(verdict.gap), "stats": effort.stats()}
    return blank(len(problem.bounds), verdict.cause, verdict.details, **known)


def _user_point(problem: Problem, scaling: Scaling, z: np.ndarray) -> np.ndarray:
    return np.clip(scaling.to_user(z), *problem.bounds.T) + 0.0


def _with_corrected_point(problem: Problem, scaling: Scaling, job: Job, claim: Claim, value: float) -> Claim:
    f, zero = problem.objective, None
    if isinstance(f, Product) and claim.cause in ZERO_CAUSES:
        zero = _vanishing_factor(
            f, problem.maximize == (claim.cause is Cause.ZERO_EVERYWHERE), scaling, claim.x
        )
    allowed = (
        (1 - PRUNING_SHARE) / 2 * job.tol * (1.0 if isinstance(f, Product) else max(abs(value), job.floor))
    )
    x, remaining, is_hopeless = corrected(problem, claim.x, scaling.unit, job.effort, allowed, zero)
    return claim._replace(x=x + 0.0, correction=remaining, tolerated=is_hopeless)


def _vanishing_factor(f: Product, is_numerator: bool, scaling: Scaling, x: np.ndarray) -> int:
    """Of the factors with positive exponents, or with negative ones, the nearest to 0 at x."""
    t = points.sums(f.C, x, f.d)
    distances = np.where(t.value <= t.rounding, 0.0, t.value / (t.terms + abs(f.C) @ scaling.unit))
    return int(np.argmin(np.where(f.gamma > 0 if is_numerator else f.gamma < 0, distances, np.inf)))


def _with_refutation(problem: Problem, region: Region, claim: Claim, hints: Hints | None) -> Claim:
    """Multipliers that refute the user's rows, or else the finding that the rows are not the cause."""
    with contextlib.suppress(Empty):
        region.point()
        return claim._replace(by_products=True)
    scaling, as_given = scale(problem, region.effort, hints, tighten=False)
    try:
        as_given.point()
    except Empty as empty:
        return claim if empty.ray is None else claim._replace(multipliers=empty.ray * scaling.rows)
    return claim


def _with_dead_factor(problem: Problem, claim: Claim, effort: Effort, hints: Hints | None) -> Claim:
    """Multipliers that show a denominator to be zero on the whole polyhedron, if the rows alone do that."""
    f = problem.objective
    assert isinstance(f, Product)
    if problem.product_constraints or claim.x is None:
        return claim._replace(by_products=True)
    scaling, region = scale(problem, effort, hints, tighten=False)
    denominators = f.gamma > 0 if problem.maximize else f.gamma < 0
    for j in np.flatnonzero(denominators & points.zero_factors(f, claim.x)).tolist():
        with contextlib.suppress(Empty):
            z, _, duals = region.minimize(-matrices.row(f.C, j) * scaling.unit, prove=False)
            candidate = claim._replace(multipliers=duals * scaling.rows, factor=j) if z is not None else claim
            if judge(problem, candidate, 0.0).cause is Cause.ZERO_EVERYWHERE:
                return candidate
    return claim


def _user_curve(problem: Problem, scaling: Scaling, x: np.ndarray, outcome: Outcome) -> Curve | None:
    """The outcome's ray or curve in the user's units."""
    if outcome.ray is None:
        return None
    limit = x if outcome.limit is None else _user_point(problem, scaling, without_noise(outcome.limit))
    return Curve(limit, scaling.unit * outcome.ray, outcome.speed)
