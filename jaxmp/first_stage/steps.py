"""The first stage of `method="auto"`: the steps of a solve as one function of arrays, which JAX compiles.

It closes an instance only on a proof that passes the gate's criteria. Whatever else happens, be it bad
values, a ray or an exhausted budget, the instance stays open and `steps.solve_one` takes it over.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.budget import TALLIES, Tally
from jaxmp.base.flow import is_known_zero
from jaxmp.base.labels import NO_CONFLICT
from jaxmp.base.statuses import Reason, details_of
from jaxmp.base.tolerances import NOISE
from jaxmp.first_stage import lowering
from jaxmp.first_stage.boxes import ratios_for, search_boxes
from jaxmp.first_stage.gate import Claimed, Staged, Work, checked, refutation, with_emptiness
from jaxmp.first_stage.lowering import Dense, Scaled
from jaxmp.first_stage.search import Found, Stopping, search
from jaxmp.pipeline.gate import criteria
from jaxmp.pipeline.gate.verdict import Claim
from jaxmp.pipeline.marginals.rates import priced
from jaxmp.pipeline.report import in_the_users_sense
from jaxmp.pipeline.state import HeadStart
from jaxmp.problem import Problem, constraint_counts
from jaxmp.problem.constraints import Rates
from jaxmp.result import Result, Stats, in_fields

# A result's tallies, which begin with the first stage's: its one call and closure, and its seconds.
_CLOSED, _SECONDS = (np.pad(tally, (0, TALLIES - len(tally))) for tally in (Tally(1, 0, 1), Tally(0, 1, 0)))

Fuse = Callable[[Callable[..., Any]], Callable[..., Any]]


class Allowed(NamedTuple):
    """The options that the stage needs, as numbers that are arguments of the compiled program."""

    tol: Array
    search_tol: Array
    steps: Array
    nodes: Array


def first_stage(
    problem: Problem, x0: Array, allowed: Allowed, has_convex: bool, ratios: int, fuse: Fuse
) -> Staged:
    """Lower, search and check one dense problem over a polyhedron.

    An `x0` of NaN is no start. `has_convex` is False only if a product has no convex term. With a count
    of `ratios` it divides x. `fuse` wraps each step, to compile it as one kernel.
    """
    scaled, restated, start, limits = fuse(functools.partial(_lowered, has_convex))(problem, x0, allowed)
    if ratios:
        paired = fuse(functools.partial(ratios_for, ratios))(restated.form)
        found = fuse(search_boxes)(restated.form, paired, start, limits)
    else:
        found = fuse(search)(restated.form, start, limits)
    return fuse(_verified)(problem, scaled, restated, found, allowed.tol)


def result_of(problem: Problem, staged: Staged, seconds: Array, compiling: float = 0.0) -> Result:
    """The results of instances that the stage has closed. All arrays have the same leading axes."""
    xp, leading = namespace(staged.x), staged.reason.shape
    counts, zeros = staged.nodes.astype(int), xp.zeros(leading)
    none, splits = xp.zeros_like(counts), staged.splits.astype(int)
    values = in_the_users_sense(problem, staged.value, staged.bound)
    reason, conflict = _with_conflict(problem, staged)
    return Result(
        x=staged.x,
        **values,
        **in_fields(problem, priced(problem, values["fun"], Rates(staged.slopes, staged.residuals))),
        gap=staged.gap,
        status=(staged.reason // 10).astype(int),
        ray=xp.full_like(staged.x, xp.nan),
        stats=Stats(
            nodes=counts,
            screened=counts,
            lp_solves=none,
            rounds=none + 1,
            splits=splits,
            seconds=seconds + compiling,
            setup_seconds=zeros,
            kernel_seconds=seconds,
            lp_seconds=zeros,
            polish_seconds=zeros,
            compile_seconds=zeros + compiling,
        ),
        _size=none + staged.x.shape[-1],
        _counts=none[..., None] + xp.asarray(constraint_counts(problem)),
        _cause=reason.astype(int),
        _conflict=conflict,
        _tallies=_CLOSED + seconds[..., None] * _SECONDS,
        _details=zeros[..., None] + xp.asarray(details_of()),
    )


def head_start(staged: Staged, seconds: float, compiling: float = 0.0) -> HeadStart:
    """What the best-first search inherits of an open instance, from NumPy arrays."""
    claim = None
    if np.isfinite(staged.x).all():
        claim = Claim(Reason.STALLED, staged.x.copy(), float(staged.bound), float(staged.floor))
    return HeadStart(claim, int(staged.nodes), int(staged.splits), float(seconds), compiling)


def _with_conflict(problem: Problem, staged: Staged) -> tuple[Array, Array]:
    """The reason for `INFEASIBLE` depends on the rows and bounds as the user gave them, without padding."""
    is_empty, xp = staged.reason == int(Reason.EMPTY), namespace(staged.x)
    if is_known_zero(is_empty):
        return staged.reason, np.zeros((*is_empty.shape, len(NO_CONFLICT)), int)
    reason, conflict = criteria.conflict_of(
        problem, staged.multipliers[..., : staged.x.shape[-1] + sum(constraint_counts(problem)[:2])]
    )
    return xp.where(is_empty, reason, staged.reason), xp.where(is_empty[..., None], conflict, 0)


def _lowered(
    has_convex: bool, problem: Problem, x0: Array, allowed: Allowed
) -> tuple[Scaled, Dense, Array, Stopping]:
    """The problem in its units and as a `DenseForm`, the start, and the limits. Bad values get no steps."""
    scaled, has_start = lowering.scaled(problem), jnp.all(jnp.isfinite(x0))
    scaled = scaled._replace(is_valid=scaled.is_valid & (has_start | jnp.all(jnp.isnan(x0))))
    restated = lowering.lowered(problem, scaled, has_convex)
    form = restated.form
    lower, upper = form.lower[form.k :], form.upper[form.k :]
    middle = (jnp.clip(-1, lower, upper) + jnp.clip(1, lower, upper)) / 2
    start = jnp.where(has_start, jnp.clip(jnp.append(x0 / scaled.unit, 1.0), lower, upper), middle)
    steps = jnp.where(scaled.is_valid, allowed.steps, 0)
    limits = Stopping(allowed.search_tol, restated.value_unit, restated.variation, steps, allowed.nodes)
    return scaled, restated, start, limits


def _verified(problem: Problem, scaled: Scaled, restated: Dense, found: Found, tol: Array) -> Staged:
    """The gate, for the three answers that the search can give: a closed gap, a zero factor, and no point."""
    form, y = restated.form, found.solution.multipliers[restated.form.p :]
    claim = Claimed(
        x=_user_point(problem, scaled.unit, found.solution.point[form.k : -1]),
        unit=scaled.unit,
        multipliers=y / scaled.row_units * restated.value_unit,
        bound=found.bound * restated.value_unit,
        floor=found.floor * restated.value_unit,
        counts=found.has_root & scaled.is_valid,
        is_at_rest=found.is_at_rest,
        work=Work(found.steps, found.nodes, found.splits),
    )
    staged = checked(problem, claim, tol)
    is_empty, multipliers = jax.lax.cond(
        found.solution.is_empty & scaled.is_valid,
        lambda: refutation(problem, scaled.row_units, y),
        lambda: (jnp.asarray(False), staged.multipliers),
    )
    return with_emptiness(staged, is_empty, Reason.EMPTY, multipliers)


def _user_point(problem: Problem, unit: Array, z: Array) -> Array:
    """x, with what the simplex method leaves in place of a bound or of 0 put right."""
    lower, upper = problem.bounds.T
    x = jnp.where(jnp.abs(z) <= NOISE, 0.0, unit * z)
    return jnp.where(x <= lower + NOISE * unit, lower, jnp.where(x >= upper - NOISE * unit, upper, x))
