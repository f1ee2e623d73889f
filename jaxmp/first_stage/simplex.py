"""The dual simplex method on a dense tableau, for variables that are boxed or have a convex quadratic cost.

The variables are v = (Mx, x): k rows, and then n columns. Every basis is dual feasible once each nonbasic
variable sits where its reduced cost puts it, so costs and boxes may change freely between solves, and each
iterate gives a bound. Nothing here is trusted: the multipliers are only proposals to `bound`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.flow import fenced, total
from jaxmp.first_stage.vectors import greatest_at, least_at, put, take

_FEASIBLE = 1e-10  # how far a basic variable may be outside its box
_LEAST_PIVOT = 1e-9  # smaller entries of the tableau are taken for rounding
_TIE = 1e-13  # added to each reduced cost in the ratio test, so that the largest pivot wins a tie
RAY_LENGTH = 2.0**100  # the step along a dual ray, beside which the multipliers before it vanish


class BoxedProgram(NamedTuple):
    """Minimise Σ cost·v + Σ (v − centre)² / (2·inverse_curvature). Each field has one entry per variable.

    A variable with an `inverse_curvature` is *quadratic*. It has no box, and sits where its cost puts it.
    Without any, `inverse_curvature` and `centre` are None.
    """

    cost: Array
    lower: Array
    upper: Array
    inverse_curvature: Array = None
    centre: Array = None

    @property
    def is_linear(self) -> bool:
        return self.inverse_curvature is None


class Tableau(NamedTuple):
    """v[basic] = entries · v[nonbasic]."""

    entries: Array  # (k, n)
    basic: Array  # (k,)
    nonbasic: Array  # (n,)
    place: Array  # (k + n,): each variable's index in the basic ones followed by the nonbasic ones
    at_upper: Array  # (n,): which end each nonbasic variable is at
    lengths: Array  # (k,): 1 plus the squares of each row of `entries`, as pivots have updated it
    steps: Array  # the pivots and solves so far
    parked: Array = None  # with `sifting`, the values of the variables that have no column, and else 0


class Vertex(NamedTuple):
    point: Array  # (k + n,)
    multipliers: Array  # (k,): the y of the Lagrangian cost·v + y·(Mx − v[:k])
    is_optimal: Array
    is_empty: Array  # then the multipliers are `RAY_LENGTH` along a ray


class _Iterate(NamedTuple):
    tableau: Tableau
    reduced: Array  # (n,): the nonbasic variables' reduced costs
    cost_shift: Array  # (k,): what the dual adds to each basic variable's cost; 0 unless it is quadratic
    is_empty: Array
    inside: Array = None  # (k,): the values of the basic variables
    outside: Array = None  # (n,): and of the nonbasic ones
    row: Array = None  # the basic variable to mend next
    miss: Array = None  # by how much that one is too large; 0 if the iterate is optimal
    bound: Array = None


def first_tableau(matrix: Array) -> Tableau:
    k, n = matrix.shape
    indices = jnp.arange(k + n, dtype=jnp.int32)
    return Tableau(
        matrix, indices[:k], indices[k:], indices, jnp.zeros(n, bool), 1 + total(matrix**2), jnp.int32(0)
    )


def solve(
    tableau: Tableau, program: BoxedProgram, most_steps: Array, enough: Array = jnp.inf, accuracy: Array = 0.0
) -> tuple[Tableau, Vertex]:
    """Pivot until the program is solved or empty, its bound is `enough`, or the steps run out.

    `accuracy` is the share of the objective that each quadratic variable may leave unresolved.
    """
    k = len(tableau.basic)
    reduced = reduced_costs(tableau, program.cost)
    at_upper = jnp.where(jnp.abs(reduced) > _TIE, reduced < 0, tableau.at_upper)
    tableau = tableau._replace(at_upper=at_upper, steps=tableau.steps + 1)

    def goes_on(now: _Iterate) -> Array:
        return (now.miss != 0) & ~now.is_empty & (now.bound < enough) & (now.tableau.steps < most_steps)

    start = _priced(_Iterate(tableau, reduced, jnp.zeros(k), jnp.asarray(False)), program, accuracy)
    end = jax.lax.while_loop(goes_on, lambda now: _priced(_stepped(now, program), program, accuracy), start)
    place = end.tableau.place
    rates = take(jnp.concatenate([-end.cost_shift, end.reduced]), place[:k])
    point = by_variable(end.tableau, jnp.concatenate([end.inside, end.outside]))
    point = point if tableau.parked is None else point + tableau.parked
    solution = Vertex(point, program.cost[:k] - rates, end.miss == 0, end.is_empty)
    return end.tableau, solution._replace(is_optimal=solution.is_optimal & ~end.is_empty)


def by_variable(tableau: Tableau, values: Array) -> Array:
    """From values for the basic variables and then the nonbasic ones. A parked one gets 0."""
    return take(jnp.append(values, 0.0), tableau.place)


def reduced_costs(tableau: Tableau, cost: Array) -> Array:
    return take(cost, tableau.nonbasic) + take(cost, tableau.basic) @ tableau.entries


def rows_of(tableau: Tableau, count: int) -> Array:
    """(count, n): the first variables in terms of the nonbasic ones."""
    (k, n), place = tableau.entries.shape, tableau.place[:count]
    rows = take(tableau.entries, jnp.minimum(place, k - 1))
    return jnp.where(place[:, None] < k, rows, place[:, None] - k == jnp.arange(n))


def _priced(now: _Iterate, program: BoxedProgram, accuracy: Array) -> _Iterate:
    """The iterate with its point, its bound, and the basic variable of the steepest edge."""
    entries, basic, nonbasic, _, at_upper, lengths, *_ = now.tableau
    outside = jnp.where(at_upper, take(program.upper, nonbasic), take(program.lower, nonbasic))
    curved: Array = 0.0
    if not program.is_linear:
        give = take(program.inverse_curvature, nonbasic) * now.reduced
        outside = jnp.where(
            take(program.inverse_curvature, nonbasic) > 0, take(program.centre, nonbasic) - give, outside
        )
        curved = give @ now.reduced / 2
    # A step of a linear program moves few variables, and has followed them, to spare this product.
    inside = now.inside if program.is_linear and now.inside is not None else entries @ outside
    misses = inside - jnp.clip(inside, take(program.lower, basic), take(program.upper, basic))
    is_missed = ~(jnp.abs(misses) <= _FEASIBLE)
    if not program.is_linear:
        inverse_curvature, centre = take(program.inverse_curvature, basic), take(program.centre, basic)
        misses = jnp.where(
            inverse_curvature > 0, inside - centre - inverse_curvature * now.cost_shift, misses
        )
        is_missed = ~(misses**2 <= jnp.maximum(_FEASIBLE**2, 2 * inverse_curvature * accuracy))
        curved -= jnp.sum(now.cost_shift * (centre + inverse_curvature * now.cost_shift / 2))
    misses = jnp.where(is_missed, misses, 0.0)
    row = greatest_at(misses**2 / lengths)
    bound = now.reduced @ outside + curved
    return now._replace(inside=inside, outside=outside, row=row, miss=take(misses, row), bound=bound)


def _stepped(now: _Iterate, program: BoxedProgram) -> _Iterate:
    """One dual step: the chosen basic variable's cost moves for as long as that raises the bound."""
    tableau, sign = now.tableau, jnp.sign(now.miss)
    sides = jnp.where(tableau.at_upper, sign, -sign)
    row = fenced(take(tableau.entries, now.row))  # or XLA would copy the tableau to read it again
    rates = row * sides  # at which the reduced costs approach 0
    widths = take(program.upper - program.lower, tableau.nonbasic)
    curvatures, own_curvature = jnp.zeros_like(row), 0.0
    if not program.is_linear:
        inverse_curvature = take(program.inverse_curvature, tableau.nonbasic)
        widths = jnp.where(inverse_curvature > 0, 0.0, widths)
        curvatures = jnp.where(jnp.abs(row) > _LEAST_PIVOT, inverse_curvature * row**2, 0.0)
        own_curvature = take(program.inverse_curvature, take(tableau.basic, now.row))
    distances = jnp.maximum(jnp.where(tableau.at_upper, -now.reduced, now.reduced), 0)
    ratios = jnp.where((rates > _LEAST_PIVOT) & (widths > 0), (distances + _TIE) / rates, jnp.inf)

    curvature = own_curvature + total(curvatures)
    moves = jnp.where(tableau.at_upper, -widths, widths)
    column, left, unflipped, inside = ratio_test(
        ratios,
        rates * widths,
        jnp.abs(now.miss),
        curvature,
        now.inside,
        (lambda j: take(moves, j) * _column(tableau.entries, j)) if program.is_linear else None,
    )
    is_blocked = take(ratios, column) * curvature < left  # false for NaN: no ratio, and no curvature
    is_blocked &= take(unflipped, column) < jnp.inf
    is_empty = ~is_blocked & ~(curvature > 0)
    length = jnp.where(is_blocked, take(distances, column) / take(rates, column), left / curvature)
    length = jnp.where(is_empty, RAY_LENGTH, length)
    is_exchange = is_blocked
    if not program.is_linear:
        column = jnp.where(is_blocked, column, jnp.argmax(curvatures).astype(jnp.int32))
        is_exchange |= take(curvatures, column) > own_curvature

    length, is_exchange, is_blocked, is_empty = fenced((length, is_exchange, is_blocked, is_empty))
    tableau = tableau._replace(at_upper=tableau.at_upper ^ (unflipped != ratios), steps=tableau.steps + 1)
    cost_shift = now.cost_shift + jnp.where(jnp.arange(len(now.cost_shift)) == now.row, sign * length, 0.0)
    moved = now._replace(tableau=tableau, reduced=now.reduced + sign * length * row, cost_shift=cost_shift)
    moved = moved._replace(is_empty=is_empty, inside=inside, miss=sign * left)
    return _exchanged(moved, row, column, is_exchange, is_blocked)


