"""Depth-first branch and reduce. Each step bounds the top rectangle, and closes, shrinks or splits it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.first_stage import sifting
from jaxmp.first_stage.bound import Chords, Proof, chords, objective_bound, reduced_ends
from jaxmp.first_stage.form import DenseForm, Enclosure, next_anchor, relaxation
from jaxmp.first_stage.simplex import Tableau, Vertex
from jaxmp.first_stage.vectors import take

DEPTH = 64  # the most open rectangles
_SHRINK = 0.7  # a rectangle is bounded again whole if reduction leaves less than this share of its error
_LOOSE = 0.3  # the same if the parabolas are off by this share of what the chords hide
# Of the distance to the cut-off: what the quadratic variables may leave unresolved, all together. Beside
# 0.02, that saves up to a fifth of the pivots, for 5% more rectangles.
_ACCURACY = 0.5
_MOST_REPEATS = 100  # of one rectangle. Shrinking by `_SHRINK` that often leaves no error at all
_NEGLIGIBLE = 0.02  # of the allowed gap: an error that no further work on it could matter for


class Stack(NamedTuple):
    """The stack of open rectangles, of which there are `depth`."""

    ends: Array  # (DEPTH, 2, p)
    bounds: Array  # (DEPTH,)
    depth: Array
    anchor: Array  # (p,): where the parabolas touch the convex terms
    must_finish: Array  # the top rectangle's program is to be solved to the end
    is_stuck: Array  # rounding, or the depth, keeps the top rectangle from closing
    repeats: Array  # how often in a row the top rectangle has been left whole
    nodes: Array
    splits: Array

    def least_bound(self) -> Array:
        return jnp.min(jnp.where(jnp.arange(DEPTH) < self.depth, self.bounds, jnp.inf))


class _Successors(NamedTuple):
    """What becomes of the top rectangle: `count` of the two `halves` take its place, the last on top."""

    halves: Array  # (2, 2, p)
    count: Array
    value: Array  # of the program's point; +∞ if it has none


def planted(lower: Array, upper: Array, anchor: Array) -> Stack:
    ends = jnp.broadcast_to(jnp.stack([lower, upper]), (DEPTH, 2, len(lower)))
    zero = jnp.int32(0)
    no = jnp.asarray(False)
    return Stack(ends, jnp.full(DEPTH, -jnp.inf), zero + 1, anchor, no, no, zero, zero, zero)


def step(
    form: DenseForm,
    root: Enclosure,
    tableau: Tableau,
    tree: Stack,
    cutoff: Array,
    allowance: Array,
    most_steps: Array,
) -> tuple[Tableau, Stack, Array, Array]:
    """Bound the top rectangle. Also returns the value and the coordinates of a feasible point in it."""
    top = tree.depth - 1
    ends, known = take(tree.ends, top), take(tree.bounds, top)
    box, lines = root.with_ends(*ends), chords(form, *ends)
    program = relaxation(form, box, lines.slopes, tree.anchor)
    constant = jnp.sum(lines.intercepts)
    if form.has_convex:
        constant += jnp.sum(
            jnp.where(form.convex, form.terms(tree.anchor) - program.cost[: form.p] * tree.anchor, 0.0)
        )
    enough = jnp.where(tree.must_finish, jnp.inf, cutoff + _NEGLIGIBLE * allowance - constant)
    accuracy = jnp.where(tree.must_finish | (known == -jnp.inf), 0.0, _ACCURACY * (cutoff - known))
    accuracy = jnp.maximum(accuracy, _NEGLIGIBLE * allowance) / form.p
    tableau, solution = sifting.solve(form.matrix, tableau, program, most_steps, enough, accuracy)
    proof = objective_bound(form, box, lines, solution.multipliers)
    bound = jnp.fmax(proof.bound, known)

    is_closed = bound >= cutoff
    unchanged = _Successors(jnp.stack([ends, ends]), jnp.where(is_closed, 0, 1), jnp.inf)
    halves, count, value = jax.lax.cond(
        ~is_closed & solution.is_optimal,
        lambda: _shrunk_or_split(form, box, lines, proof, tableau, solution, cutoff),
        lambda: unchanged,
    )
    t, depth = solution.point[: form.p], (top + count).astype(jnp.int32)
    tree = Stack(
        ends=jax.lax.dynamic_update_slice_in_dim(tree.ends, halves, top, 0),
        bounds=jax.lax.dynamic_update_slice_in_dim(tree.bounds, jnp.full(2, bound), top, 0),
        depth=depth,
        anchor=jnp.where(solution.is_optimal, next_anchor(form, tree.anchor, t), tree.anchor),
        must_finish=~is_closed & ~solution.is_optimal,
        is_stuck=(depth >= DEPTH - 1) | (tree.repeats > _MOST_REPEATS),
        repeats=jnp.where(count == 1, tree.repeats + 1, 0),
        nodes=tree.nodes + 1,
        splits=tree.splits + (count == 2),
    )
    return tableau, tree, value, t


def _shrunk_or_split(
    form: DenseForm,
    box: Enclosure,
    lines: Chords,
    proof: Proof,
    tableau: Tableau,
    solution: Vertex,
    cutoff: Array,
) -> _Successors:
    """Reduce an open rectangle, and split it if that is not enough.

    The edge is chosen by what its chord hides at the program's point, times what it can hide once reduced.
    """
    p, t = form.p, solution.point[: form.p]
    terms = form.terms(t)
    value = jnp.sum(form.linear * solution.point[form.k :]) + jnp.sum(terms)
    hidden = jnp.where(form.concave, terms - lines.intercepts - lines.slopes * t, 0.0)
    lower, upper = reduced_ends(form, box, proof, tableau, cutoff)

    spreads = _spreads(form, lower, upper)
    errors, before = (
        jnp.abs(form.weights) * each**2 for each in (spreads, _spreads(form, box.lower[:p], box.upper[:p]))
    )
    stays_whole = jnp.sum(errors) < _SHRINK * jnp.sum(before)
    if form.has_convex:
        stays_whole |= ~(value - jnp.sum(hidden) - proof.bound <= _LOOSE * jnp.sum(hidden))
    # The chord of a logarithm hides most at the logarithmic mean.
    logarithmic = jnp.where(spreads > 0, (upper - lower) / spreads, lower)
    middle = jnp.clip(logarithmic if form.is_product else (lower + upper) / 2, lower, upper)
    edge = ~stays_whole & (jnp.arange(p) == jnp.argmax(hidden * errors))
    low = jnp.stack([lower, jnp.where(edge, middle, upper)])
    high = jnp.stack([jnp.where(edge, middle, lower), upper])
    halves = jnp.where(jnp.any(edge & (t < middle)), jnp.stack([high, low]), jnp.stack([low, high]))
    return _Successors(halves, jnp.where(stays_whole, 1, 2), value)


def _spreads(form: DenseForm, lower: Array, upper: Array) -> Array:
    """The lengths of the concave edges. A chord's error grows with the square of its edge's."""
    return jnp.where(form.concave, form.atom.distance(lower, upper), 0.0)
