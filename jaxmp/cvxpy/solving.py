"""Solving a cvxpy problem, and leaving the status, the values and the duals where cvxpy's users look."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from jaxmp.base.statuses import InvalidProblem, Reason, Status
from jaxmp.cvxpy.conversion import Conversion, conversion_of
from jaxmp.lowering.formulas.recognition import Goal
from jaxmp.pipeline.report import with_marginals_at
from jaxmp.result import Result
from jaxmp.runtime.solver import solve

_NEARLY_PROVEN = 1e-4  # a gap up to this counts as "optimal_inaccurate"
_DEFINITE = {Status.OPTIMAL: cp.OPTIMAL, Status.INFEASIBLE: cp.INFEASIBLE, Status.UNBOUNDED: cp.UNBOUNDED}
_OF_A_PRODUCT = (Reason.NEGATIVE_FACTOR, Reason.NEGATIVE_CONSTRAINT_FACTOR, Reason.ZERO_OVER_ZERO)


def solve_with_jaxmp(
    source: cp.Problem,
    *,
    verbose: bool = False,
    warm_start: bool = False,
    gp: bool = False,
    qcp: bool = False,
    **options: Any,
) -> Any:
    """What `source.solve(method="jaxmp")` calls. The options are those of `jaxmp.solve`.

    `gp` and `qcp` tell cvxpy's own solvers what to expect, and change nothing here.
    """
    conversion = conversion_of(source, stacklevel=3)
    variables, stated = conversion.model.variables, conversion.stated.problem
    options = {
        "progress": True if verbose else None,
        "x0": variables.start() if warm_start else None,
    } | options
    try:
        result = solve(conversion.problem, **options)
    except InvalidProblem as error:
        if error.reason not in _OF_A_PRODUCT:
            raise
        result = None
    if result is None or (result.status is Status.NUMERICAL and conversion.problem is not stated):
        conversion = conversion._replace(problem=stated, goal=Goal(stated.objective))
        result = solve(stated, **options)
    status, has_point = _status(result), bool(np.isfinite(result.x).all())
    if status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        warnings.warn(f"Solution may be inaccurate. {result.message}", UserWarning, stacklevel=3)
    values: dict[int, Any] = dict.fromkeys(variables.spans)
    if has_point:
        values = variables.values(result.x)
    for constraint in source.constraints:
        constraint.dual_variables[0].save_value(None)
    with np.errstate(all="ignore"):
        source.unpack(
            Solution(
                status,
                _limit_value(source, conversion, result),
                values,
                _duals(source, conversion, result),
                {},
            )
        )
    if has_point and status in cp.settings.SOLUTION_PRESENT and not np.isfinite(np.float64(source._value)):
        # cvxpy makes NaN of 0·log(0), and at a pole it takes the sign of the 0.
        source._value = _value(conversion.goal, result)
    stats = result.stats
    source._solver_stats = SolverStats(
        "JAXMP", stats.seconds, stats.setup_seconds, stats.nodes, {"result": result}
    )
    return source.value


def _status(result: Result) -> str:
    if result.status is not Status.NUMERICAL:
        return _DEFINITE.get(result.status, cp.USER_LIMIT)
    if result.gap <= _NEARLY_PROVEN:
        return cp.OPTIMAL_INACCURATE
    raise cp.SolverError(f"Solver 'JAXMP' failed. {result.message}")


def _value(objective: Goal, result: Result) -> Any:
    return result.log_fun if objective.is_logarithm else objective.offset + objective.sign * result.fun


def _limit_value(source: cp.Problem, conversion: Conversion, result: Result) -> float:
    """The value where there is no optimum. A product that falls for ever only tends to 0."""
    objective, best = conversion.goal, np.inf if isinstance(source.objective, cp.Maximize) else -np.inf
    if result.status is Status.INFEASIBLE:
        return -best
    has_floor = objective.function.is_logarithmic and not (
        objective.is_logarithm or conversion.problem.maximize
    )
    return objective.offset if has_floor else best


def _duals(source: cp.Problem, conversion: Conversion, result: Result) -> dict[int, Any]:
    """cvxpy's dual of g(x) ≤ 0 or g(x) = 0 is how much the objective improves as that 0 rises."""
    problem, stated = conversion.stated.problem, conversion.stated
    if problem.integrality is not None or result._cause != Reason.PROVEN:
        return {}
    if conversion.problem is not problem:  # its rows are not cvxpy's, so they are priced again
        result = with_marginals_at(problem, result.x)
    if np.isnan(result.lower.marginals).any():
        return {}
    rates = stated.marginals(result) * (1 if problem.maximize else -1) + 0.0
    parts = np.split(rates, np.cumsum(conversion.model.sizes, dtype=int))
    return {
        each.id: part.reshape(each.shape, order="F")
        for each, part in zip(source.constraints, parts, strict=False)
        if not isinstance(each, cp.SOC)
    }
