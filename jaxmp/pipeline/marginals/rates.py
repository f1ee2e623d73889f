"""The marginals and residuals of a `Result`. This is array code."""

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.layout import in_groups
from jaxmp.pipeline.marginals.conditions import is_for_upper
from jaxmp.problem import Problem, integers_of
from jaxmp.problem.constraints import Rates
from jaxmp.result import Constraints


def rates_at(problem: Problem, x: Array, multipliers: Array, values: Array) -> Rates:
    """For the lower bounds, the upper bounds, and all the rows.

    `multipliers` (NaN if unknown) and `values` are numbered as in `conditions`.
    """
    xp, n, m = namespace(x), len(x), len(problem.b_ub) + len(problem.b_eq)
    slopes, is_upper = 0.0 - multipliers, is_for_upper(problem, multipliers)
    on_bounds, on_rows = in_groups(slopes, (n, m))
    zeros, is_held = 0 * on_bounds + 0.0, integers_of(problem)  # zeros, or NaN
    parts = [
        Rates(xp.where(is_upper[:n] | is_held, zeros, on_bounds), x - problem.bounds[:, 0]),
        Rates(xp.where(~is_upper[:n] | is_held, zeros, on_bounds), problem.bounds[:, 1] - x),
        Rates(on_rows, xp.concatenate([problem.b_ub, problem.b_eq]) - in_groups(values, [m])[0]),
    ]
    for each in problem.nonlinear:
        own = slice(n + m, n + m + each.count)
        parts.append(each.rates(values[m : (m := m + each.count)], slopes[own], is_upper[own]))
    return Rates(*map(xp.hstack, zip(*parts, strict=True)))


def priced(problem: Problem, fun: Array, rates: Rates) -> Constraints:
    """The arrays may have leading axes."""
    slopes, residual = rates
    if problem.objective.is_logarithmic:
        return Constraints(times(slopes, fun[..., None]), residual, slopes)
    return Constraints(slopes, residual, namespace(slopes).full_like(slopes, float("nan")))
