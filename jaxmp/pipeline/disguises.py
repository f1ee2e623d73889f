"""The answer to a problem with formulas, from that to the products or quadratics that they are."""

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.labels import NO_CONFLICT
from jaxmp.base.statuses import Reason, Status, details_of
from jaxmp.base.tolerances import EPS, FEASIBILITY
from jaxmp.lowering.formulas.recognition import Recognised
from jaxmp.lowering.scaling import scale
from jaxmp.pipeline.gate import points
from jaxmp.pipeline.gate.correction import corrected
from jaxmp.pipeline.gate.verdict import ZERO_REASONS, Verdict
from jaxmp.problem import Problem, constraint_counts, is_polyhedral
from jaxmp.result import Result


def translated(problem: Problem, known: Recognised, result: Result, tol: float, budget: Budget) -> Verdict:
    """It is definite only if the formulas as they were written agree on the point and on its value.

    Only a way to infinity rests on the classes alone.
    """
    reason, x = Reason(int(result._cause)), result.x if np.isfinite(result.x).all() else None
    if reason.status is Status.INFEASIBLE:
        is_the_same = (
            constraint_counts(known.problem)[:2] == constraint_counts(problem)[:2] and result._conflict[0]
        )
        if is_the_same or (
            not problem.nonlinear and constraint_counts(known.problem) == constraint_counts(problem)
        ):
            return Verdict(reason, bound=np.inf, details=tuple(result._details), conflict=result._conflict)
        reason = (
            Reason.NO_INTEGER_POINT_WITHIN_THE_LIMITS if problem.integrality else Reason.BEYOND_THE_LIMITS
        )
        return Verdict(reason, bound=np.inf, details=details_of(), conflict=NO_CONFLICT)
    value, bound, size = _in_the_users_terms(problem, known, result)
    verdict = Verdict(reason, x, value, bound, float(result.gap), details=tuple(result._details))
    if reason.status is Status.UNBOUNDED or (reason in ZERO_REASONS and problem.objective.is_logarithmic):
        return verdict._replace(ray=result.ray)
    if (
        x is not None
        and not points.is_feasible(problem, x, points.excess(problem, x))
        and reason is not Reason.RUNNING
    ):
        x = corrected(problem, x, scale(problem, budget)[0].unit, budget).x
    undecided = Reason.STALLED if reason.is_definite else reason
    if x is None or not points.is_feasible(problem, x, beyond := points.excess(problem, x)):
        return Verdict(undecided, bound=bound, details=verdict.details)
    found = problem.sign * problem.objective.at(x).value
    if reason is Reason.ZERO_FACTOR and value == -np.inf and is_polyhedral(known.problem):
        return Verdict(Reason.CURVE, x, found)  # from x toward the pole, at which the formula is undefined
    gap = result.gap if size is None else (found - min(bound, found)) / max(abs(found), size)
    agrees = abs(found - value) <= FEASIBILITY * max(abs(found), 1.0 if size is None else size)
    is_proven = agrees and (gap <= tol or reason in ZERO_REASONS)
    verdict = verdict._replace(
        x=x, value=found, bound=min(bound, found), gap=float(np.nan_to_num(gap, posinf=np.inf))
    )
    return verdict._replace(reason=reason if is_proven else undecided, is_exact=bool(points.is_exact(beyond)))


def _in_the_users_terms(
    problem: Problem, known: Recognised, result: Result
) -> tuple[float, float, float | None]:
    """The value and the bound for minimising, and the floor of the gap, or None if the gap stays as it is."""
    f, sign, offset, is_logarithm = known.goal
    if is_logarithm or problem.objective.is_logarithmic:
        return problem.sign * result.log_fun, problem.sign * result.log_bound, 1.0 if is_logarithm else None
    value, bound = (problem.sign * (offset + sign * each) for each in (result.fun, result.bound))
    if not f.is_logarithmic:
        return value, bound, None
    return value, bound - EPS * abs(offset) * (result.bound != 0), min(float(result.fun), 1.0)
