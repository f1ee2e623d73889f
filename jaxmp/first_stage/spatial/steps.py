"""The steps of a solve with nonlinear constraints, integers or formulas, as one function of arrays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.statuses import Reason
from jaxmp.first_stage import lowering, simplex
from jaxmp.first_stage.form import artificial_box
from jaxmp.first_stage.gate import CLEARLY_EMPTY, Claimed, Staged, Work, checked, refutation, with_emptiness
from jaxmp.first_stage.spatial.form import Form, form_of
from jaxmp.first_stage.spatial.incumbent import floor_of, none_for
from jaxmp.first_stage.spatial.layout import Layout
from jaxmp.first_stage.spatial.root import Root, root_of
from jaxmp.first_stage.spatial.search import Found, search
from jaxmp.first_stage.steps import Allowed, Fuse
from jaxmp.first_stage.units import unit_of
from jaxmp.pipeline.gate.verdict import empty_by_search
from jaxmp.problem import Problem, Product

_PIVOTS_PER_SIZE = 20  # for each row and variable, to tell whether the polyhedron is empty


def spatial_stage(problem: Problem, x0: Array, allowed: Allowed, layout: Layout, fuse: Fuse) -> Staged:
    """Lower, search and check one dense problem. The other arguments are those of `first_stage`."""
    form, is_valid = fuse(functools.partial(_lowered, layout))(problem, x0)
    root, found = fuse(_searched)(form, is_valid, x0, allowed)
    return fuse(_verified)(problem, form, root, found, allowed.tol)


def _lowered(layout: Layout, problem: Problem, x0: Array) -> tuple[Form, Array]:
    form, fits = form_of(problem, layout)
    has_integers = (jnp.ceil(problem.bounds[:, 0]) <= problem.bounds[:, 1]) | ~layout.is_integer[: layout.n]
    has_start = jnp.isfinite(x0).all() | jnp.isnan(x0).all()
    return form, fits & lowering.has_valid_values(problem) & has_integers.all() & has_start


def _searched(form: Form, is_valid: Array, x0: Array, allowed: Allowed) -> tuple[Root, Found]:
    """Bad values, or an open region, get no steps. If no point is found, a second search has leeway."""

    def searched(state: tuple[Array, Root, Found]) -> tuple[Array, Root, Found]:
        count, _, before = state
        root = root_of(form, count * CLEARLY_EMPTY)
        root = root._replace(is_usable=root.is_usable & is_valid)
        return (
            count + 1,
            root,
            search(form, root, x0, allowed._replace(steps=allowed.steps * root.is_usable), before.work),
        )

    def goes_on(state: tuple[Array, Root, Found]) -> Array:
        count, _, found = state
        return (count == 0) | (count == 1) & (found.bound == jnp.inf)

    zero = jnp.int32(0)
    nothing = Found(none_for(form), jnp.float64(0), Work(zero, zero, zero))
    return jax.lax.while_loop(goes_on, searched, (zero, Root.blank(form), nothing))[1:]


def _verified(problem: Problem, form: Form, root: Root, found: Found, tol: Array) -> Staged:
    """The gate's word on what the search has found."""
    layout, n, best = form.layout, form.layout.n, found.incumbent
    claim = Claimed(
        x=best.w[:n],
        unit=unit_of(jnp.where(best.w[-1] < jnp.inf, root.sizes[:n], 1.0)),
        multipliers=-best.multipliers[layout.rows],
        bound=found.bound,
        floor=floor_of(form, root),
        counts=root.is_usable,
        is_at_rest=best.is_at_rest,
        work=found.work,
    )
    staged = checked(problem, claim, tol)
    return jax.lax.cond(
        root.is_usable & (found.bound == jnp.inf), lambda: _empty(problem, staged), lambda: staged
    )


def _empty(problem: Problem, staged: Staged) -> Staged:
    """No point is feasible. If the rows and bounds alone conflict, the answer has to say which."""
    reason, n = empty_by_search(problem), len(problem.bounds)
    if not len(problem.b_ub) + len(problem.b_eq):
        return with_emptiness(staged, jnp.asarray(True), reason, staged.multipliers)
    constant = Product.tree_unflatten((), (np.zeros((1, n)), np.ones(1), np.ones(1)))
    rows = problem.A_ub, problem.b_ub, problem.A_eq, problem.b_eq, problem.bounds
    linear = Problem.tree_unflatten((False, None, None, None), [constant, (), (), (), *rows])
    scaled = lowering.scaled(linear)
    form = lowering.lowered(linear, scaled, has_convex=False).form
    box = artificial_box(form)
    program = simplex.BoxedProgram(0 * box.lower, box.lower, box.upper)
    _, vertex = simplex.solve(simplex.first_tableau(form.matrix), program, _PIVOTS_PER_SIZE * len(box.lower))
    is_refuted, pulls = refutation(linear, scaled.row_units, vertex.multipliers[1:])
    is_refuted &= vertex.is_empty
    is_decided = is_refuted | (vertex.is_optimal & scaled.is_valid)
    pulls = jnp.pad(pulls, (0, len(staged.multipliers) - len(pulls)))
    return with_emptiness(staged, is_decided, jnp.where(is_refuted, int(Reason.EMPTY), int(reason)), pulls)
