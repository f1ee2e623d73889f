"""What the gate asks of an optimum, as array code: for one claim on the host, or a batch on the device."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import FEASIBILITY
from jaxmp.kernels.objective import Value
from jaxmp.pipeline.verification import points
from jaxmp.problem import Problem, Product


class Gap(NamedTuple):
    bound: Array  # −∞ if the point contradicts the bound that was claimed
    gap: Array


class Zeros(NamedTuple):
    """Whether a zero factor makes the objective as good as it can be, and whether one makes it as bad."""

    best: Array
    worst: Array


def gap_unit(problem: Problem, x: Array, at_x: Value, floor: Array, resolution: Array, tol: Array) -> Array:
    """The denominator of the gap. `floor` and `resolution` are those of `Claim`."""
    if isinstance(problem.objective, Product):
        return 1.0
    xp, size = namespace(x), abs(at_x.value)
    unit = xp.maximum(xp.maximum(size, floor), points.value_rounding(problem, x, at_x.gradient) / tol)
    return xp.where(size <= tol * unit, xp.maximum(unit, resolution / tol), unit)


def gap_of(value: Array, gain: Array, bound: Array, unit: Array, is_exact: Array, tol: Array) -> Gap:
    """The gap when minimising. It counts the `gain` that the point has from exceeding a limit."""
    xp = namespace(value)
    is_contradicted = is_exact & (bound > value + gain + xp.maximum(tol, FEASIBILITY) * unit)
    bound = xp.where(is_contradicted, -xp.inf, xp.minimum(bound, value))
    return Gap(bound, (value + gain - bound) / unit)


def zeros_at(problem: Problem, x: Array) -> Zeros:
    f = problem.objective
    assert isinstance(f, Product)
    is_zero, exponents = points.zero_factors(f, x), -f.gamma if problem.maximize else f.gamma
    return Zeros((is_zero & (exponents > 0)).any(), (is_zero & (exponents < 0)).any())


def reason_for_empty(problem: Problem) -> Array:
    """A user who kept the default x ≥ 0 may not have meant it, and is told so."""
    xp = namespace(problem.bounds)
    has_default_bounds = xp.all(problem.bounds == xp.asarray([0, xp.inf]), axis=(-2, -1))
    return xp.where(has_default_bounds, int(Reason.EMPTY_WITH_DEFAULT_BOUNDS), int(Reason.EMPTY))
