"""The compiled search for a product in few variables: steps on boxes of x, and a descent now and then."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import PRUNING_SHARE
from jaxmp.first_stage.descent import descend
from jaxmp.first_stage.form import DenseForm, artificial_box
from jaxmp.first_stage.search import PROGRESS, Found, Stopping, refined
from jaxmp.first_stage.simplex import Vertex, first_tableau
from jaxmp.search.boxes import frontier
from jaxmp.search.boxes.frontier import CPU_WIDTH, Frontier
from jaxmp.search.boxes.ratios import Ratios, ratios_of

CAPACITY = 32 * CPU_WIDTH  # boxes that wait
_STEPS_PER_DESCENT = 64  # which then takes no more than a part of the time
_PIVOTS_PER_SIZE = 50  # of a descent, for each factor and variable


class _Loop(NamedTuple):
    frontier: Frontier
    steps: Array
    settled: Array  # the least value when the last descent had ended
    solution: Vertex
    is_at_rest: Array


def ratios_for(count: int, form: DenseForm) -> Ratios:
    C, lower, upper = form.matrix[: form.p], form.lower[form.k : -1], form.upper[form.k : -1]
    ratios = ratios_of(
        C[:, :-1], C[:, -1], form.weights, form.linear[-1] - form.error[-1], lower, upper, count
    )
    return ratios._replace(factors=None)


def search_boxes(form: DenseForm, ratios: Ratios, start: Array, limits: Stopping) -> Found:
    """Minimise a form that has no rows, from the point `start`."""
    gap, most_steps = PRUNING_SHARE * limits.tol, jnp.where(ratios.is_usable, limits.steps, 0)

    def can_step(boxes: Frontier, steps: Array, most: Array) -> Array:
        return boxes.can_step(CPU_WIDTH) & (steps < most) & (boxes.nodes < limits.nodes)

    def branch_and_descend(state: _Loop) -> _Loop:
        most = jnp.minimum(state.steps + _STEPS_PER_DESCENT, most_steps)
        boxes, steps = jax.lax.while_loop(
            lambda now: can_step(*now, most),
            lambda now: (
                frontier.step(ratios, now[0], CPU_WIDTH, gap, limits.nodes - now[0].nodes, 0),
                now[1] + 1,
            ),
            (state.frontier, state.steps),
        )
        known = boxes.value, state.settled, state.solution, state.is_at_rest
        is_better = boxes.value < state.settled - PROGRESS * limits.tol
        value, *rest = jax.lax.cond(is_better, lambda: _descended(form, boxes, limits.tol), lambda: known)
        return _Loop(boxes._replace(value=value), steps, *rest)

    no, value = jnp.asarray(False), form.value(jnp.concatenate([form.matrix @ start, start]))
    boxes = frontier.planted(form.lower[form.k : -1], form.upper[form.k : -1], value, CAPACITY)
    nothing = Vertex(jnp.full_like(form.lower, jnp.nan), jnp.zeros(form.k), no, no)
    first = _Loop(boxes._replace(x=start[:-1]), jnp.int32(0), jnp.float64(jnp.inf), nothing, no)
    end = jax.lax.while_loop(
        lambda now: can_step(now.frontier, now.steps, most_steps), branch_and_descend, first
    )
    boxes = end.frontier
    bound = jnp.where(end.steps > 0, jnp.minimum(boxes.least_bound(), boxes.value - gap), -jnp.inf)
    has_root = end.steps > 0
    return Found(
        end.solution, end.is_at_rest, bound, jnp.float64(0), has_root, end.steps, boxes.nodes, boxes.splits
    )


def _descended(form: DenseForm, boxes: Frontier, tol: Array) -> tuple[Array, Array, Vertex, Array]:
    """The least value, and the last three fields of a `_Loop`."""
    t, pivots = form.matrix @ jnp.append(boxes.x, 1.0), _PIVOTS_PER_SIZE * len(form.lower)
    end = descend(form, artificial_box(form), first_tableau(form.matrix), t, pivots, PROGRESS * tol / form.p)
    solution = end.solution._replace(point=refined(form, end.tableau, end.solution.point))
    value = jnp.fmin(boxes.value, jnp.where(solution.is_optimal, form.value(solution.point), jnp.inf))
    return value, value, solution, end.is_at_rest
