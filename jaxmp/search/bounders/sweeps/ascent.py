"""Raising the Lagrangian bound in float32. Nothing here needs to be right: `bound` checks the result.

The method is a primal-dual proximal iteration on the chord relaxation, with s = Mx for M = (C; A):

    x ← clip(x − τX (linear + Mᵀπ)),   s ← prox(s + τS π),   π ← π + (MXMᵀ + S)⁻¹ (2r − r_before) / τ,

where r = Mx − s, and X and S are diagonal. The multipliers π take an optimistic gradient step, which
keeps the iteration from circling, and every step is over-relaxed.

All the ascents of one rectangle run together: the fields of an `Iterate` have an axis for them. Any axes
before those that the comments give are for several rectangles.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.definite import inverse
from jaxmp.base.flow import either, fenced, is_known_zero, iterate, stored
from jaxmp.base.layout import Layout
from jaxmp.form.atoms.atom import Atom
from jaxmp.form.form import Form

RELAXATION = np.float32(1.9)  # under 2, where convergence ends
_TINY = 1e-30  # keeps a quotient of two zeros at 0
_LEAST_FACTOR = 1e-12  # keeps a logarithm finite
_LEAST_SPREAD = 0.05  # of the mean spread, so that no step size is 0 or infinite
_COORDINATE_STEP, _LEAST_COORDINATE_STEP = 0.25, 1e-6  # of what x contributes to that entry of MXMᵀ
# With nonlinear rows, π and μ share the dual step, and over-relaxing would make μ circle.
_PI_SHARE, _MU_SHARE = 0.7, 0.3
_NEAREST_TO_0 = 1e-3  # of a factor's value at the origin: its slope is taken no nearer to 0, to size μ's step
_LARGEST_REBALANCE, _REBALANCE_POWER = 10, 0.35  # τ changes by at most 10^0.35 a sweep, so it cannot swing


class Columns(NamedTuple):
    """The variables that an ascent moves, in `Coordinates` and in float32."""

    matrix: Array  # (p + m, n): M
    transposed: Array  # Mᵀ, so that no sweep has to transpose it
    linear: Array  # (n,)
    lower: Array
    upper: Array
    rest: Array  # (p + m,): what any other variables add to Mx


class Coordinates(NamedTuple):
    """The ascent's coordinates. They are centred on a good point, so that float32 suffices near it."""

    x_origin: Array  # (n,)
    x_unit: Array
    s_origin: Array  # (p + m,): t, then the rows' values
    s_unit: Array
    columns: Columns


class Iterate(NamedTuple):
    """The state of one ascent, in `Coordinates`."""

    x: Array  # (n,)
    s: Array  # (p + m,)
    pi: Array  # (p + m,)
    mu: Array  # (K,)
    tau: Array  # (1,)


def iterate_layout(form: Form) -> Layout[Iterate]:
    k, n = form.matrix.shape
    return Layout(Iterate(x=(n,), s=(k,), pi=(k,), mu=(len(form.constants) - 1,), tau=(1,)))


class ChordRows(NamedTuple):
    """Each fᵢ with chords for its concave terms: levelᵢ + slopesᵢ·s + convexᵢ·φ(s + shift)."""

    level: Array  # (1 + K,)
    slopes: Array  # (1 + K, p + m)
    convex: Array
    shift: Array  # (p + m,)
    atom: Atom

    def argument(self, s: Array, least: Array = _LEAST_FACTOR) -> Array:
        t = s + self.shift
        return either(self.atom.is_positive, lambda: namespace(s).maximum(t, least), lambda: t)

    def violations(self, s: Array) -> Array:
        linear = self.level[..., None, 1:] + s @ self.slopes[..., 1:, :].mT
        return linear + self.atom.value(self.argument(s)) @ self.convex[1:].T

    def prox(self, s: Array, pi: Array, mu: Array, step: Array) -> Array:
        """The proximal step from s for f₀ + μ·(f₁, …, f_K) − π·s."""

        def weighted(table: Array) -> Array:
            return table[..., :1, :] + mu @ table[..., 1:, :] if mu.size else table

        s = s + step * (pi - weighted(self.slopes))
        return (
            s if is_known_zero(self.convex) else self.atom.prox(s, self.shift, step * weighted(self.convex))
        )


