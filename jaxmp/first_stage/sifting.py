"""The simplex method on a working set of the columns, for forms with far more variables than rows.

The others are *parked* at fixed values, which are part of the tableau's column of constants. After each
solve all are priced, and those that should move take the places of others. Nothing here is trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.flow import fenced, total
from jaxmp.first_stage import simplex
from jaxmp.first_stage.bound import rates_of
from jaxmp.first_stage.simplex import BoxedProgram, Tableau, Vertex
from jaxmp.first_stage.vectors import greatest_at, leaders, put, take

_LEAST_WIDTH, _BASES = 128, 3  # the set has room for so many columns, and for so many bases
_LEAST_SAVING = 3  # times fewer columns, to pay for the pricing
_MOST_SWAPS = (
    32  # after one pricing, each from its own group of variables. Further prices would be out of date
)
_NO_GAIN = 1e-10  # of the largest multiplier: a smaller gain is the tableau's drift
_EMPTY = _NO_GAIN * simplex.RAY_LENGTH  # a bound beyond this shows that no column can mend a dual ray


class _Round(NamedTuple):
    tableau: Tableau
    vertex: Vertex
    is_priced: Array  # no parked variable gains


class _Swapping(NamedTuple):
    tableau: Tableau
    gains: Array  # of moving each candidate to its other end
    spare: Array  # (width,): how little each column of the tableau is needed; 0 if it must stay
    best: Array  # the candidate that gains most
    count: Array


def width_for(k: int, n: int) -> int:
    """Of the tableau for a matrix (k, n)."""
    width = max(_LEAST_WIDTH, _BASES * k)
    return width if _LEAST_SAVING * width <= n else n


def first_tableau(matrix: Array, x: Array) -> Tableau:
    """The variables that do not fit in are parked at x. The last column holds the constants."""
    k, n = matrix.shape
    if (width := width_for(k, n)) == n:
        return simplex.first_tableau(matrix)
    columns, place = np.append(np.arange(width - 1), n - 1), np.full(k + n, k + width, np.int32)
    place[:k], place[k + columns] = np.arange(k), k + np.arange(width)
    parked = jnp.where(place == k + width, jnp.pad(x, (k, 0)), 0.0)
    entries = jnp.column_stack([matrix[:, : width - 1], matrix[:, -1] + matrix @ parked[k:]])
    nonbasic = jnp.asarray(k + columns, jnp.int32)
    return simplex.first_tableau(entries)._replace(nonbasic=nonbasic, place=jnp.asarray(place), parked=parked)


def solve(
    matrix: Array,
    tableau: Tableau,
    program: BoxedProgram,
    most_steps: Array,
    enough: Array = jnp.inf,
    accuracy: Array = 0.0,
) -> tuple[Tableau, Vertex]:
    """As `simplex.solve`, over all the columns of the matrix."""
    if tableau.parked is None:
        return simplex.solve(tableau, program, most_steps, enough, accuracy)

    def solved_and_priced(now: _Round) -> _Round:
        start = now.tableau
        # After a swap the set is solved to its end, or the same columns could come and go for ever.
        early = jnp.where(start.steps == tableau.steps, enough - program.cost @ start.parked, jnp.inf)
        end, vertex = simplex.solve(start, program, most_steps, early, accuracy)
        rates = program.cost + rates_of(matrix, vertex.multipliers)
        bound = total(jnp.minimum(rates * program.lower, rates * program.upper))
        is_enough = bound >= jnp.minimum(enough, _EMPTY)
        rates *= 1 / jnp.maximum(1, jnp.max(abs(vertex.multipliers)))
        new = jax.lax.cond(
            is_enough, lambda: end, lambda: _swapped(matrix, end, program, rates, vertex.is_empty)
        )
        return _Round(new, vertex._replace(is_optimal=vertex.is_optimal & ~is_enough), new.steps == end.steps)

    no = jnp.asarray(False)
    first = _Round(tableau, Vertex(program.lower, jnp.zeros(len(matrix)), no, no), no)
    tableau, vertex, is_priced = jax.lax.while_loop(
        lambda now: ~now.is_priced & (now.tableau.steps < most_steps), solved_and_priced, first
    )
    return tableau, vertex._replace(
        is_optimal=vertex.is_optimal & is_priced, is_empty=vertex.is_empty & is_priced
    )


def _swapped(matrix: Array, tableau: Tableau, program: BoxedProgram, rates: Array, is_ray: Array) -> Tableau:
    """With the parked variables that gain most at these reduced costs. Each swap counts as a step."""
    (k, width), nonbasic = tableau.entries.shape, tableau.nonbasic
    gains = rates * (tableau.parked - jnp.where(rates > 0, program.lower, program.upper))
    gains = jnp.where((tableau.place == k + width) & (gains > 0), gains, 0.0)
    is_fixed = take(program.lower, nonbasic) == take(program.upper, nonbasic)
    # After a ray the columns leave in turn. By their rates, two rays could evict each other's for ever.
    spare = jnp.where(is_ray, (tableau.steps - 1 - jnp.arange(width)) % width, abs(take(rates, nonbasic)))
    spare = jnp.where(is_fixed, 1 / _NO_GAIN, spare + _NO_GAIN)
    spare = jnp.where((nonbasic >= k) & (jnp.arange(width) < width - 1), spare, 0.0)
    candidates = leaders(gains, _MOST_SWAPS)
    gains = take(gains, candidates)
    start = _Swapping(tableau, gains, spare, greatest_at(gains), jnp.int32(0))
    end = jax.lax.while_loop(
        lambda now: take(now.gains, now.best) > _NO_GAIN,
        lambda now: _after_a_swap(matrix, program, now, take(candidates, now.best)),
        start,
    )
    return end.tableau._replace(steps=tableau.steps + end.count)


def _after_a_swap(matrix: Array, program: BoxedProgram, now: _Swapping, entering: Array) -> _Swapping:
    """The entering variable takes the column that is needed least, whose variable is parked where it is."""
    tableau, column, (k, width) = now.tableau, greatest_at(now.spare), now.tableau.entries.shape
    leaving = take(tableau.nonbasic, column)
    value = jnp.where(
        take(tableau.at_upper, column), take(program.upper, leaving), take(program.lower, leaving)
    )
    on_rows = jnp.append(take(matrix.T, entering - k), 0.0)
    new = take(on_rows, jnp.minimum(tableau.basic, k))
    new -= tableau.entries @ take(on_rows, jnp.minimum(tableau.nonbasic, k))
    old, before = take(tableau.entries.T, column), tableau.entries[:, -1]
    constants = before + value * old - take(tableau.parked, entering) * new
    lengths = tableau.lengths + new**2 - old**2 + constants**2 - before**2
    # All that is written passes the fence, so XLA knows that the reading is over, and writes in place.
    new, constants, lengths, entering, leaving = fenced((new, constants, lengths, entering, leaving))
    tableau = tableau._replace(
        entries=put(put(tableau.entries, column, new, 1), width - 1, constants, 1),
        nonbasic=put(tableau.nonbasic, column, entering),
        place=put(put(tableau.place, entering, k + column), leaving, k + width),
        parked=put(put(tableau.parked, entering, 0.0), leaving, value),
        lengths=jnp.fmax(lengths, 1),
    )
    gains = put(now.gains, now.best, 0.0)
    return _Swapping(tableau, gains, put(now.spare, column, 0.0), greatest_at(gains), now.count + 1)
