"""The gate: the one place that turns a claim into `OPTIMAL`, `INFEASIBLE` or `UNBOUNDED`.

It works on the user's own data and units. A claim that does not pass becomes `NUMERICAL`, and loses its
bound if the data contradict it. The tests themselves are the array code in the other files here.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.labels import NO_CONFLICT
from jaxmp.base.statuses import Reason, Status, details_of
from jaxmp.pipeline.gate import criteria, points
from jaxmp.problem import (
    Problem,
    has_formulas,
    integer_bounds,
    integers_of,
    is_polyhedral,
    polyhedron_of,
    product_of,
)
from jaxmp.problem.objective import Value
from jaxmp.problem.rays import Curve

ZERO_REASONS = (Reason.ZERO_FACTOR, Reason.ZERO_EVERYWHERE)
_EMPTY_BY_SEARCH = {  # by whether there are integers, and whether there are nonlinear constraints
    (True, False): Reason.NO_INTEGER_POINT,
    (False, True): Reason.BEYOND_THE_LIMITS,
    (True, True): Reason.NO_INTEGER_POINT_WITHIN_THE_LIMITS,
}


class Claim(NamedTuple):
    """What a search believes, with its evidence. The bound is for minimising, and of ln for a product."""

    reason: Reason  # why the search ended
    x: Array = None
    bound: float = -np.inf
    floor: float = 1.0  # the s of a quadratic's gap
    resolution: float = 0.0  # the rounding of a huge quadratic's bounds, which excuses a gap at the value 0
    gain: float | None = None  # what x gains from exceeding limits by rounding, once that is worked out
    is_literal: bool = False  # but for that gain, x meets the data as they stand, and not just as they round
    point: Any = None  # the `Stationary` at x, if it has been needed already
    curve: Curve | None = None  # for RAY and CURVE
    multipliers: Array = None  # of the rows: they prove EMPTY, or that `factor` is never positive
    factor: int = -1
    by_search: bool = False  # the polyhedron has points, and the search has shown that none is feasible
    tolerated: bool = False  # no point is exactly feasible, so one within the tolerance has to do


class Verdict(NamedTuple):
    """What can be said. `x` is None unless it is feasible; it `is_exact` if it owes nothing to tolerances."""

    reason: Reason
    x: Array = None
    value: float = np.nan
    bound: float = -np.inf
    gap: float = np.inf
    is_exact: bool = False
    ray: Array = None
    details: tuple[float, ...] = details_of()
    conflict: Array = NO_CONFLICT


def judge(problem: Problem, claim: Claim, tol: float) -> Verdict:
    """The verdict on a claim."""
    point = _check_point(problem, claim)
    if claim.reason is Reason.PROVEN:  # only `_judge_gap` can confirm that
        claim = claim._replace(reason=Reason.STALLED)
    if claim.reason.status is Status.INFEASIBLE:
        return _judge_empty(problem, claim, point)
    if claim.reason.status is Status.UNBOUNDED:
        return _judge_unbounded(problem, claim, point)
    if claim.reason in ZERO_REASONS:
        return _judge_zero(problem, claim, point)
    return _judge_gap(problem, claim, point, tol)


def crossed_limits(problem: Problem) -> Verdict | None:
    """`INFEASIBLE` with the place, if a lower bound or limit is above its upper one."""
    overlaps = problem.bounds[:, 0] - problem.bounds[:, 1]
    if (overlaps > 0).any():
        i = int(np.argmax(overlaps > 0))
        return Verdict(Reason.CROSSED_BOUNDS, bound=np.inf, details=details_of(row=i, value=overlaps[i]))
    for i, constraint in enumerate(problem.nonlinear):
        if (overlap := constraint.overlap()) > 0:
            return Verdict(constraint.crossed, bound=np.inf, details=details_of(constraint=i, value=overlap))
    for i in np.flatnonzero(np.greater(*integer_bounds(problem))).tolist():
        return Verdict(Reason.NO_INTEGER, bound=np.inf, details=details_of(row=i))
    return None


def empty_by_search(problem: Problem) -> Reason:
    """Why no point is feasible, if the polyhedron has some."""
    return _EMPTY_BY_SEARCH[problem.integrality is not None, bool(problem.nonlinear) or has_formulas(problem)]


class _Point(NamedTuple):
    verdict: Verdict  # NUMERICAL, with the point and its value if it is feasible
    counts: bool  # whether it can support a definite status
    gradient: Array = None
    is_inside: bool = False  # whether it exceeds no limit at all


def _check_point(problem: Problem, claim: Claim) -> _Point:
    x = claim.x
    if x is None or not points.is_feasible(problem, x, beyond := points.excess(problem, x)):
        return _Point(Verdict(Reason.STALLED), False)
    sign, is_exact = problem.sign, bool(points.is_exact(beyond))
    value, gradient = problem.objective.at(x)
    verdict = Verdict(Reason.STALLED, x, sign * value, is_exact=is_exact)
    return _Point(verdict, is_exact or claim.tolerated, sign * gradient, not (beyond.amount > 0).any())


def _judge_gap(problem: Problem, claim: Claim, point: _Point, tol: float) -> Verdict:
    """The gap counts what x gains from exceeding a limit: the excess times that limit's multiplier."""
    verdict = point.verdict._replace(reason=claim.reason, bound=claim.bound)
    x, value = verdict.x, verdict.value
    if x is None or not np.isfinite(value):  # an infinite value is optimal only as a zero factor
        return verdict._replace(bound=np.fmin(claim.bound, value))
    gain = claim.gain or 0.0
    at_x = Value(np.float64(value), point.gradient)
    unit = criteria.gap_unit(problem, x, at_x, claim.floor, claim.resolution, tol)
    bound, gap = map(float, criteria.gap_of(at_x.value, gain, claim.bound, unit, verdict.is_exact, tol))
    is_gain_known = claim.gain is not None or claim.tolerated or is_polyhedral(problem) or point.is_inside
    is_proven = gap <= tol and point.counts and is_gain_known and claim.reason is not Reason.RUNNING
    return verdict._replace(reason=Reason.PROVEN if is_proven else claim.reason, bound=bound, gap=gap)


