"""Descent to a local optimum, on curved limits too: the reduced-gradient method, with Newton's steps.

Of a basis of N rows, the first n each *pin* one limited entry of w, on a limit or between its limits. The
others keep each z on the tangent of its graph. Nothing here is trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.flow import total
from jaxmp.base.tolerances import EPS
from jaxmp.first_stage.spatial import basis as bases
from jaxmp.first_stage.spatial.form import Form, arguments_of, derivatives_at
from jaxmp.first_stage.spatial.layout import Layout
from jaxmp.first_stage.spatial.root import Root
from jaxmp.first_stage.vectors import take
from jaxmp.modelling.evaluation import STEEPEST

_STEPS, _STEPS_PER_VARIABLE = 24, 3  # the budget
_AT_REST = 1e-9  # of the root's widths: after a smaller step, the error is rounding
_NOISE = 1e-13  # of the objective's range: a pin whose whole range is worth less has no price
_LEAST_PIVOT = 1e-9
_SINGULAR = 1e-4  # a new tangent that leaves less of the basis's determinant makes it start again from x
_SMALLEST_MISS = 1e-14  # of an entry's range. A smaller one is rounding
_LOYALTY = 4.0  # a pin leaves its limit only for a price this many times that of any between its limits
_NEAR_A_POLE = 1e-12  # of an argument's range: the nearest that a tangent comes to the end of a domain
_SOLVED_RESIDUAL = 1e-20  # of the squared gradient, at which conjugate gradients stop


class Descent(NamedTuple):
    """If it `is_at_rest`, w is feasible, and the last column of the directions has its multipliers."""

    w: Array
    directions: Array  # as in a `Basis`
    pinned: Array  # (n,): places in w
    values: Array  # (n,): at which they are pinned
    curvatures: Array
    is_stale: Array  # the tangents are those of another point
    drift: Array  # of the last moves, as a share of the root's widths
    is_at_rest: Array
    steps: Array


def descend(form: Form, root: Root, w: Array) -> Descent:
    """From a point that need not be feasible. Its integers are rounded, and then held."""
    layout, n = form.layout, form.layout.n
    w = jnp.clip(jnp.where(layout.is_integer, jnp.round(w), w), *root.box)
    limits, start = jnp.where(layout.is_integer, w, form.limits), _pinned_at(form, w)

    def step(now: Descent) -> Descent:
        now = jax.lax.while_loop(lambda now: now.is_stale, lambda now: _linearised(form, root, now), now)
        return _moved(form, root, limits, now._replace(steps=now.steps + 1))

    most = _STEPS + _STEPS_PER_VARIABLE * (n - sum(layout.family.is_integer))
    return jax.lax.while_loop(
        lambda now: ~now.is_at_rest & (now.steps < most) & (now.drift < jnp.inf), step, start
    )


def _pinned_at(form: Form, w: Array) -> Descent:
    n, N, yes = form.layout.n, form.layout.columns, jnp.asarray(True)
    pins = jnp.arange(n, dtype=jnp.int32), w[:n]
    return Descent(
        w, bases.first_directions(form), *pins, jnp.zeros((3, N - n)), yes, jnp.float64(1), ~yes, jnp.int32(0)
    )


def multipliers_at(form: Form, end: Descent, w: Array) -> Array:
    """The objective's rate in each entry of w that is pinned, after a step of iterative refinement."""
    layout, n, N = form.layout, form.layout.n, form.layout.columns
    y, on_pins = end.directions[:, -1], 1.0 * (end.pinned[:, None] == jnp.arange(layout.size))
    on_atoms = np.eye(layout.size)[np.append(np.arange(n, N), arguments_of(layout))]
    forces = jnp.append(y[n:], -y[n:] * _bounded(derivatives_at(layout, w).slopes))
    rest = layout.mask([layout.size - 1]) - y[:n] @ on_pins - forces @ on_atoms
    return (y + end.directions[:, :N] @ (rest[:N] + rest[N:] @ form.matrix))[:n] @ on_pins


def _bounded(derivatives: Array) -> Array:
    return jnp.clip(jnp.nan_to_num(derivatives), -STEEPEST, STEEPEST)