class LongStep(NamedTuple):
    column: Array  # the first variable that does not flip
    left: Array  # of the miss
    unflipped: Array  # the ratios, with infinity for those that do
    inside: Array  # the basic variables' values after the flips, if they were asked for


def ratio_test(
    ratios: Array,
    gains: Array,
    miss: Array,
    curvature: Array,
    inside: Array = None,
    moved_by: Callable[[Array], Array] | None = None,
) -> LongStep:
    """The long step: variables flip to their other ends in the order of `ratios`, while that is not enough.

    Each flip mends `gains` of the miss, and adds `moved_by(column)` to `inside`.
    """

    def can_flip(now: LongStep) -> Array:
        return take(now.unflipped, now.column) * curvature + take(gains, now.column) < now.left - _FEASIBLE

    def flip(now: LongStep) -> LongStep:
        ratios = jnp.where(jnp.arange(len(gains)) == now.column, jnp.inf, now.unflipped)
        inside = now.inside if moved_by is None else now.inside + moved_by(now.column)
        return LongStep(least_at(ratios), now.left - take(gains, now.column), ratios, inside)

    return jax.lax.while_loop(can_flip, flip, LongStep(least_at(ratios), miss, ratios, inside))


def _exchanged(now: _Iterate, row: Array, column: Array, is_exchange: Array, is_blocked: Array) -> _Iterate:
    """The pivot on `now.row` and `column`, or nothing unless `is_exchange`."""
    entries, basic, nonbasic, place, at_upper, lengths, *others = now.tableau
    k, n = entries.shape
    leaves, enters = is_exchange & (jnp.arange(k) == now.row), is_exchange & (jnp.arange(n) == column)
    leaving, entering = take(basic, now.row), take(nonbasic, column)
    pivot = jnp.where(is_exchange, take(row, column), jnp.inf)
    down = jnp.where(leaves, 1.0, _column(entries, column)) * (1 / pivot)
    across = jnp.where(enters, 1.0, -row)
    # Fenced, so that XLA updates in place. Products are quicker than a choice.
    down, across, kept_rows, kept_columns = fenced((down, across, 1.0 - leaves, 1.0 - enters))
    entries = entries * kept_rows[:, None] * kept_columns + down[:, None] * across
    lengths = jnp.where(is_exchange, _lengths_after(lengths, entries, down, across, pivot, now.row), lengths)
    place = put(place, jnp.where(is_exchange, leaving, entering), k + column)
    place = put(place, jnp.where(is_exchange, entering, leaving), now.row)
    basic, nonbasic = jnp.where(leaves, entering, basic), jnp.where(enters, leaving, nonbasic)
    return now._replace(
        tableau=Tableau(
            entries, basic, nonbasic, place, jnp.where(enters, now.miss > 0, at_upper), lengths, *others
        ),
        inside=jnp.where(leaves, take(now.outside, column), now.inside) - down * now.miss,
        reduced=jnp.where(enters, -take(now.cost_shift, now.row), now.reduced),
        cost_shift=jnp.where(leaves, jnp.where(is_blocked, 0.0, -take(now.reduced, column)), now.cost_shift),
    )


def _column(entries: Array, column: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(entries, column, 1, keepdims=False)


def _lengths_after(
    lengths: Array, entries: Array, down: Array, across: Array, pivot: Array, row: Array
) -> Array:
    """Those of the new `entries`, by one product with them. Their squares would take three passes."""
    overlaps = entries @ across
    own = take(overlaps, row) * pivot
    others = lengths + down * (2 * overlaps - down * (own + pivot**2))
    return jnp.fmax(jnp.where(jnp.arange(len(down)) == row, 1 + own / pivot**2, others), 1 + down**2)
