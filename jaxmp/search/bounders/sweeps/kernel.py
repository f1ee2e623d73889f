"""What happens to one rectangle in a round. `runtime.dispatch` runs these over the frontiers.

A sweep runs one ascent for the rectangle and one for each of its faces. The multipliers
found on a face bound the whole rectangle too, and cut that face back as far as it can go. Shorter edges
have tighter chords, so sweeps repeat while they shrink the rectangle.

In NumPy, `sweep` and `conclude` also take several rectangles at once, on a leading axis.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import branch, is_known_zero, iterate
from jaxmp.base.layout import Layout
from jaxmp.form.bound import lagrangian
from jaxmp.form.form import Form
from jaxmp.form.reduction import Reduced, tighten_again
from jaxmp.search.bounders.sweeps.ascent import (
    Columns,
    Coordinates,
    Iterate,
    Metric,
    ascend,
    chord_rows,
    fit_metric,
    iterate_layout,
    limits_on_faces,
)
from jaxmp.search.bounders.sweeps.repair import Repair, repaired
from jaxmp.search.bounders.sweeps.working_set import on_working_set
from jaxmp.search.branching import choose_split
from jaxmp.search.kernel_calls import Repeat

REDUCTIONS = 3  # per sweep: they need no matrix product, and each one helps the next
# The ascents' steps per sweep. With few rows, rectangles are vmapped together, and a fixed count is quicker.
_FEW_ROWS, _STEPS_FOR_FEW = 40, 14
_FEW_STEPS = 12  # ascents that have been shortened to these converge easily, so any metric serves them


class SweepData(NamedTuple):
    """The data of one subproblem. It stays on the device."""

    form: Form
    coordinates: Coordinates
    faces: Array  # (ascents, p): −1 or +1 where an ascent holds tⱼ at its lower or upper end; row 0 is 0
    stall: Array  # as in `Sweeps`
    repair: Repair | None = None
    plain_metric: Metric | None = None  # for a wide form, whose own costs more than a short ascent


class Swept(NamedTuple):
    """A rectangle on its way through the sweeps. The first seven fields are also inputs."""

    lower: Array  # (p,)
    upper: Array
    x: Array  # (2, n): the ends of x, for a kernel that narrows them. For another n is 0
    bound: Array
    cutoff: Array
    spare_sweeps: Array
    steps: Array  # of the ascents in each sweep, if there are many rows
    shrinking: Array  # whether the last sweep shrank it
    point: Array  # (p,): the relaxation's solution
    relaxed: Array  # the relaxation's value there, with violations priced in
    value: Array  # the same for the objective itself: an estimate of what polishing would find
    error: Array  # the most that the chords can hide
    coordinate: Array  # where to split it
    position: Array


OVER_T = ("lower", "upper", "point")  # the fields with an entry for each coordinate


def swept_layout(p: int, n: int = 0) -> Layout[Swept]:
    shapes = dict.fromkeys(OVER_T, (p,)) | {"x": (2, n)}
    return Layout(Swept(*(shapes.get(name, ()) for name in Swept._fields)))


def steps_for(rows: int, wanted: Array) -> Array:
    return _STEPS_FOR_FEW if rows <= _FEW_ROWS else wanted


def sweep(data: SweepData, packed: Array, warm_start: Array) -> Repeat:
    """One sweep of a packed `Swept`, to be repeated until it closes or stops shrinking.

    `warm_start` has a packed `Iterate` for each ascent.
    """
    form, count = data.form, len(data.faces)
    if isinstance(packed, np.ndarray) and (used := 1 + int(np.count_nonzero(data.faces))) < count:
        # Spare ascents repeat the first. Only compiled code needs them, for its fixed shape.
        (packed, ascents), again = sweep(
            data._replace(faces=data.faces[:used]), packed, warm_start[..., :used, :]
        )
        return Repeat((packed, ascents[..., np.pad(np.arange(used), (0, count - used)), :]), again)
    layout, ascents_layout = swept_layout(len(form.offset)), iterate_layout(form)
    swept = layout.unpack(packed)
    before = Reduced(swept.bound, swept.lower, swept.upper)
    ascents = _ascend_on_faces(data, before, ascents_layout.unpack(warm_start), swept.steps.max().astype(int))
    swept, again = after_sweep(data, swept, _reduce(data, before, ascents, swept.cutoff))
    return Repeat((layout.pack(swept), ascents_layout.pack(ascents)), again)


def after_sweep(data: Any, swept: Swept, after: Reduced) -> tuple[Swept, Array]:
    """The rectangle with what a sweep has left of it, and whether to sweep it again."""
    form, before = data.form, Reduced(swept.bound, swept.lower, swept.upper)
    shrinking = _hidden_by_chords(form, after) < data.stall * _hidden_by_chords(form, before)
    swept = swept._replace(**after._asdict(), shrinking=shrinking, spare_sweeps=swept.spare_sweeps - 1)
    return swept, shrinking & (after.bound < swept.cutoff) & (swept.spare_sweeps > 0)


def conclude(data: SweepData, packed: Array, warm_start: Array) -> tuple[Array]:
    """After the last sweep, fill in the relaxation's solution and where to split."""
    form, layout = data.form, swept_layout(len(data.form.offset))
    swept, centre = layout.unpack(packed), iterate_layout(form).unpack(warm_start[..., 0, :])
    point, relaxed, value = _estimate(data, swept.lower, swept.upper, centre)
    mu = _with_objective(centre.mu)
    j, position, error, _ = choose_split(
        form, swept.lower, swept.upper, point, mu, swept.cutoff - swept.bound
    )
    swept = swept._replace(point=point, relaxed=relaxed, value=value, error=error)
    return (layout.pack(swept._replace(coordinate=j, position=position)),)


