"""Climbing the Lagrangian bound in float32. Nothing here needs to be right: `bound` checks the result.

The method is a primal-dual proximal iteration on the chord relaxation, with s = Mx for M = (C; A):

    x ← clip(x − τX (linear + Mᵀπ)),   s ← prox(s + τS π),   π ← π + (MXMᵀ + S)⁻¹ (2r − r_before) / τ,

where r = Mx − s, and X and S are diagonal. The multipliers π take optax's optimistic gradient step, which
keeps the iteration from circling, and every step is over-relaxed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxmp.arrays import Array
from jaxmp.kernels.relaxation import chord_slope, chord_value
from jaxmp.kernels.terms import Image, concavity

RELAXATION = 1.9  # under 2, where convergence ends


class Columns(NamedTuple):
    """The variables that an ascent moves, in the frame's coordinates and in float32."""

    matrix: Array  # (p + m, n): M
    linear: Array  # (n,)
    lower: Array
    upper: Array
    rest: Array  # (p + m,): what any other variables add to Mx


class Frame(NamedTuple):
    """The ascent's coordinates. They are centred on a good point, so that float32 suffices near it."""

    x_origin: Array  # (n,)
    x_unit: Array
    s_origin: Array  # (p + m,): t, then the rows' values
    s_unit: Array
    columns: Columns


class Iterate(NamedTuple):
    """The state of one ascent, in the frame's coordinates."""

    x: Array  # (n,)
    s: Array  # (p + m,)
    pi: Array  # (p + m,)
    mu: Array  # (K,)
    tau: Array  # (1,)


class Metric(NamedTuple):
    """The relative step sizes, shared by the ascents of one rectangle."""

    x: Array  # (n,): X
    s: Array  # (p + m,): S
    preconditioner: Array  # (p + m, p + m): (MXMᵀ + S)⁻¹
    transposed: Array  # (n, p + m): Mᵀ, stored so that no step has to transpose it


def fit_metric(frame: Frame, lanes: Iterate, p: int) -> Metric:
    """Step sizes from how the ascents of one rectangle (the leading axis of `lanes`) differ.

    A variable that differs between them while its reduced cost does not is basic, and gets long steps.
    One that stays on a bound while its reduced cost moves gets short ones, and so hardly slows the rest.
    """

    def spread(*parts: Array) -> Array:
        values = jnp.concatenate(parts, axis=-1)
        squares = jnp.mean((values - values[0]) ** 2, axis=0)
        return jnp.sqrt(squares / (jnp.mean(squares) + 1e-30)) + 0.05

    matrix = frame.columns.matrix
    x, s = jnp.split(spread(lanes.x, lanes.s) / spread(lanes.pi @ matrix, lanes.pi), [matrix.shape[1]])
    transposed = jax.lax.optimization_barrier(matrix.T)
    normal = (matrix * x) @ transposed
    s = s.at[:p].set(0.25 * jnp.diagonal(normal)[:p] + 1e-6)
    factor = jax.lax.linalg.cholesky(normal + jnp.diag(s), symmetrize_input=False)
    root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(s), dtype=s.dtype), lower=True)
    return Metric(x, s, root.T @ root, transposed)


def climb(
    image: Image,
    frame: Frame,
    metric: Metric,
    lower: Array,
    upper: Array,
    steps: int,
    face: tuple[Array, Array],
    start: Iterate,
) -> Iterate:
    """Take `steps` steps with the chords of a rectangle (p,), keeping t on `face`, a part of it.

    Returns a weighted mean of the iterates: it bounds better than the last one, and is the better restart.
    """
    p, constrained = len(lower), len(image.constants) > 1
    origin, unit = frame.s_origin, frame.s_unit
    matrix, linear, x_lower, x_upper, rest = frame.columns

    def single(value: Array) -> Array:
        return value.astype(jnp.float32)

    def over_rows(value: Array) -> Array:
        return single(jnp.pad(value, [(0, 0)] * (value.ndim - 1) + [(0, len(origin) - p)]))

    s_lower = single((jnp.concatenate([face[0], image.row_lower]) - origin) / unit)
    s_upper = single((jnp.concatenate([face[1], image.row_upper]) - origin) / unit)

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
    x_step, s_step = tau * metric.x, tau * metric.s
    pull = slopes[1:] - logs[1:] / jnp.maximum(start.s + shift, 1e-3 * jnp.abs(shift) + 1e-12)
    mu_rate = 0.3 / (single(jnp.sum(jnp.any(pull != 0, axis=-1))) * (pull * pull) @ s_step + 1e-30)
    optimizer = optax.optimistic_gradient_descent(-(0.7 if constrained else 1.0) / tau)

    def weighted(table: Array, mu: Array) -> Array:
        return table[0] + mu @ table[1:] if constrained else table[0]

    def violations(s: Array) -> Array:
        return level[1:] + slopes[1:] @ s - logs[1:] @ jnp.log(jnp.maximum(s + shift, 1e-12))

    def step(index: Array, carry: tuple[Iterate, Array, Iterate]) -> tuple[Iterate, Array, Iterate]:
        now, residual, mean = carry
        x = jnp.clip(now.x - x_step * (linear + now.pi @ matrix), x_lower, x_upper)
        s = now.s + s_step * (now.pi - weighted(slopes, now.mu))
        s /= 1 + 2 * s_step * weighted(squares, now.mu)
        s = jnp.clip(_prox_log(s, shift, s_step * weighted(logs, now.mu)), s_lower, s_upper)
        new_residual = x @ metric.transposed + rest - s
        update, _ = optimizer.update(new_residual, _remembering(optimizer, residual))
        pi = optax.apply_updates(now.pi, update @ metric.preconditioner)
        mu = jnp.maximum(now.mu + mu_rate * (2 * violations(s) - violations(now.s)), 0)
        new, share = Iterate(x, s, pi, mu, None), 1.0 if constrained else RELAXATION
        now, residual = optax.incremental_update((new, new_residual), (now, residual), share)
        return now, residual, optax.incremental_update(new, mean, single(2 / (index + 2)))

    residual = start.x @ metric.transposed + rest - start.s
    start = start._replace(tau=None)
    _, _, mean = jax.lax.fori_loop(0, steps, step, (start, residual, start))
    return mean._replace(tau=_balanced_step(matrix, metric, tau, start, mean))


def _remembering(optimizer: optax.GradientTransformation, gradient: Array) -> optax.OptState:
    """The optimizer's state after it has seen `gradient`."""
    return optimizer.update(gradient, optimizer.init(gradient))[1]


def _prox_log(s: Array, shift: Array, weight: Array) -> Array:
    """argmin over v of (v − s)²/2 − weight·ln(v + shift), in a form free of cancellation."""
    t = s + shift
    root = jnp.sqrt(t * t + 4 * weight)
    return s + jnp.where(weight > 0, jnp.where(t > 0, 2 * weight / (root + t), (root - t) / 2), 0)


def _balanced_step(matrix: Array, metric: Metric, tau: Array, before: Iterate, after: Iterate) -> Array:
    """τ moved part of the way, in logarithms, to twice the ratio of the primal and the dual distance."""
    primal = jnp.sum((after.x - before.x) ** 2 / metric.x) + jnp.sum((after.s - before.s) ** 2 / metric.s)
    change = after.pi - before.pi
    dual = (change @ matrix) ** 2 @ metric.x + change**2 @ metric.s
    ratio = jnp.sqrt((primal + 1e-30) / (dual * tau**2 + 1e-30))
    return tau * jnp.clip(2 * ratio, 0.1, 10) ** 0.35
