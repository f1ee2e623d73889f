"""The warning that cvxpy's `x**3` or `x**-1` means x ≥ 0, for models in which that loses points."""

import math
import time

import cvxpy as cp

from jaxmp.base.budget import Budget
from jaxmp.base.statuses import Status
from jaxmp.cvxpy.model import Model
from jaxmp.cvxpy.variables import excerpt
from jaxmp.lowering.formulas.signs import Signs
from jaxmp.lowering.formulas.statement import Limit
from jaxmp.modelling.expressions import Value
from jaxmp.runtime.solver import solve

_SECONDS = 1.0  # for all the searches, which come on top of the user's time_limit
_NEGATIVE = -1e-6  # of a base whose largest coefficient is 1: the solver's gap cannot tell less from 0
_WARNING = (
    "cvxpy keeps the base of an odd or negative power at least 0, and the model's constraints were not found "
    "to do so, so points with a negative base are cut off. If that is meant, add the constraint. For the "
    "signed power, multiply or divide, as in cp.multiply(x, x**2) or 1 / x. The expression is {}"
)


def warning_of_lost_points(source: cp.Problem, model: Model) -> str | None:
    """The text, unless the rest of the model is proved to keep every such base at least 0."""
    if all(map(model.is_nonnegative, model.translator.signed_bases)):
        return None
    model, deadline = Model(source, signed_powers=True), time.monotonic() + _SECONDS
    space, signs = model.translator.space, Signs(model.stated(0.0).problem.replace(constraints=()), Budget())
    for base, power in model.translator.signed_bases.items():
        is_plainly_so = power.args[0].is_nonneg() or (
            max(base.terms) <= space.n and signs.least(base.terms) >= 0
        )
        if not (is_plainly_so or _stays_nonnegative(model, base, deadline)):
            return _WARNING.format(excerpt(power))
    return None


def _stays_nonnegative(model: Model, base: Value, deadline: float) -> bool:
    """Minimise the base where it is at most 0."""
    problem = model.stated(
        base * (1 / max(map(abs, base.terms.values()))), Limit(base, -math.inf, 0.0)
    ).problem
    result = solve(
        problem.replace(maximize=False), time_limit=max(deadline - time.monotonic(), 0.0), progress=False
    )
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result.status is Status.INFEASIBLE or bool(result.bound >= _NEGATIVE)
