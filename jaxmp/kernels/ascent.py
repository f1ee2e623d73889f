"""Climbing the Lagrangian bound in float32. Nothing here needs to be right: `bound` checks the result.

The method is a primal-dual proximal iteration on the chord relaxation, with s = Mx for M = (C; A):

    x ← clip(x − τ (linear + Mᵀπ)),   s ← prox(s + τ π),   π ← π + (MMᵀ + I)⁻¹ (2r − r_before) / τ,

where r = Mx − s. The multipliers π take optax's optimistic gradient step, which keeps the iteration
from circling, and every step is over-relaxed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxmp.arrays import Array
from jaxmp.kernels.relaxation import chord_slope, chord_value
from jaxmp.kernels.terms import Image, concavity

RELAXATION = 1.9  # under 2, where convergence ends


class Frame(NamedTuple):
    """The ascent's coordinates. They are centred on a good point, so that float32 suffices near it."""

    x_origin: Array  # (n,)
    x_unit: Array
    s_origin: Array  # (p + m,): t, then the rows' values
    s_unit: Array
    matrix: Array  # (p + m, n), float32
    preconditioner: Array  # (p + m, p + m), float32: (MMᵀ + I)⁻¹


class Iterate(NamedTuple):
    """The state of one ascent, in the frame's coordinates."""

    x: Array  # (n,)
    s: Array  # (p + m,)
    pi: Array  # (p + m,)
    mu: Array  # (K,)
    tau: Array  # (1,)


def climb(
    image: Image,
    frame: Frame,
    lower: Array,
    upper: Array,
    face: tuple[Array, Array],
    start: Iterate,
    steps: Array,
) -> tuple[Iterate, Iterate]:
    """Take `steps` steps with the chords of a rectangle (p,), keeping t on `face`, a part of it.

    Returns the state to go on from, and a weighted mean of the iterates, whose multipliers bound better.
    """
    p, constrained = len(lower), len(image.constants) > 1
    origin, unit = frame.s_origin, frame.s_unit

    def single(value: Array) -> Array:
        return value.astype(jnp.float32)

    def over_rows(value: Array) -> Array:
        return single(jnp.pad(value, [(0, 0)] * (value.ndim - 1) + [(0, len(origin) - p)]))

    x_lower, x_upper = (
        single((end - frame.x_origin) / frame.x_unit) for end in (image.x_lower, image.x_upper)
    )
    s_lower = single((jnp.concatenate([face[0], image.row_lower]) - origin) / unit)
    s_upper = single((jnp.concatenate([face[1], image.row_upper]) - origin) / unit)
    linear = single(image.linear * frame.x_unit)

    # Each fᵢ relaxes to levelᵢ + slopesᵢ·s + squaresᵢ·s² − logsᵢ·ln(s + shift).
    concave = concavity(image.square, image.weights) > 0
    chords = jnp.where(concave, image.weights, 0.0)
    squares = jnp.where(~concave & image.square, image.weights, 0.0)
    logs = jnp.where(~concave & ~image.square, -image.weights, 0.0)
    used = jnp.any(concave, axis=0)
    slope = jnp.where(used, chord_slope(image.square, lower, upper), 0.0)
    at_origin = jnp.where(used, chord_value(image.square, lower, upper, origin[:p]), 0.0)
    level = single(image.constants + chords @ at_origin - logs @ jnp.log(unit[:p]))
    slopes = over_rows((chords * slope + 2 * squares * origin[:p]) * unit[:p])
    squares, logs, shift = over_rows(squares * unit[:p] ** 2), over_rows(logs), single(origin / unit)

    tau = start.tau
    pull = slopes[1:] - logs[1:] / jnp.maximum(start.s + shift, 1e-3 * jnp.abs(shift) + 1e-12)
    mu_rate = 0.3 / (tau * len(pull) * jnp.sum(pull * pull, axis=-1) + 1e-30)
    optimizer = optax.optimistic_gradient_descent(-(0.7 if constrained else 1.0) / tau)

    def weighted(table: Array, mu: Array) -> Array:
        return table[0] + mu @ table[1:] if constrained else table[0]

    def violations(s: Array) -> Array:
        return level[1:] + slopes[1:] @ s - logs[1:] @ jnp.log(jnp.maximum(s + shift, 1e-12))

    def step(index: Array, carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        now, residual, mean = carry
        x = jnp.clip(now.x - tau * (linear + now.pi @ frame.matrix), x_lower, x_upper)
        s = (now.s + tau * (now.pi - weighted(slopes, now.mu))) / (1 + 2 * tau * weighted(squares, now.mu))
        s = jnp.clip(_prox_log(s, shift, tau * weighted(logs, now.mu)), s_lower, s_upper)
        new_residual = frame.matrix @ x - s
        update, _ = optimizer.update(new_residual, _remembering(optimizer, residual))
        pi = optax.apply_updates(now.pi, frame.preconditioner @ update)
        mu = jnp.maximum(now.mu + mu_rate * (2 * violations(s) - violations(now.s)), 0)
        new = (Iterate(x, s, pi, mu, tau), new_residual)
        now, residual = optax.incremental_update(new, (now, residual), 1.0 if constrained else RELAXATION)
        return now._replace(tau=tau), residual, optax.incremental_update(pi, mean, single(2 / (index + 2)))

    residual = frame.matrix @ start.x - start.s
    last, _, mean = jax.lax.fori_loop(0, steps, step, (start, residual, start.pi))
    inside = last._replace(x=jnp.clip(last.x, x_lower, x_upper), s=jnp.clip(last.s, s_lower, s_upper))
    return last._replace(tau=_balanced_step(frame, start, inside._replace(pi=mean))), inside._replace(pi=mean)


def _remembering(optimizer: optax.GradientTransformation, gradient: Array) -> optax.OptState:
    """The optimizer's state after it has seen `gradient`."""
    return optimizer.update(gradient, optimizer.init(gradient))[1]


def _prox_log(s: Array, shift: Array, weight: Array) -> Array:
    """argmin over v of (v − s)²/2 − weight·ln(v + shift), in a form free of cancellation."""
    t = s + shift
    root = jnp.sqrt(t * t + 4 * weight)
    return s + jnp.where(weight > 0, jnp.where(t > 0, 2 * weight / (root + t), (root - t) / 2), 0)


def _balanced_step(frame: Frame, before: Iterate, after: Iterate) -> Array:
    """τ moved halfway, in logarithms, to the ratio of the primal and the dual distance travelled."""
    primal = jnp.sum((after.x - before.x) ** 2) + jnp.sum((after.s - before.s) ** 2)
    change = after.pi - before.pi
    dual = jnp.sum((change @ frame.matrix) ** 2) + jnp.sum(change**2)
    ratio = jnp.sqrt((primal + 1e-30) / (dual * before.tau**2 + 1e-30))
    return before.tau * jnp.sqrt(jnp.clip(ratio, 0.1, 10))
