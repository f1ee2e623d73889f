"""Descent to a local optimum: linearise the concave terms, solve, and repeat until the point stays."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.first_stage import sifting, simplex
from jaxmp.first_stage.form import DenseForm, Enclosure, next_anchor, relaxation
from jaxmp.first_stage.simplex import BoxedProgram, Tableau, Vertex
from jaxmp.first_stage.vectors import take

_MOST_LINEARISATIONS = 40
_AT_REST = 1e-10  # a relative move of t under which the point counts as stationary
_SOLVED_RESIDUAL = 1e-24  # of the squared gradient, at which conjugate gradients stop


class Descent(NamedTuple):
    """Where a descent has come to. If it `is_at_rest`, the solution's multipliers are the point's."""

    tableau: Tableau
    solution: Vertex
    anchor: Array  # the t at which to linearise next
    is_at_rest: Array
    count: Array


def descend(
    form: DenseForm, box: Enclosure, tableau: Tableau, t: Array, most_steps: Array, accuracy: Array
) -> Descent:
    """Descend from the coordinates t, which need not be those of a feasible point."""

    def step(now: Descent) -> Descent:
        program = relaxation(form, box, form.slopes(now.anchor), now.anchor)
        tableau, solution = sifting.solve(form.matrix, now.tableau, program, most_steps, accuracy=accuracy)
        t = solution.point[: form.p]
        reached = next_anchor(form, now.anchor, t)
        allowed = _AT_REST * (jnp.abs(reached) + (0 if form.is_product else 1))
        is_at_rest = jnp.all((jnp.abs(reached - now.anchor) <= allowed) | (form.weights == 0))
        if form.has_convex:
            moved = t + _newton_step(form, program, tableau, solution.point, reached)
            reached = next_anchor(form, now.anchor, moved)
        return Descent(tableau, solution, reached, is_at_rest, now.count + 1)

    def goes_on(now: Descent) -> Array:
        return now.solution.is_optimal & ~now.is_at_rest & (now.count < _MOST_LINEARISATIONS)

    nothing = Vertex(box.lower, jnp.zeros(form.k), jnp.asarray(True), jnp.asarray(False))
    start = Descent(tableau, nothing, next_anchor(form, t, t), jnp.asarray(False), jnp.int32(0))
    return jax.lax.while_loop(goes_on, step, start)


def _newton_step(form: DenseForm, program: BoxedProgram, tableau: Tableau, v: Array, t: Array) -> Array:
    """The change of t by Newton's method on the current face, cut short where that face ends.

    The nonbasic convex coordinates span the face. Linearisation alone would approach its optimum slowly.
    """
    is_free = take(program.inverse_curvature, tableau.nonbasic) > 0
    rows = jnp.where(is_free, simplex.rows_of(tableau, form.p), 0.0)
    gradient = jnp.where(is_free, simplex.reduced_costs(tableau, form.costs(form.slopes(t))), 0.0)
    move = _conjugate_gradients(rows, form.curvatures(t), -gradient)

    rates, now = tableau.entries @ move, take(v, tableau.basic)
    ends = jnp.where(rates > 0, take(program.upper, tableau.basic), take(program.lower, tableau.basic))
    is_limit = (take(program.inverse_curvature, tableau.basic) == 0) & (jnp.abs(rates) > _AT_REST)
    length = jnp.clip(jnp.min(jnp.where(is_limit, (ends - now) / rates, 1.0)), 0, 1)
    return length * (rows @ move)


def _conjugate_gradients(rows: Array, curvatures: Array, right: Array) -> Array:
    """Solve rowsᵀ·diag(curvatures)·rows · u = right, for as long as the curvature met is positive."""
    target = _SOLVED_RESIDUAL * jnp.sum(right**2)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, residual, direction, count = state
        image = (curvatures * (rows @ direction)) @ rows
        curvature, before = jnp.sum(direction * image), jnp.sum(residual**2)
        length = jnp.where(curvature > 0, before / curvature, 0.0)
        residual = jnp.where(curvature > 0, residual - length * image, 0.0)
        return (
            u + length * direction,
            residual,
            residual + jnp.sum(residual**2) / before * direction,
            count + 1,
        )

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (jnp.sum(state[1] ** 2) > target) & (state[3] < len(curvatures))

    return jax.lax.while_loop(goes_on, step, (jnp.zeros_like(right), right, right, jnp.int32(0)))[0]