def _judge_empty(problem: Problem, claim: Claim, point: _Point) -> Verdict:
    """A feasible point refutes the claim. Rows alone need multipliers for it."""
    if point.verdict.is_exact:
        return point.verdict
    if claim.multipliers is None:
        if not claim.by_search or is_polyhedral(problem):
            return point.verdict
        return Verdict(empty_by_search(problem), bound=np.inf)
    if not criteria.is_refuted(polyhedron_of(problem), claim.multipliers):
        return point.verdict
    reason, conflict = criteria.conflict_of(problem, criteria.pulls_of(problem, claim.multipliers))
    return Verdict(Reason(int(reason)), bound=np.inf, conflict=conflict)


def _judge_unbounded(problem: Problem, claim: Claim, point: _Point) -> Verdict:
    x, curve = claim.x, claim.curve
    undecided = point.verdict._replace(reason=Reason.UNDECIDED_AT_INFINITY)
    if not point.counts or curve is None or not points.escapes(problem, x, curve):
        return undecided
    if claim.reason is Reason.CURVE:
        is_inside = points.is_in_polyhedron(problem, curve.limit)
        is_inside &= (curve.limit == x)[integers_of(problem)].all()
        return point.verdict._replace(reason=Reason.CURVE) if is_inside else undecided
    if not all(constraint.holds_all_along(x, curve.ray) for constraint in problem.nonlinear):
        return undecided
    length = 1.0 if curve.ray[integers_of(problem)].any() else np.abs(curve.ray).max()
    return point.verdict._replace(reason=Reason.RAY, ray=curve.ray / length + 0.0)


def _judge_zero(problem: Problem, claim: Claim, point: _Point) -> Verdict:
    """A numerator that is zero at x, or a denominator that is zero at every feasible point."""
    if not (point.counts and problem.objective.is_logarithmic):
        return point.verdict
    f, x = product_of(problem), claim.x
    on_top, below = criteria.zeros_at(problem, x)
    if claim.reason is Reason.ZERO_FACTOR:
        is_proven, value = on_top, -np.inf
    elif claim.multipliers is None:
        is_proven, value = below and claim.by_search and not is_polyhedral(problem), np.inf
    else:
        c, d = matrices.row(f.C, claim.factor), f.d[claim.factor]
        is_dead = criteria.is_never_positive(polyhedron_of(problem), c, d, claim.multipliers, x)
        is_proven, value = is_dead and problem.sign * f.gamma[claim.factor] < 0, np.inf
    if not is_proven or (on_top and below):
        return point.verdict
    return point.verdict._replace(reason=claim.reason, value=value, bound=value, gap=0.0)
