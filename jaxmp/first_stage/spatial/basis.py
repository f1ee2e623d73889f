"""The dual simplex method on a basis of N binding rows, for N columns. No other row is stored.

So a row that enters may be any plane, and stays valid in all smaller boxes. Each has two finite ends, and
binds at the one that its multiplier's sign asks for, so every basis gives a bound. Only `normals` and `ends`
are trusted: the directions merely propose multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.first_stage import simplex
from jaxmp.first_stage.spatial.form import Form
from jaxmp.first_stage.spatial.planes import Rows, pattern_of
from jaxmp.first_stage.vectors import greatest_at, take

_FEASIBLE = 1e-10  # of a row's range on the root
_LEAST_PIVOT = 1e-9  # likewise, for the whole range of the row that leaves
_TIE = 1e-13  # of the objective's range: added to each multiplier's worth, so that the largest pivot wins


class Basis(NamedTuple):
    """ends[0] ≤ normals·v ≤ ends[1]."""

    directions: Array  # (N, size): how w moves with each of these rows, while the others stay
    normals: Array  # (N, N)
    ends: Array  # (2, N)
    sources: Array  # each one's place among the `Rows` that it was taken from

    @property
    def multipliers(self) -> Array:
        return self.directions[:, -1]


class Vertex(NamedTuple):
    """If it `is_empty`, the row `missed` cannot be met."""

    basis: Basis
    at_upper: Array
    w: Array
    missed: Array
    miss: Array  # by how much that row is too high; 0 at an optimum
    is_empty: Array
    steps: Array

    @property
    def ways(self) -> Array:
        """From the end at which each row of the basis binds to its other end."""
        return jnp.where(self.at_upper, -1.0, 1.0) * (self.basis.ends[1] - self.basis.ends[0])


def of_the_box(form: Form, box: Array) -> Basis:
    N = form.layout.columns
    return Basis(first_directions(form), jnp.eye(N), box[:, :N], jnp.arange(N, dtype=jnp.int32))


def first_directions(form: Form) -> Array:
    return jnp.hstack([np.eye(form.layout.columns), form.matrix.T])


def in_columns(form: Form, places: Array, values: Array) -> tuple[Array, Array]:
    """Σ values·w[places] as normal·v + offset."""
    on_w, N = spread(form.layout.size, places, values), form.layout.columns
    return on_w[:N] + on_w[N:] @ form.matrix, on_w[N:] @ form.offsets


def spread(size: int, places: Array, values: Array) -> Array:
    return sum(
        jnp.where(jnp.arange(size) == place, value, 0.0) for place, value in zip(places, values, strict=True)
    )


def exchanged(directions: Array, rates: Array, leaving: Array) -> Array:
    """The pivot. `rates` are those of the entering row along each direction."""
    # Each vector ends in a division, which XLA will not repeat for every entry. So it updates in place.
    leaves, row = jnp.arange(len(rates)) == leaving, take(directions, leaving) / take(rates, leaving)
    down = jnp.where(leaves, rates, -rates) / jnp.where(leaves, rates, 1.0)
    return jnp.where(leaves[:, None], 0.0, directions) + down[:, None] * row


def solve(
    form: Form, rows: Rows, basis: Basis, w: Array, enough: Array, unit: Array, most_steps: Array
) -> Vertex:
    """Pivot until the rows are met or cannot be, the value is `enough`, or the steps run out.

    w is the last vertex, and `unit` the objective's range.
    """
    layout, N, places = form.layout, form.layout.columns, pattern_of(form.layout).places
    own = jnp.minimum(basis.sources, layout.size - 1)
    ends = take(rows.ends[:, : layout.size].T - jnp.pad(form.offsets, (N, 0))[:, None], own).T
    basis = basis._replace(ends=jnp.where(basis.sources < layout.size, ends, basis.ends))
    activities, worth = basis.normals @ w[:N], basis.multipliers * (basis.ends[1] - basis.ends[0])
    at_upper = jnp.where(abs(worth) > _TIE * unit, worth < 0, 2 * activities > basis.ends[0] + basis.ends[1])
    w = form.extended(w[:N]) + (jnp.where(at_upper, *basis.ends[::-1]) - activities) @ basis.directions

    def priced(now: Vertex) -> Vertex:
        terms = rows.values * now.w[places]
        activities = terms[0] + terms[1] + terms[2]
        misses = activities - jnp.clip(activities, *rows.ends)
        missed = greatest_at(scores := abs(misses) * rows.weights)
        return now._replace(
            missed=missed, miss=jnp.where(take(scores, missed) > _FEASIBLE, take(misses, missed), 0.0)
        )

    def goes_on(now: Vertex) -> Array:
        return (now.miss != 0) & ~now.is_empty & (now.w[-1] < enough) & (now.steps < most_steps)

    start = Vertex(basis, at_upper, w, jnp.int32(0), 0.0, jnp.asarray(False), jnp.int32(0))
    return jax.lax.while_loop(goes_on, lambda now: priced(_stepped(form, rows, now, unit)), priced(start))


def missed_row(form: Form, rows: Rows, vertex: Vertex) -> tuple[Array, Array, Array]:
    """Its normal, its ends, and its rate along each direction."""
    places, values = (
        take(jnp.asarray(pattern_of(form.layout).places.T), vertex.missed),
        take(rows.values.T, vertex.missed),
    )
    normal, offset = in_columns(form, places, values)
    rates = vertex.basis.directions @ spread(form.layout.size, places, values)
    return normal, take(rows.ends.T, vertex.missed) - offset, rates


def _stepped(form: Form, rows: Rows, now: Vertex, unit: Array) -> Vertex:
    """The missed row enters. Others flip to their far ends, by their ratios, until one leaves."""
    basis, weight = now.basis, take(rows.weights, now.missed)
    normal, ends, rates = missed_row(form, rows, now)
    ways = now.ways
    gains = -jnp.sign(now.miss) * weight * rates * ways
    ratios = (jnp.maximum(basis.multipliers * ways, 0) + _TIE * unit) / gains
    ratios = jnp.where(gains > _LEAST_PIVOT, ratios, jnp.inf)
    leaving, left, unflipped, _ = simplex.ratio_test(
        ratios, jnp.where(ratios < jnp.inf, gains, jnp.inf), abs(now.miss) * weight, 0.0
    )
    is_empty, flips = take(unflipped, leaving) == jnp.inf, unflipped != ratios
    leaves = (jnp.arange(len(rates)) == leaving) & ~is_empty
    moves = jnp.where(flips, ways, jnp.where(leaves, ways * left / gains, 0.0))
    rates = jnp.where(is_empty, 1.0 * (jnp.arange(len(rates)) == leaving), rates)
    basis = Basis(
        exchanged(basis.directions, rates, leaving),
        jnp.where(leaves[:, None], normal, basis.normals),
        jnp.where(leaves, ends[:, None], basis.ends),
        jnp.where(leaves, now.missed, basis.sources),
    )
    w = now.w + jnp.where(is_empty, 0.0, moves) @ now.basis.directions
    at_upper = jnp.where(leaves, now.miss > 0, now.at_upper ^ (flips & ~is_empty))
    return now._replace(basis=basis, at_upper=at_upper, w=w, is_empty=is_empty, steps=now.steps + 1)