def _linearised(form: Form, root: Root, now: Descent) -> Descent:
    """New tangents, and Newton's step back to the graphs and the pins."""
    layout, n, N = form.layout, form.layout.n, form.layout.columns
    w, arguments = form.extended(now.w[:N]), arguments_of(layout)
    at = jnp.maximum(
        jnp.clip(w, *root.box), jnp.where(layout.is_positive, _NEAR_A_POLE * root.scales, -jnp.inf)
    )
    slopes, curvatures = map(_bounded, derivatives_at(layout, at))
    places = jnp.asarray(np.vstack([np.arange(n, N), arguments]).T)
    values = jnp.vstack([jnp.ones(N - n), -slopes]).T

    def replaced(atom: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        directions, is_singular = state
        rates = directions @ bases.spread(layout.size, take(places, atom), take(values, atom))
        return bases.exchanged(directions, rates, n + atom), is_singular | (
            abs(take(rates, n + atom)) < _SINGULAR
        )

    start = now.directions, jnp.asarray(False)
    directions, is_singular = jax.lax.fori_loop(0, N - n, replaced, start) if n < N else start
    off = slopes * (w - at)[arguments]
    misses = jnp.append(now.values - take(w, now.pinned), form.outputs(at) + off[0] + off[1] - w[n:N])
    move = misses @ directions
    drift = jnp.max(abs(move) / root.scales)
    drift = jnp.where(drift == drift, drift, jnp.inf)
    new = now._replace(
        w=w + move, directions=directions, curvatures=curvatures, is_stale=is_singular, drift=drift
    )
    return jax.lax.cond(
        is_singular & jnp.any(now.pinned >= n),
        lambda: _pinned_at(form, at)._replace(steps=now.steps + 1),
        lambda: new._replace(is_stale=jnp.asarray(False)),
    )


def _moved(form: Form, root: Root, limits: Array, now: Descent) -> Descent:
    """One step that lessens the misses, or else the objective. The first limit that it meets is pinned."""
    n, w, scales = form.layout.n, now.w, take(root.scales, now.pinned)
    is_pinned = (now.pinned[:, None] == jnp.arange(len(w))).any(axis=0)
    misses = jnp.where(is_pinned, 0.0, w - jnp.clip(w, *limits))
    misses = jnp.where(abs(misses) > _SMALLEST_MISS * root.scales + 2 * EPS * form.terms(w), misses, 0.0)
    is_missed, own = jnp.any(misses != 0), take(limits.T, now.pinned).T
    cost = jnp.where(is_missed, jnp.sign(misses), np.arange(len(w)) == len(w) - 1) / root.scales
    step = _step(form, root, now, own, now.directions[:n] @ cost * scales, is_missed)

    shifts = step * scales
    move = shifts @ now.directions[:n]
    ahead = jnp.where((move > 0) ^ (misses != 0), *limits[::-1])
    is_blocking = (
        ~is_pinned & (move * misses <= 0) & (abs(move) > _LEAST_PIVOT * root.scales * jnp.max(abs(step)))
    )
    lengths = jnp.where(is_blocking, jnp.maximum((ahead - w) / move, 0), jnp.inf)
    by_pins = jnp.min(jnp.where(shifts != 0, (jnp.where(shifts > 0, *own[::-1]) - now.values) / shifts, 1.0))
    entering = jnp.argmin(lengths).astype(jnp.int32)
    length = jnp.minimum(take(lengths, entering), jnp.minimum(by_pins, 1))
    enters, rates = take(lengths, entering) == length, take(now.directions.T, entering)
    leaving = jnp.argmax(abs(rates[:n] * scales) * (step != 0)).astype(jnp.int32)
    leaves = (jnp.arange(n) == leaving) & enters

    values, near = now.values + length * shifts, _SMALLEST_MISS * scales
    values = jnp.where(values <= own[0] + near, own[0], jnp.where(values >= own[1] - near, own[1], values))
    drift = jnp.where(is_missed & jnp.all(step == 0), jnp.inf, jnp.maximum(jnp.max(abs(step)), now.drift))
    return now._replace(
        w=w + length * move,
        directions=bases.exchanged(
            now.directions, jnp.where(enters, rates, jnp.arange(len(rates)) == leaving), leaving
        ),
        pinned=jnp.where(leaves, entering, now.pinned),
        values=jnp.where(leaves, take(ahead, entering), values),
        is_stale=~is_missed & ((length > 0) | ~enters),
        drift=drift,
        is_at_rest=drift <= _AT_REST,
    )


def _step(form: Form, root: Root, now: Descent, own: Array, gradient: Array, is_missed: Array) -> Array:
    """In units of their scales: of all pins between their `own` limits, or of one that leaves its limit."""
    n = form.layout.n
    gradient = jnp.where(abs(gradient) > jnp.where(is_missed, _LEAST_PIVOT, _NOISE), gradient, 0.0)
    is_between = (now.values > own[0]) & (now.values < own[1])
    gains = jnp.where(jnp.where(gradient < 0, now.values < own[1], now.values > own[0]), abs(gradient), 0.0)
    best = jnp.arange(n) == jnp.argmax(gains * jnp.where(is_between, _LOYALTY, 1.0))
    is_free = jnp.where(jnp.any(best & ~is_between & (gains > 0)), best, is_between)
    directions = now.directions[:n] * (is_free * take(root.scales, now.pinned))[:, None]
    curvatures = jnp.where(is_missed, 0.0, now.directions[n:, -1] / root.scales[-1] * now.curvatures)
    step = _newton_step(form.layout, curvatures, directions, -gradient * is_free)
    return step / jnp.maximum(1, jnp.max(abs(step)))


def _newton_step(layout: Layout, curvatures: Array, directions: Array, right: Array) -> Array:
    """By conjugate gradients. Along a direction that does not curve upward, it is at least 1 long."""
    n, (u, v), (uu, uv, vv) = layout.n, arguments_of(layout), curvatures
    on_u, on_v, target = directions[:, u], directions[:, v], _SOLVED_RESIDUAL * total(right**2)

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, residual, direction, count = state
        a, b = direction @ on_u, direction @ on_v
        image = on_u @ (uu * a + uv * b) + on_v @ (uv * a + vv * b)
        curvature, before, longest = direction @ image, residual @ residual, 2 / jnp.max(abs(direction))
        is_curved = curvature * longest > before
        length = jnp.where(is_curved, before / curvature, longest)
        residual = jnp.where(is_curved, residual - length * image, 0.0)
        return (
            step + length * direction,
            residual,
            residual + residual @ residual / before * direction,
            count + 1,
        )

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[1] @ state[1] > target) & (state[3] < n)

    return jax.lax.while_loop(goes_on, iterate, (jnp.zeros(n), right, right, jnp.int32(0)))[0]