def _ascend_on_faces(data: SweepData, rectangle: Reduced, ascents: Iterate, wanted: Array) -> Iterate:
    """Advance the ascents by one sweep, each with t held on its face. They share chords and step sizes."""
    form, coordinates, faces, *_ = data
    xp, (_, lower, upper) = namespace(faces), rectangle
    low, high = lower[..., None, :], upper[..., None, :]
    steps, is_easy = steps_for(len(form.matrix), wanted), wanted <= _FEW_STEPS
    face = xp.where(faces > 0, high, low), xp.where(faces < 0, low, high)

    def with_columns(columns: Columns, ascents: Iterate) -> Iterate:
        part = coordinates._replace(columns=columns)
        functions = chord_rows(form, part, lower, upper)
        plain = data.plain_metric if columns is coordinates.columns else None

        def fitted(_: object) -> Metric:
            return fit_metric(part, ascents, len(form.offset))

        metric = fitted(None) if plain is None else branch(is_easy, lambda same: same, fitted, plain)
        limits = limits_on_faces(form, part, *face)
        return ascend(functions, columns, metric, steps, limits, ascents)

    return on_working_set(with_columns, coordinates.columns, ascents)


def sets_of(data: SweepData, ascents: Iterate) -> tuple[Array, Array]:
    """The multipliers (w, y) and μ of all the ascents. Rows of zeros add each function's closed form."""
    xp, rows, functions = namespace(ascents.pi), len(data.form.matrix), len(data.form.constants)
    pi = repaired(data.repair, data.coordinates.columns, ascents.pi)
    multipliers = _followed_by(pi / data.coordinates.s_unit, xp.zeros((functions, rows)))
    return multipliers, _followed_by(_with_objective(ascents.mu), xp.eye(functions))


def _reduce(data: SweepData, rectangle: Reduced, ascents: Iterate, cutoff: Array) -> Reduced:
    """Bound and shrink the rectangle in float64, by the multipliers of all the ascents."""
    xp, form, (multipliers, mu) = namespace(ascents.pi), data.form, sets_of(data, ascents)
    lower, upper = rectangle.lower[..., None, :], rectangle.upper[..., None, :]
    certificate, bounding = lagrangian(form, lower, upper, multipliers, mu), mu[..., 0] > 0

    def reduce_again(_: Array, part: Reduced) -> Reduced:
        is_open = ~(part.bound >= cutoff)
        return part if is_known_zero(is_open) else tighten_again(certificate, bounding, part, cutoff)

    return iterate(xp, REDUCTIONS, reduce_again, rectangle)


def _followed_by(sets: Array, more: Array) -> Array:
    xp = namespace(sets)
    return xp.concatenate([sets, xp.broadcast_to(more, sets.shape[:-2] + more.shape)], axis=-2)


def _with_objective(mu: Array) -> Array:
    """The constraints' multipliers after the objective's, which is 1."""
    xp = namespace(mu)
    return xp.concatenate([xp.ones((*mu.shape[:-1], 1), mu.dtype), mu], axis=-1)


def _hidden_by_chords(form: Form, rectangle: Reduced) -> Array:
    return form.hidden(namespace(form.on_z).ones(len(form.on_z)), form.atom.largest_error(*rectangle[1:]))


def _estimate(data: SweepData, lower: Array, upper: Array, centre: Iterate) -> tuple[Array, ...]:
    """The relaxed point, and the Lagrangian there with chords and with the true terms."""
    xp, form, coordinates, p = namespace(lower), data.form, data.coordinates, lower.shape[-1]
    point = xp.clip(coordinates.s_origin[:p] + coordinates.s_unit[:p] * centre.s[..., :p], lower, upper)
    x = coordinates.x_origin + coordinates.x_unit * centre.x
    mu = _with_objective(centre.mu)
    priced = centre.pi * (centre.x @ coordinates.columns.transposed - centre.s)
    value = xp.sum(mu * form.values(point), axis=-1) + x @ form.cost + xp.sum(priced, axis=-1)
    hidden = form.hidden(mu, form.atom.error(lower, upper, point))
    return point, value - hidden, value + xp.linalg.norm(priced, axis=-1)
