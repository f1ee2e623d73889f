"""Solving a cvxpy problem, and leaving the status, the values and the duals where cvxpy's users look."""

import operator
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from jaxmp.base.statuses import InvalidProblem, Reason, Status
from jaxmp.cvxpy.conversion import Conversion, conversion_of
from jaxmp.cvxpy.functions import Goal
from jaxmp.cvxpy.variables import Unsupported
from jaxmp.problem import ProductConstraint
from jaxmp.result import Result
from jaxmp.runtime.solver import solve

_NEARLY_PROVEN = 1e-4  # a gap up to this counts as "optimal_inaccurate"
_DEFINITE = {Status.OPTIMAL: cp.OPTIMAL, Status.INFEASIBLE: cp.INFEASIBLE, Status.UNBOUNDED: cp.UNBOUNDED}
_OF_A_PRODUCT = (Reason.NEGATIVE_FACTOR, Reason.NEGATIVE_CONSTRAINT_FACTOR, Reason.ZERO_OVER_ZERO)


def solve_with_jaxmp(
    source: cp.Problem, *, verbose: bool = False, warm_start: bool = False, **options: Any
) -> Any:
    """What `source.solve(method="jaxmp")` calls. The options are those of `jaxmp.solve`."""
    conversion = conversion_of(source, stacklevel=3)
    defaults: dict[str, Any] = {
        "progress": True if verbose else None,
        "x0": conversion.variables.start() if warm_start else None,
    }
    try:
        result = solve(conversion.problem, **defaults | options)
    except InvalidProblem as error:
        if error.reason not in _OF_A_PRODUCT:
            raise
        index = int(error.details[0])
        culprit = source.objective.expr if index < 0 else conversion.product_owners[index]
        raise Unsupported(culprit, _in_cvxpys_words(error)) from None
    status, has_point = _status(result), bool(np.isfinite(result.x).all())
    if status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        warnings.warn(f"Solution may be inaccurate. {result.message}", UserWarning, stacklevel=3)
    values: dict[int, Any] = dict.fromkeys(conversion.variables.spans)
    if has_point:
        values = conversion.variables.values(result.x)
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
    if has_point and status in cp.settings.SOLUTION_PRESENT and not np.isfinite(source.value):
        # cvxpy makes NaN of 0·log(0), and at a pole it takes the sign of the 0.
        source._value = _value(conversion.objective, result)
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
    objective, best = conversion.objective, np.inf if isinstance(source.objective, cp.Maximize) else -np.inf
    if result.status is Status.INFEASIBLE:
        return -best
    has_floor = objective.function.is_logarithmic and not (
        objective.is_logarithm or conversion.problem.maximize
    )
    return objective.offset if has_floor else best


def _duals(source: cp.Problem, conversion: Conversion, result: Result) -> dict[int, Any]:
    """cvxpy's dual of g(x) ≤ 0 or g(x) = 0 is how much the objective improves as that 0 rises."""
    problem, objective = conversion.problem, conversion.objective
    if problem.integrality is not None or np.isnan(result.lower.marginals).any():
        return {}
    slopes = operator.attrgetter("log_marginals" if objective.is_logarithm else "marginals")
    rates = np.zeros(sum(constraint.size for constraint in source.constraints))
    rates[conversion.inequalities] = slopes(result.ineqlin)[: len(conversion.inequalities)]
    rates[conversion.equalities] = slopes(result.eqlin)
    products = iter(slopes(result.product_constraints))
    quadratics = iter(slopes(result.quadratic_constraints))
    for i, (constraint, _, sign, divisor) in conversion.limits.items():
        rates[i] = sign * next(products if isinstance(constraint, ProductConstraint) else quadratics)
        if divisor is not None and rates[i]:
            rates[i] /= np.exp(divisor.at(result.x).value)
    rates *= 1 if problem.maximize else -1
    parts = np.split(rates + 0.0, np.cumsum([constraint.size for constraint in source.constraints]))
    return {
        each.id: part.reshape(each.shape, order="F")
        for each, part in zip(source.constraints, parts, strict=False)
    }


def _in_cvxpys_words(error: InvalidProblem) -> str:
    if error.reason is Reason.ZERO_OVER_ZERO:
        return "it is 0/0 at some point; keep a factor above a small positive number"
    least = error.details[-1]
    return f"a factor goes negative (down to {least:.6g}), as only a quadratic's may; constrain it to be >= 0"
