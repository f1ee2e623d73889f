"""The warning that cvxpy's `x**3` or `x**-1` means x ≥ 0, for models in which that loses points."""

import time

import cvxpy as cp

from jaxmp.base.statuses import InvalidProblem, Status
from jaxmp.cvxpy.model import Tabulated, with_limits
from jaxmp.cvxpy.terms import Row, key_of, negated
from jaxmp.cvxpy.variables import Unsupported, excerpt
from jaxmp.runtime.solver import solve

_SECONDS = 1.0  # for all the searches, which come on top of the user's time_limit
_NEGATIVE = -1e-6  # of a base whose largest coefficient is 1: the solver's gap cannot tell less from 0
_WARNING = (
    "cvxpy keeps the base of an odd or negative power at least 0, and the model's constraints were not found "
    "to do so, so points with a negative base are cut off. If that is meant, add the constraint. For the "
    "signed power, multiply or divide, as in cp.multiply(x, x**2) or 1 / x. jaxmp takes that where x keeps "
    "one sign, so solve once with x >= 0 and once with x <= 0. The expression is {}"
)


def warning_of_lost_points(source: cp.Problem, model: Tabulated) -> str | None:
    """The text, unless the rest of the model is proved to keep every such base at least 0."""
    if all(model.by_bounds.least(base) >= 0 for base, _ in model.tables.signed_bases):
        return None
    model, deadline = Tabulated(source, signed_powers=True), time.monotonic() + _SECONDS
    _, functions = model.polyhedron()
    doubts = {
        key_of(base): power for base, power in model.tables.signed_bases if not functions.is_nonnegative(base)
    }
    for key, power in doubts.items():
        if not _stays_nonnegative(model, dict(key), doubts.keys() - {key}, deadline):
            return _WARNING.format(excerpt(power))
    return None


def _stays_nonnegative(model: Tabulated, base: Row, others: set[tuple], deadline: float) -> bool:
    """Minimise the base where it is at most 0. Constraints on the `others`, of unknown signs, are omitted."""
    polyhedron, functions = model.polyhedron([negated(base)])
    size = max(map(abs, base.values()))
    objective = functions.objective({j: value / size for j, value in base.items()}, base).function
    entries = [
        entry
        for entry, row in model.curved.items()
        if functions.is_quadratic(row) or others.isdisjoint(key_of(f.row) for f in model.tables.factors(row))
    ]
    try:
        problem = with_limits(polyhedron, [model.limit(entry, functions) for entry in entries])
        result = solve(
            problem.replace(objective=objective),
            time_limit=max(deadline - time.monotonic(), 0.0),
            progress=False,
        )
    except (Unsupported, InvalidProblem):
        return False
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result.status is Status.INFEASIBLE or bool(result.bound >= _NEGATIVE)
