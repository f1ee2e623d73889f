"""What happens to one rectangle in a round. `search.dispatch` jits and vmaps these over the frontiers.

A sweep runs one ascent for the rectangle and one for each of its faces, the *probes*. The multipliers
found on a face bound the whole rectangle too, and cut that face back as far as it can go. Shorter edges
have tighter chords, so sweeps repeat while they shrink the rectangle.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.arrays import Array
from jaxmp.kernels.ascent import Columns, Frame, Iterate, climb, fit_metric
from jaxmp.kernels.bound import lagrangian
from jaxmp.kernels.branching import choose_split
from jaxmp.kernels.reduction import Reduced, tighten_again, tighten_closed_form
from jaxmp.kernels.relaxation import chord_error, largest_chord_error
from jaxmp.kernels.terms import Image, concavity, namespace, phi, times
from jaxmp.kernels.working_set import on_working_set

REDUCTIONS = 3  # per sweep
STALL = 0.94  # a sweep that leaves more than this share of the chords' error is not worth repeating


class Screen(NamedTuple):
    """The data of one instance. It stays on the device."""

    image: Image
    frame: Frame
    faces: Array  # (lanes, p): −1 or +1 where a lane holds tⱼ at its lower or upper end; lane 0 holds none


class Report(NamedTuple):
    """The numbers that follow lower, upper and the relaxed point in the packed result of `screen`."""

    bound: float
    relaxed: float  # the relaxation's value at the relaxed point, with violations priced in
    value: float  # the same for the objective itself: an estimate of what polishing would find
    error: float
    shrinking: Array
    sweeps: float
    coordinate: float
    position: float


def screen_closed_form(image: Image, box: Array) -> tuple[Array]:
    """Closed-form bound and reduction. `box` packs lower, upper and the cut-off; the bound replaces it."""
    xp, p = namespace(box), len(image.offset)
    reduced = tighten_closed_form(image, box[:p], box[p:-1], box[-1])
    return (xp.concatenate([reduced.lower, reduced.upper, reduced.bound[None]]),)


def screen(data: Screen, box: Array, state: Array) -> tuple[Array, Array]:
    """Sweep until the rectangle closes or stops shrinking.

    `box` starts with lower and upper (p,) and ends with the cut-off, the steps per sweep and the most sweeps.
    It comes back as lower, upper, the relaxed point and a `Report`. `state` packs an `Iterate` per lane.
    """
    image, frame, faces = data
    p, (k, n), count = len(image.offset), image.matrix.shape, len(image.constants)
    cutoff, steps, most_sweeps = box[-3], box[-2].astype(jnp.int32), box[-1]
    concave = jnp.sum(concavity(image.square, image.weights), axis=0)

    def width(reduced: Reduced) -> Array:
        return jnp.sum(times(concave, largest_chord_error(image.square, reduced.lower, reduced.upper)))

    def sweep(carry: tuple) -> tuple:
        before, lanes, _, sweeps = carry
        _, lower, upper = before
        face = jnp.where(faces > 0, upper, lower), jnp.where(faces < 0, lower, upper)

        def climb_lanes(columns: Columns, lanes: Iterate) -> Iterate:
            part = frame._replace(columns=columns)
            metric = fit_metric(part, lanes, p)
            return jax.vmap(partial(climb, image, part, metric, lower, upper, steps))(face, lanes)

        lanes = on_working_set(climb_lanes, frame.columns, lanes)
        # Rows of zeros add the closed forms of the objective and of each constraint.
        multipliers = jnp.concatenate([lanes.pi / frame.s_unit, jnp.zeros((count, k))])
        mu = jnp.concatenate([jnp.pad(lanes.mu, ((0, 0), (1, 0)), constant_values=1), jnp.eye(count)])
        certificate, bounding = lagrangian(image, lower, upper, multipliers, mu), mu[:, 0] > 0
        after = jax.lax.fori_loop(
            0, REDUCTIONS, lambda _, part: tighten_again(certificate, bounding, part, cutoff), before
        )
        return after, lanes, width(after) < STALL * width(before), sweeps + 1

    def worthwhile(carry: tuple) -> Array:
        reduced, _, shrinking, sweeps = carry
        return shrinking & (reduced.bound < cutoff) & (sweeps < most_sweeps)

    lanes = Iterate(*jnp.split(state, [n, n + k, n + 2 * k, state.shape[-1] - 1], axis=-1))
    whole = Reduced(jnp.asarray(-jnp.inf), box[:p], box[p : 2 * p])
    start = (whole, lanes, jnp.asarray(True), 0)
    (bound, lower, upper), lanes, shrinking, sweeps = jax.lax.while_loop(worthwhile, sweep, start)

    centre = jax.tree.map(lambda part: part[0], lanes)
    point, relaxed, value = _estimate(image, frame, lower, upper, centre)
    mu = jnp.pad(centre.mu, (1, 0), constant_values=1)
    split = choose_split(image, lower, upper, point, mu, cutoff - bound)
    report = Report(bound, relaxed, value, split.error, shrinking, sweeps, split.coordinate, split.position)
    packed = jnp.concatenate([lower, upper, point, jnp.stack([jnp.asarray(x, box.dtype) for x in report])])
    return packed, jnp.concatenate(lanes, axis=-1)


def _estimate(image: Image, frame: Frame, lower: Array, upper: Array, centre: Iterate) -> tuple[Array, ...]:
    """The relaxed point, and the Lagrangian there with chords and with the true terms."""
    p = len(lower)
    point = jnp.clip(frame.s_origin[:p] + frame.s_unit[:p] * centre.s[:p], lower, upper)
    mu = jnp.pad(centre.mu, (1, 0), constant_values=1)
    values = image.constants + jnp.sum(times(image.weights, phi(image.square, point)), axis=-1)
    residual = frame.columns.matrix @ centre.x - centre.s
    value = mu @ values + image.linear @ (frame.x_origin + frame.x_unit * centre.x) + centre.pi @ residual
    hidden = times(
        mu @ concavity(image.square, image.weights), chord_error(image.square, lower, upper, point)
    )
    doubt = jnp.linalg.norm(centre.pi * residual)
    return point, value - jnp.sum(hidden), value + doubt