class Metric(NamedTuple):
    """The relative step sizes, shared by the ascents of one rectangle."""

    x: Array  # (1, n): X
    s: Array  # (1, p + m): S
    preconditioner: Array  # (p + m, p + m): (MXMᵀ + S)⁻¹


def fit_metric(coordinates: Coordinates, ascents: Iterate, p: int) -> Metric:
    """Step sizes from how the ascents of one rectangle differ.

    A variable that differs between them while its reduced cost does not is basic, and gets long steps.
    One that stays on a bound while its reduced cost moves gets short ones, and so hardly slows the rest.
    """
    xp = namespace(ascents.x)

    def spread(*parts: Array) -> Array:
        values = xp.concatenate(parts, axis=-1)
        ones = xp.ones((1, values.shape[-2]), values.dtype)  # in XLA, a product is quicker than a sum
        squares = ones @ (values - values[..., :1, :]) ** 2
        return xp.sqrt(squares / (xp.mean(squares, axis=-1, keepdims=True) + _TINY)) + _LEAST_SPREAD

    # Subtracting first keeps the product's rounding from passing for a difference between equal ascents.
    matrix, changes = coordinates.columns.matrix, ascents.pi - ascents.pi[..., :1, :]
    ratios = spread(ascents.x, ascents.s) / spread(changes @ matrix, changes)
    x, s = ratios[..., : matrix.shape[1]], ratios[..., matrix.shape[1] :]
    normal = stored(matrix * x) @ coordinates.columns.transposed
    on_t = _COORDINATE_STEP * normal.diagonal(0, -2, -1)[..., None, :p] + _LEAST_COORDINATE_STEP
    s = xp.concatenate([on_t, s[..., p:]], axis=-1)
    return Metric(x, s, inverse(normal + s * xp.eye(len(matrix), dtype=s.dtype)))


def chord_rows(form: Form, coordinates: Coordinates, lower: Array, upper: Array) -> ChordRows:
    """The functions with the chords of the rectangle (p,), in float32."""
    xp, p, origin, unit = namespace(lower), len(form.offset), coordinates.s_origin, coordinates.s_unit

    def over_rows(table: Array) -> Array:
        return xp.concatenate([table, xp.zeros((*table.shape[:-1], len(origin) - p))], axis=-1)

    is_concave, atom = form.concavity > 0, form.atom
    chords, convex = xp.where(is_concave, form.on_z, 0.0), xp.where(is_concave, 0.0, form.on_z)
    used, local = xp.any(is_concave, axis=0), atom.rescaled(origin[:p], unit[:p])
    slope = xp.where(used, atom.chord_slope(lower, upper), 0.0)
    at_origin = xp.where(used, atom.chord(lower, upper, origin[:p]), 0.0)
    on_t = xp.zeros_like(convex) if form.on_t is None else form.on_t
    parts = (
        form.constants + at_origin @ chords.T + convex @ local.level + on_t @ origin[:p],
        over_rows((chords * slope[..., None, :] + on_t) * unit[:p] + convex * local.slope),
        over_rows(convex * local.scale),
        over_rows(local.shift),
    )
    return ChordRows._make((*map(single, parts), atom.padded(len(origin))))


def limits_on_faces(form: Form, coordinates: Coordinates, lower: Array, upper: Array) -> tuple[Array, ...]:
    """The lower and upper limits of s for each ascent, where t is held within (lower, upper)."""
    xp, shape = namespace(lower), (*lower.shape[:-1], len(form.row_lower))
    pairs = (lower, form.row_lower), (upper, form.row_upper)
    ends = [xp.concatenate([on_t, xp.broadcast_to(on_rows, shape)], axis=-1) for on_t, on_rows in pairs]
    return tuple(single((end - coordinates.s_origin) / coordinates.s_unit) for end in ends)


