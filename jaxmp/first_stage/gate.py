"""The gate on the device: what a compiled search claims, against the user's own data."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import FEASIBILITY, NOISE
from jaxmp.first_stage.simplex import RAY_LENGTH
from jaxmp.pipeline.gate import criteria, points
from jaxmp.pipeline.marginals.conditions import values_at, with_multipliers, without_multipliers
from jaxmp.pipeline.marginals.rates import rates_at
from jaxmp.problem import Problem, polyhedron_of
from jaxmp.problem.objective import Value

OPEN = Reason.RUNNING
CLEARLY_EMPTY = 100 * FEASIBILITY  # of a row's size. Short of that, a point within the tolerance may exist


class Work(NamedTuple):
    steps: Array
    nodes: Array
    splits: Array


class Claimed(NamedTuple):
    """In the user's units, and for minimising."""

    x: Array
    unit: Array  # of each variable
    multipliers: Array  # of the rows
    bound: Array
    floor: Array
    counts: Array  # the values are valid, and no factor is negative anywhere
    is_at_rest: Array  # x is a local optimum, and the multipliers are its own
    work: Work


class Staged(NamedTuple):
    """The stage's word on one instance, in the user's units and for minimising."""

    reason: Array  # `OPEN`, or a definite `Reason`
    steps: Array
    nodes: Array
    splits: Array
    value: Array
    bound: Array
    gap: Array
    floor: Array  # the s of a quadratic's gap
    x: Array  # feasible, or else NaN
    unit: Array  # of each variable
    multipliers: Array  # at x, numbered as in `conditions`; or those of a conflict
    slopes: Array  # as `rates_at` gives them
    residuals: Array  # likewise


def checked(problem: Problem, claim: Claimed, tol: Array) -> Staged:
    """For a closed gap, or a zero factor.

    An optimum whose multipliers fail their test stays open, with its bound, since the host can refine them.
    """
    x, sign, beyond = claim.x, problem.sign, points.excess(problem, claim.x)
    counts = points.is_feasible(problem, x, beyond) & points.is_exact(beyond) & claim.counts

    at_x = Value(*(sign * part for part in problem.objective.at(x)))
    if problem.nonlinear:  # whose values have their rounding here
        beyond = beyond._replace(amount=beyond.amount + beyond.rounding)
    gain = jnp.abs(claim.multipliers) @ points.excess_by_row(problem, beyond)
    unit = criteria.gap_unit(problem, x, at_x, claim.floor, 0.0, tol)
    bound, gap = criteria.gap_of(at_x.value, gain, claim.bound, unit, counts, tol)
    point = with_multipliers(problem, without_multipliers(problem, x, claim.unit), sign * claim.multipliers)
    is_proven = counts & claim.is_at_rest & (gap <= tol) & (point.is_smooth > 0)
    reason, value = jnp.where(is_proven, Reason.PROVEN, OPEN), at_x.value
    bound = jnp.where(is_proven, bound, bound - gain)

    if problem.objective.is_logarithmic:
        zeros = criteria.zeros_at(problem, x)
        is_zero = counts & zeros.best & ~zeros.worst & (gain <= 1)  # or rounding may be what makes it 0
        reason = jnp.where(is_zero, Reason.ZERO_FACTOR, jnp.where(zeros.best | zeros.worst, OPEN, reason))
        counts &= ~zeros.worst
        value, bound = (jnp.where(is_zero, -jnp.inf, each) for each in (value, bound))
        gap = jnp.where(is_zero, 0.0, gap)

    x, known = jnp.where(counts, x, jnp.nan), jnp.where(reason == Reason.PROVEN, point.multipliers, jnp.nan)
    slopes, residuals = rates_at(problem, x, known, values_at(problem, x))
    return Staged(
        reason=reason,
        x=x,
        value=jnp.where(counts, value, jnp.nan),
        bound=jnp.where(counts & ~jnp.isnan(bound), bound, -jnp.inf),
        gap=jnp.where(counts, gap, jnp.inf),
        floor=claim.floor,
        multipliers=point.multipliers,
        slopes=slopes,
        residuals=residuals,
        unit=claim.unit,
        **claim.work._asdict(),
    )


def refutation(problem: Problem, row_units: Array, multipliers: Array) -> tuple[Array, Array]:
    """Whether the simplex method's ray shows the polyhedron to be clearly empty, and its multipliers."""
    rows, slack, ray = polyhedron_of(problem), CLEARLY_EMPTY * row_units, multipliers / RAY_LENGTH
    ray = jnp.where(jnp.abs(ray) > NOISE, ray / row_units, 0.0)
    wider = rows._replace(row_lower=rows.row_lower - slack, row_upper=rows.row_upper + slack)
    return criteria.is_refuted(wider, ray), criteria.pulls_of(problem, ray)


def with_emptiness(staged: Staged, is_empty: Array, reason: Array, multipliers: Array) -> Staged:
    return staged._replace(
        reason=jnp.where(is_empty, reason, staged.reason),
        bound=jnp.where(is_empty, jnp.inf, staged.bound),
        multipliers=multipliers,
    )
