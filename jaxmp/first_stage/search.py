"""The compiled search: descend to an incumbent, find the root, and branch until a better point turns up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import PRUNING_SHARE
from jaxmp.first_stage import tree as trees
from jaxmp.first_stage.descent import descend
from jaxmp.first_stage.form import DenseForm, Enclosure, artificial_box
from jaxmp.first_stage.root import find_root, holds
from jaxmp.first_stage.sifting import first_tableau
from jaxmp.first_stage.simplex import Tableau, Vertex, by_variable
from jaxmp.first_stage.tree import Stack
from jaxmp.first_stage.vectors import take
from jaxmp.lowering.squares import floor_for

PROGRESS = 0.02  # of the allowed gap: a point that gains less on the incumbent is not worth a descent
_BLIND_SHARE = 1e-4  # of the floor that the units suggest, where every term is 0 at the only point known
# A quadratic with more concave directions gets this part of the steps. Its tree is tiny, or far too large.
_MOST_CONCAVE, _PART_FOR_MORE = 8, 8


class Stopping(NamedTuple):
    tol: Array
    value_unit: Array  # the user's objective is this multiple of the form's
    variation: Array  # the most that one of a quadratic's terms changes over a unit of x, in the user's units
    steps: Array  # pivots and solves
    nodes: Array


class Found(NamedTuple):
    """What the search claims, in the form's units."""

    solution: Vertex  # the end of the last descent, or the ray that it met
    is_at_rest: Array
    bound: Array  # −∞ where nothing is proven
    floor: Array  # the s of a quadratic's gap
    has_root: Array  # which proves that no factor is negative
    steps: Array
    nodes: Array
    splits: Array


class _Loop(NamedTuple):
    tableau: Tableau
    tree: Stack
    root: Enclosure
    has_root: Array
    floor: Array
    best: Array  # the least value seen
    t: Array  # where to descend from
    wants_descent: Array
    solution: Vertex
    is_at_rest: Array