def ascend(
    functions: ChordRows,
    columns: Columns,
    metric: Metric,
    steps: Array,
    limits: tuple[Array, ...],
    start: Iterate,
) -> Iterate:
    """Take `steps` steps from `start`, with s within `limits`.

    Returns a weighted mean of the iterates: it bounds better than the last one, and is the better restart.
    """
    xp, tau, is_constrained = namespace(start.x), start.tau, start.mu.size > 0
    x_step, s_step, pi_step = tau * metric.x, tau * metric.s, (_PI_SHARE if is_constrained else 1.0) / tau
    mu_step = _mu_step(functions, start.s, s_step) if is_constrained else None
    linear, lower, upper = (
        _for_each_ascent(each, start.x) for each in (columns.linear, columns.lower, columns.upper)
    )
    rest, pi_step = _for_each_ascent(columns.rest, start.s), _for_each_ascent(pi_step, start.s)

    def step(index: Array, carry: tuple[Iterate, Array, Iterate]) -> tuple[Iterate, Array, Iterate]:
        (old_x, old_s, old_pi, old_mu, _), old_residual, total = carry
        x = fenced(clip(old_x - x_step * (linear + old_pi @ columns.matrix), lower, upper))
        s = fenced(clip(functions.prox(old_s, old_pi, old_mu, s_step), *limits))
        residual = x @ columns.transposed + rest - s
        pi, mu = old_pi + pi_step * (2 * residual - old_residual) @ metric.preconditioner, old_mu
        if is_constrained:
            mu = xp.maximum(mu + mu_step * (2 * functions.violations(s) - functions.violations(old_s)), 0)
        total = _added(total, Iterate(x, s, pi, mu, None), single(index + 1))
        if not is_constrained:
            x, s, pi = _beyond(old_x, x), _beyond(old_s, s), _beyond(old_pi, pi)
            residual = _beyond(old_residual, residual)
        return Iterate(x, s, pi, mu, None), residual, total

    residual = start.x @ columns.transposed + columns.rest - start.s
    start, nothing = start._replace(tau=None), Iterate._make((*map(xp.zeros_like, start[:-1]), None))
    _, _, total = iterate(xp, steps, step, (start, residual, nothing))
    mean = _added(nothing, total, single(xp.asarray(2 / (steps * (steps + 1)))))
    return mean._replace(tau=_balanced_step(columns.matrix, metric, tau, start, mean))


def _beyond(old: Array, new: Array) -> Array:
    return old + RELAXATION * (new - old)


def _added(total: Iterate, new: Iterate, weight: Array) -> Iterate:
    mu = total.mu + weight * new.mu if new.mu.size else new.mu
    return Iterate(total.x + weight * new.x, total.s + weight * new.s, total.pi + weight * new.pi, mu, None)


def _for_each_ascent(values: Array, like: Array) -> Array:
    """NumPy takes twice as long over operands whose shapes differ. XLA would only read more."""
    return np.broadcast_to(values, like.shape).copy() if isinstance(like, np.ndarray) else values


def clip(values: Array, lower: Array, upper: Array) -> Array:
    """For small arrays, `np.clip` takes several times as long."""
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, lower), upper)


def single(value: Array) -> Array:
    return value.astype(np.float32)


def _mu_step(functions: ChordRows, s: Array, s_step: Array) -> Array:
    """The step size of each constraint's multiplier, from the length of that constraint's gradient at s."""
    xp = namespace(s)
    t = functions.argument(s, _NEAREST_TO_0 * xp.abs(functions.shift) + _LEAST_FACTOR)
    gradients = (
        functions.slopes[..., None, 1:, :] + functions.convex[1:] * functions.atom.slope(t)[..., None, :]
    )
    count = single(xp.sum(xp.any(gradients != 0, axis=-1), axis=-1, keepdims=True))
    return _MU_SHARE / (count * xp.sum(gradients * gradients * s_step[..., None, :], axis=-1) + _TINY)


def _balanced_step(matrix: Array, metric: Metric, tau: Array, before: Iterate, after: Iterate) -> Array:
    """τ moved part of the way, in logarithms, to twice the ratio of the primal and the dual distance."""
    xp, change = namespace(tau), after.pi - before.pi
    primal = (after.x - before.x) ** 2 @ (1 / metric.x.mT) + (after.s - before.s) ** 2 @ (1 / metric.s.mT)
    dual = (change @ matrix) ** 2 @ metric.x.mT + change**2 @ metric.s.mT
    ratio = xp.sqrt((primal + _TINY) / (dual * tau**2 + _TINY))
    return tau * xp.clip(2 * ratio, 1 / _LARGEST_REBALANCE, _LARGEST_REBALANCE) ** _REBALANCE_POWER
