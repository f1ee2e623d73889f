"""What happens to one rectangle in a round. `search.dispatch` jits and vmaps these over the frontiers.

A sweep runs one ascent for the rectangle and one for each of its faces, the *probes*. The multipliers
found on a face bound the whole rectangle too, and cut that face back as far as it can go. Shorter edges
have tighter chords, so sweeps repeat while they shrink the rectangle.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmp.arrays import Array, namespace
from jaxmp.kernels.ascent import Columns, Frame, Iterate, climb, fit_metric
from jaxmp.kernels.bound import lagrangian
from jaxmp.kernels.branching import choose_split
from jaxmp.kernels.reduction import Reduced, tighten_again, tighten_closed_form
from jaxmp.kernels.relaxation import chord_error, largest_chord_error
from jaxmp.kernels.terms import Image, concavity, phi, times
from jaxmp.kernels.working_set import on_working_set

REDUCTIONS = 3  # per sweep
STALL = 0.94  # a sweep that leaves more than this share of the chords' error is not worth repeating


class Screen(NamedTuple):
    """The data of one instance. It stays on the device."""

    image: Image
    frame: Frame
    faces: Array  # (lanes, p): −1 or +1 where a lane holds tⱼ at its lower or upper end; lane 0 holds none


class Report(NamedTuple):
    """The numbers that travel with a rectangle. The first three are also inputs."""

    cutoff: float
    spare_sweeps: float
    bound: Array
    relaxed: Array  # the relaxation's value at the relaxed point, with violations priced in
    value: Array  # the same for the objective itself: an estimate of what polishing would find
    error: Array
    shrinking: Array
    coordinate: Array
    position: Array


class Repeat(NamedTuple):
    """A kernel's results, and whether to apply it to them again."""

    rows: tuple
    again: Array


def screen_closed_form(image: Image, box: Array) -> tuple[Array]:
    """Closed-form bound and reduction. `box` packs lower, upper and the cut-off; the bound replaces it."""
    xp, p = namespace(box), len(image.offset)
    reduced = tighten_closed_form(image, box[:p], box[p:-1], box[-1])
    return (xp.concatenate([reduced.lower, reduced.upper, reduced.bound[None]]),)


def steps_for(rows: int) -> int:
    """The ascent's steps per sweep. More rows take longer to settle."""
    return 14 if rows <= 40 else 20


def sweep(data: Screen, box: Array, state: Array) -> Repeat:
    """One sweep, to be repeated until the rectangle closes or stops shrinking.

    `box` packs lower, upper and the relaxed point, each (p,), and a `Report`. `state` packs an `Iterate`
    per lane.
    """
    image, frame, faces = data
    p, k, count = len(image.offset), len(image.matrix), len(image.constants)
    lower, upper, point, report, lanes = _unpack(image, box, state)
    face = jnp.where(faces > 0, upper, lower), jnp.where(faces < 0, lower, upper)
    concave = jnp.sum(concavity(image.square, image.weights), axis=0)

    def climb_lanes(columns: Columns, lanes: Iterate) -> Iterate:
        part = frame._replace(columns=columns)
        metric = fit_metric(part, lanes, p)
        return jax.vmap(partial(climb, image, part, metric, lower, upper, steps_for(k)))(face, lanes)

    def width(reduced: Reduced) -> Array:
        return jnp.sum(times(concave, largest_chord_error(image.square, reduced.lower, reduced.upper)))

    lanes = on_working_set(climb_lanes, frame.columns, lanes)
    # Rows of zeros add the closed forms of the objective and of each constraint.
    multipliers = jnp.concatenate([lanes.pi / frame.s_unit, jnp.zeros((count, k))])
    mu = jnp.concatenate([jnp.pad(lanes.mu, ((0, 0), (1, 0)), constant_values=1), jnp.eye(count)])
    certificate, bounding = lagrangian(image, lower, upper, multipliers, mu), mu[:, 0] > 0
    before = Reduced(report.bound, lower, upper)
    after = jax.lax.fori_loop(
        0, REDUCTIONS, lambda _, part: tighten_again(certificate, bounding, part, report.cutoff), before
    )
    shrinking = width(after) < STALL * width(before)
    report = report._replace(bound=after.bound, shrinking=shrinking, spare_sweeps=report.spare_sweeps - 1)
    again = shrinking & (after.bound < report.cutoff) & (report.spare_sweeps > 0)
    return Repeat((_pack(after.lower, after.upper, point, report), jnp.concatenate(lanes, axis=-1)), again)


def conclude(data: Screen, box: Array, state: Array) -> tuple[Array]:
    """Fill in the relaxed point and the rest of the `Report`."""
    lower, upper, _, report, lanes = _unpack(data.image, box, state)
    centre = jax.tree.map(lambda part: part[0], lanes)
    point, relaxed, value = _estimate(data.image, data.frame, lower, upper, centre)
    mu = jnp.pad(centre.mu, (1, 0), constant_values=1)
    j, position, error, _ = choose_split(data.image, lower, upper, point, mu, report.cutoff - report.bound)
    report = report._replace(relaxed=relaxed, value=value, error=error, coordinate=j, position=position)
    return (_pack(lower, upper, point, report),)


def _unpack(image: Image, box: Array, state: Array) -> tuple[Array, Array, Array, Report, Iterate]:
    p, (k, n) = len(image.offset), image.matrix.shape
    lanes = Iterate(*jnp.split(state, [n, n + k, n + 2 * k, state.shape[-1] - 1], axis=-1))
    return box[:p], box[p : 2 * p], box[2 * p : 3 * p], Report(*box[3 * p :]), lanes


def _pack(lower: Array, upper: Array, point: Array, report: Report) -> Array:
    return jnp.concatenate([lower, upper, point, jnp.stack([jnp.asarray(x, lower.dtype) for x in report])])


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