def search(form: DenseForm, start: Array, limits: Stopping) -> Found:
    """Minimise the form, from the point `start`."""
    start = form.matrix[: form.p] @ start
    if not form.is_product:
        is_hard = jnp.sum(form.concave) > _MOST_CONCAVE
        limits = limits._replace(steps=jnp.where(is_hard, limits.steps // _PART_FOR_MORE, limits.steps))
    artificial, no = artificial_box(form), jnp.asarray(False)
    tree = trees.planted(start, start, start)
    nothing = Vertex(artificial.lower, jnp.zeros(form.k), no, no)
    state = _Loop(
        first_tableau(form.matrix, jnp.clip(0, form.lower, form.upper)[form.k :]),
        tree,
        artificial,
        no,
        jnp.float64(0),
        jnp.float64(jnp.inf),
        start,
        ~no,
        nothing,
        no,
    )

    def descend_and_branch(state: _Loop) -> _Loop:
        state = _descended(form, artificial, state, limits)
        is_first = ~state.has_root & state.solution.is_optimal
        state = jax.lax.cond(is_first, lambda: _rooted(form, artificial, state, limits), lambda: state)
        return _branched(form, state, limits)

    end = jax.lax.while_loop(lambda state: state.wants_descent, descend_and_branch, state)
    cutoff = end.best - PRUNING_SHARE * _allowance(form, end, limits)
    is_proven = end.has_root & holds(form, end.root, end.solution.point, end.best)
    bound = jnp.where(is_proven, jnp.minimum(end.tree.least_bound(), cutoff), -jnp.inf)
    return Found(
        end.solution,
        end.is_at_rest,
        bound,
        end.floor,
        end.has_root,
        end.tableau.steps,
        end.tree.nodes,
        end.tree.splits,
    )


def _allowance(form: DenseForm, state: _Loop, limits: Stopping) -> Array:
    """The gap that counts as optimal, as a difference of values."""
    return limits.tol if form.is_product else limits.tol * jnp.maximum(jnp.abs(state.best), state.floor)


def _floor(form: DenseForm, root: Enclosure, v: Array, limits: Stopping) -> Array:
    """The s of the gap. The units may be far too large, so it follows sizes that the terms really reach."""
    widths = root.upper[: form.p] - root.lower[: form.p]
    moves = form.upper[form.k :] > form.lower[form.k :]
    curved = jnp.abs(form.terms(jnp.where(form.concave, widths, v[: form.p])))
    reached = jnp.maximum(jnp.max(curved), jnp.max(jnp.abs(moves * form.linear * v[form.k :])))
    floor = floor_for(jnp.minimum(reached * limits.value_unit, limits.variation))
    return jnp.where(reached > 0, floor, _BLIND_SHARE * floor_for(limits.variation)) / limits.value_unit


def _descended(form: DenseForm, artificial: Enclosure, state: _Loop, limits: Stopping) -> _Loop:
    """A descent may overrun the limit on steps, so that the last incumbent is not lost."""
    accuracy = PROGRESS * limits.tol * (1.0 if form.is_product else state.floor) / form.p
    end = descend(form, artificial, state.tableau, state.t, 2 * limits.steps, accuracy)
    solution = end.solution._replace(point=refined(form, end.tableau, end.solution.point))
    best = jnp.fmin(state.best, jnp.where(solution.is_optimal, form.value(solution.point), jnp.inf))
    return state._replace(
        tableau=end.tableau,
        best=best,
        t=end.anchor,
        wants_descent=jnp.asarray(False),
        solution=solution,
        is_at_rest=end.is_at_rest,
    )


def refined(form: DenseForm, tableau: Tableau, v: Array) -> Array:
    """The point after a step of iterative refinement, which removes the tableau's drift from it."""
    residuals = jnp.pad(v[: form.k] - form.matrix @ v[form.k :], (0, len(v) - form.k))
    moves = take(residuals, tableau.nonbasic)
    x = (v + by_variable(tableau, jnp.concatenate([tableau.entries @ moves, moves])))[form.k :]
    return jnp.concatenate([form.matrix @ x, x])


def _rooted(form: DenseForm, artificial: Enclosure, state: _Loop, limits: Stopping) -> _Loop:
    tableau, root = find_root(form, artificial, state.tableau, state.best, state.t, limits.steps)
    if not form.is_product:
        state = state._replace(floor=_floor(form, root.box, state.solution.point, limits))
    state = _offered(form, state._replace(tableau=tableau), root.value, root.t, limits)
    return state._replace(
        tree=trees.planted(root.box.lower[: form.p], root.box.upper[: form.p], state.t),
        root=root.box,
        has_root=root.is_proven,
        wants_descent=state.wants_descent & root.is_proven,
    )


def _offered(form: DenseForm, state: _Loop, value: Array, t: Array, limits: Stopping) -> _Loop:
    is_better = value < state.best - PROGRESS * _allowance(form, state, limits)
    return state._replace(
        best=jnp.where(is_better, value, state.best),
        t=jnp.where(is_better, t, state.t),
        wants_descent=is_better,
    )


def _branched(form: DenseForm, state: _Loop, limits: Stopping) -> _Loop:
    """Work on the tree until it is closed, a limit is met, or a better point calls for a descent."""
    has_chords = state.has_root & (
        not form.is_product or jnp.all(~form.concave | (state.root.lower[: form.p] > 0))
    )

    def goes_on(state: _Loop) -> Array:
        tree = state.tree
        is_allowed = (state.tableau.steps < limits.steps) & (tree.nodes < limits.nodes)
        return has_chords & is_allowed & (tree.depth > 0) & ~tree.is_stuck & ~state.wants_descent

    def step(state: _Loop) -> _Loop:
        allowance = _allowance(form, state, limits)
        cutoff = state.best - PRUNING_SHARE * allowance
        tableau, tree, value, t = trees.step(
            form, state.root, state.tableau, state.tree, cutoff, allowance, limits.steps
        )
        return _offered(form, state._replace(tableau=tableau, tree=tree), value, t, limits)

    return jax.lax.while_loop(goes_on, step, state)
