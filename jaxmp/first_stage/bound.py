"""Bounds and reductions from the original rows. They hold for any multipliers, and NaN proves nothing.

For any y, the Lagrangian cost·v + y·(Mx − v[:k]) equals the cost wherever v = (Mx, x). It is separable, with

    rates = cost + (−y, Mᵀy),

so its least value on a box is a sum of one-variable minima. Rounding is charged by the sizes of the terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.flow import fenced, total
from jaxmp.base.tolerances import EPS
from jaxmp.first_stage.form import DenseForm, Enclosure
from jaxmp.first_stage.simplex import Tableau, rows_of
from jaxmp.first_stage.vectors import greatest, take

_LONGEST_STEP = 1e6  # along such a row; further on, rounding would take what it gains
_TINY = 1e-200  # keeps a quotient finite


class Chords(NamedTuple):
    """Lines under the concave terms on a rectangle. Other terms have zeros here."""

    slopes: Array
    intercepts: Array
    size: Array  # of the terms' values, for rounding margins


class Proof(NamedTuple):
    """A bound on the objective in a box, and what reduction needs of it."""

    bound: Array
    rates: Array
    constant: Array  # the part of the bound that no variable moves, with its rounding margin


def chords(form: DenseForm, lower: Array, upper: Array) -> Chords:
    """Whatever rounding does to a slope, its intercept keeps the line under the term at both ends."""
    left, right = form.terms(lower), form.terms(upper)
    slopes = jnp.where(upper > lower, (right - left) / (upper - lower), form.slopes(lower))
    intercepts = jnp.minimum(left - slopes * lower, right - slopes * upper)
    sizes = jnp.abs(left) + jnp.abs(right)
    slopes, intercepts, sizes = (jnp.where(form.concave, part, 0.0) for part in (slopes, intercepts, sizes))
    return Chords(slopes, intercepts, jnp.sum(sizes))


def least_cost(form: DenseForm, box: Enclosure, cost: Array, y: Array) -> Array:
    """The bound on the linear function cost·v."""
    rates = cost + rates_of(form.matrix, y)
    return total(jnp.minimum(rates * box.lower, rates * box.upper)) - _margin(form, box, cost, y)


def objective_bound(form: DenseForm, box: Enclosure, lines: Chords, y: Array) -> Proof:
    """The bound on the objective: chords for its concave terms, and its convex terms as they are."""
    cost = form.costs(lines.slopes)
    rates = cost + rates_of(form.matrix, y)
    margin = _margin(form, box, cost, y) + _share(form) * lines.size
    constant = jnp.sum(lines.intercepts) - margin - form.error @ box.sizes[form.k :] ** 2
    return Proof(constant + _least_sum(form, box, rates), rates, constant)


def reduced_ends(
    form: DenseForm, box: Enclosure, proof: Proof, tableau: Tableau, cutoff: Array
) -> tuple[Array, Array]:
    """Ends for the concave t that keep every point under the cut-off.

    The tableau's row of tⱼ is a direction for y that changes no other basic variable's rate. A step
    along it gives tⱼ a rate of its own, which then cuts off the tⱼ that lift the bound too far.
    """
    p, k, place = form.p, form.k, tableau.place[: form.k]
    on_rows = jnp.where(place < k, 0.0, take(rows_of(tableau, p).T, jnp.maximum(place - k, 0)).T)
    directions = jnp.eye(p, k) - on_rows

    # How far each variable can move off its cheaper end, and in which direction, before the cut-off.
    slack, prices = cutoff - proof.bound, jnp.abs(proof.rates)
    reach = jnp.minimum(box.upper - box.lower, slack / jnp.maximum(prices, _TINY))
    moves = jnp.where(proof.rates > 0, reach, -reach)
    spreads = jnp.zeros(p)  # the same for the convex terms, which can move either way
    if form.has_convex:
        t = _convex_minimisers(form, box, proof.rates[:p])
        spreads = jnp.where(form.convex, jnp.sqrt(slack / 2 / form.curvatures(t)), 0.0)
        moves = jnp.where(jnp.pad(form.convex, (0, len(moves) - p)), 0.0, moves)

    def ends_of(j: Array) -> Array:
        """By one step each way, as long as the variable that rises most along it allows."""
        direction, own = take(directions, j), jnp.stack([take(box.lower, j), take(box.upper, j)])
        changes, margin = (
            fenced(rates_of(form.matrix, direction)),
            _share(form) * (abs(direction) @ box.sizes[:k]),
        )
        rises, sides = jnp.where(jnp.arange(len(moves)) == j, 0.0, changes * moves), np.array([-1.0, 1.0])
        either_way = jnp.max(abs(changes[:p]) * spreads, initial=_TINY)
        rise = jnp.maximum(jnp.stack([greatest(-rises), greatest(rises)]), either_way)
        steps = jnp.minimum(slack / rise, _LONGEST_STEP)
        rates = proof.rates - (sides * steps)[:, None] * changes
        room = cutoff - (proof.constant - steps * margin + _least_sum(form, box, rates))
        rate = sides * (take(proof.rates, j) - sides * steps * take(changes, j))
        length = jnp.maximum(room, 0) / rate + 4 * EPS * take(box.sizes, j)
        return jnp.where((rate > 0) & (length < own[1] - own[0]), own[::-1] + sides * length, own)

    ends, order = jnp.stack([box.lower[:p], box.upper[:p]]), jnp.arange(p)
    lower, upper = jax.lax.fori_loop(
        0,
        p,
        lambda j, ends: jax.lax.cond(
            take(form.concave, j), lambda: jnp.where(order == j, ends_of(j)[:, None], ends), lambda: ends
        ),
        ends,
    )
    return jnp.minimum(lower, upper), upper


def rates_of(matrix: Array, y: Array) -> Array:
    return jnp.concatenate([-y, y @ matrix])


def _least_sum(form: DenseForm, box: Enclosure, rates: Array) -> Array:
    """The least value on the box of rates·v and the convex terms, for each row of `rates`."""
    least = jnp.minimum(rates * box.lower, rates * box.upper)
    if not form.has_convex:
        return total(least)
    p = form.p
    t = _convex_minimisers(form, box, rates[..., :p])
    terms = form.terms(t)
    curved = jnp.where(
        form.convex, terms - _share(form) * jnp.abs(terms) + rates[..., :p] * t, least[..., :p]
    )
    return jnp.sum(curved, axis=-1) + total(least[..., p:])


def _convex_minimisers(form: DenseForm, box: Enclosure, rates: Array) -> Array:
    return jnp.clip(form.where_slope_is(-rates), box.lower[: form.p], box.upper[: form.p])


def _share(form: DenseForm) -> float:
    """The relative error of a bound: its longest chain is a sum over the rows and then one over all of v."""
    return EPS * (len(form.lower) + form.k + 8)


def _margin(form: DenseForm, box: Enclosure, cost: Array, y: Array) -> Array:
    return _share(form) * (jnp.abs(cost) @ box.sizes + jnp.abs(y) @ box.sizes[: form.k])
