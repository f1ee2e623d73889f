"""The root: a finite box that is proven to hold every point as good as the incumbent.

The LPs work within artificial bounds. The good points lie in a convex set that holds the incumbent, so if the
part of that set within those bounds stays well clear of them, there is no part outside.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.base.arrays import Array
from jaxmp.base.flow import total
from jaxmp.base.polyhedron import affine_range
from jaxmp.base.tolerances import EPS, ROUNDING
from jaxmp.first_stage import sifting
from jaxmp.first_stage.bound import least_cost
from jaxmp.first_stage.form import ARTIFICIAL_BOUND, DenseForm, Enclosure, box_around
from jaxmp.first_stage.simplex import BoxedProgram, Tableau

_MARGIN = 1e-6  # by how much the good points may exceed the incumbent's value; far above any rounding
_ERROR_ROOM = 16  # the multiple of a quadratic's error at the artificial bounds that its good points may gain
_ENOUGH_ROOM = ARTIFICIAL_BOUND / 4  # variables that are proven to stay within this need no more pivots
_BELOW_ZERO = ROUNDING / 10  # of a factor's terms: a factor that is no more negative counts as reaching 0


class Root(NamedTuple):
    box: Enclosure
    is_proven: Array  # the box holds all good points, and no factor is negative anywhere
    value: Array  # the best objective met on the way
    t: Array  # and its coordinates


class _Narrowing(NamedTuple):
    steps: Array
    root: Root
    wanted: Array  # (2, len(v)): the lower and upper ends that still need an LP


def find_root(
    form: DenseForm, artificial: Enclosure, tableau: Tableau, value: Array, t: Array, most_steps: Array
) -> tuple[Tableau, Root]:
    """The root for an incumbent of this value and these coordinates.

    Each LP starts from the incumbent's tableau, which is nearer to its end than the last LP's is.
    """
    p, k = form.p, form.k
    lower, upper = affine_range(form.matrix[:p], 0.0, form.lower[k:], form.upper[k:])
    is_artificial = jnp.stack([form.lower[k:] < -ARTIFICIAL_BOUND, form.upper[k:] > ARTIFICIAL_BOUND])
    if not form.is_product:
        lower, upper = _convex_ends_under(form, artificial, lower, upper, value)
        on_t = jnp.stack([form.concave, form.concave])
    else:
        noise = _BELOW_ZERO * (jnp.abs(form.matrix[:p]) @ jnp.minimum(artificial.sizes[k:], 1))
        upper = _upper_ends_under(form, lower, upper, value)
        on_t = jnp.stack([form.concave | (lower < 0), jnp.zeros(p, bool)])
    box = artificial.with_ends(
        jnp.maximum(lower, artificial.lower[:p]), jnp.minimum(upper, artificial.upper[:p])
    )
    wanted = jnp.concatenate([on_t, jnp.zeros((2, k - p), bool), is_artificial], axis=1)

    steps, root, _ = jax.lax.while_loop(
        lambda now: now.wanted.any() & now.root.is_proven,
        lambda now: _narrowed(form, tableau, now, most_steps),
        _Narrowing(tableau.steps, Root(box, jnp.asarray(True), value, t), wanted),
    )
    lower, upper, is_proven = root.box.lower[:p], root.box.upper[:p], root.is_proven
    if form.is_product:
        is_proven &= jnp.all(lower >= -noise)
        lower = jnp.maximum(lower, 0)
        upper = _upper_ends_under(form, lower, upper, root.value)
    box = box_around(form, root.box.lower[k:], root.box.upper[k:])
    box = box.with_ends(jnp.maximum(lower, box.lower[:p]), jnp.minimum(upper, box.upper[:p]))
    return tableau._replace(steps=steps), root._replace(box=box, is_proven=is_proven)


def holds(form: DenseForm, root: Enclosure, v: Array, best: Array) -> Array:
    """Whether v is in the convex set of good points. The argument above needs one that is."""
    if not form.is_product:
        return form.value(v) <= best + _MARGIN / 2 * (1 + jnp.abs(best))
    return jnp.all(~form.concave | (v[: form.p] <= root.upper[: form.p]))


def _convex_ends_under(
    form: DenseForm, artificial: Enclosure, lower: Array, upper: Array, value: Array
) -> tuple[Array, Array]:
    """A completed square is at most `value` less the least of all else, which is finite in the box.

    The room includes the form's error several times over, so the squares outgrow it beyond those too.
    """
    p, k, weights = form.p, form.k, jnp.where(form.convex, form.weights, 1.0)
    slopes = jnp.where(form.convex, form.matrix[:p] @ form.linear, 0.0)
    centres, rest = -slopes / (2 * weights), form.linear - slopes @ form.matrix[:p]
    squares = jnp.where(form.concave, form.terms(jnp.maximum(-lower, upper)), slopes * centres / 2)
    least = jnp.concatenate([squares, jnp.minimum(rest * artificial.lower[k:], rest * artificial.upper[k:])])
    margin = (
        EPS * (p + 2) * (jnp.abs(slopes) @ artificial.sizes[:p])
        + _ERROR_ROOM * form.error @ artificial.sizes[k:] ** 2
    )
    room = value - total(least) + margin + _MARGIN * (1 + jnp.abs(value) + total(jnp.abs(least)))
    radii = jnp.where(form.convex, jnp.sqrt(room / weights) + _MARGIN * jnp.abs(centres), jnp.inf)
    return jnp.fmax(lower, centres - radii), jnp.fmin(upper, centres + radii)


def _upper_ends_under(form: DenseForm, lower: Array, upper: Array, value: Array) -> Array:
    """A factor's logarithm is at most `value` less the least of the other terms, if no factor is negative."""
    least = jnp.where(form.weights == 0, 0.0, form.terms(jnp.where(form.concave, lower, upper)))
    others = jnp.sum(jnp.where(jnp.eye(form.p, dtype=bool), 0.0, least), axis=1) + form.linear[-1]
    margin = _MARGIN * (jnp.abs(value) + jnp.sum(jnp.abs(least)) + jnp.abs(form.weights))
    cut = jnp.exp((value + margin - others) / form.weights)
    return jnp.where(form.concave & jnp.all(lower >= 0) & (cut < upper), cut, upper)


def _narrowed(form: DenseForm, start: Tableau, now: _Narrowing, most_steps: Array) -> _Narrowing:
    """One LP: for the sum of all variables with one artificial bound, or else for the last wanted end."""
    box, wanted = now.root.box, now.wanted
    is_x = jnp.arange(len(box.lower)) >= form.k
    together = wanted & is_x & ((form.lower >= -ARTIFICIAL_BOUND) | (form.upper <= ARTIFICIAL_BOUND))
    order = 2 * jnp.arange(len(is_x)) + jnp.arange(2)[:, None]
    chosen = jnp.where(together.any(), together, order == jnp.max(jnp.where(wanted, order, 0)))
    cost = 1.0 * chosen[0] - chosen[1]
    highest = jnp.maximum(cost * box.lower, cost * box.upper)
    enough = jnp.where(together.any(), jnp.sum(highest) - _ENOUGH_ROOM, jnp.inf)
    program = BoxedProgram(cost, box.lower, box.upper)
    tableau, solution = sifting.solve(
        form.matrix, start._replace(steps=now.steps), program, most_steps, enough
    )

    # Each chosen variable is at most this far from its other end.
    room = jnp.sum(highest) - least_cost(form, box, cost, solution.multipliers)
    room += EPS * (jnp.sum(chosen) + 2) * (jnp.sum(jnp.abs(highest)) + jnp.abs(room))
    lower = jnp.where(chosen[0], jnp.fmax(box.lower, box.upper - room), box.lower)
    upper = jnp.where(chosen[1], jnp.fmin(box.upper, box.lower + room), box.upper)
    is_near_artificial = is_x & (
        (chosen[0] & (lower < -ARTIFICIAL_BOUND / 2)) | (chosen[1] & (upper > ARTIFICIAL_BOUND / 2))
    )

    # The bound cannot tell a factor that is slightly negative from 0, but the point may.
    C, x = form.matrix[: form.p], jnp.clip(solution.point, form.lower, form.upper)[form.k :]
    is_negative = jnp.any(C @ x < -_BELOW_ZERO * (jnp.abs(C) @ jnp.abs(x))) & form.is_product

    value = form.value(solution.point)
    is_better = solution.is_optimal & (value < now.root.value)
    is_sound = jnp.where(solution.is_optimal, ~is_negative, together.any() & ~solution.is_empty)
    root = Root(
        Enclosure(lower, upper, box.sizes),
        is_sound & ~is_near_artificial.any(),
        jnp.where(is_better, value, now.root.value),
        jnp.where(is_better, solution.point[: form.p], now.root.t),
    )
    return _Narrowing(tableau.steps, root, wanted & ~chosen)
