"""A sweep with the lifted bound. Like one with chords, it has an ascent for the box and one for each face."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.layout import Layout
from jaxmp.form.form import Ends, Form
from jaxmp.form.reduction import Reduced
from jaxmp.search.bounders.lifted.ascent import Edges, Iterate, ascend, iterate_layout
from jaxmp.search.bounders.lifted.bound import Lagrangians, Multipliers, lagrangians_of, tighten
from jaxmp.search.bounders.lifted.narrowing import SHARE_FOR_NARROWING, narrowed
from jaxmp.search.bounders.sweeps.ascent import Coordinates, chord_rows, limits_on_faces, single
from jaxmp.search.bounders.sweeps.kernel import Swept, after_sweep, swept_layout
from jaxmp.search.branching import choose_split
from jaxmp.search.kernel_calls import Repeat

_SLAB = 0.05  # of an edge, in which an ascent holds the mean. On the face itself it would have no variance
_LEAST_WIDTH = (
    0.02  # of an edge of x, in `Coordinates`. Narrowing it further would strain float32 for no gain
)


class LiftedData(NamedTuple):
    """The data of one subproblem. In its `coordinates`, the box of x is [−1, 1]."""

    form: Form
    coordinates: Coordinates
    faces: Array  # this and the next as in `SweepData`
    stall: Array
    norm: Array  # of the coordinates' matrix, squared
    noise: Array  # (rank, n): the directions in which deviations start

    def layout(self) -> Layout[Iterate]:
        k, n = self.form.matrix.shape
        return iterate_layout(len(self.form.offset), k, n, len(self.noise))


def multipliers_layout(form: Form) -> Layout[Multipliers]:
    (k, n), p = form.matrix.shape, len(form.offset)
    return Layout(Multipliers((k,), (p,), (n,), (p,)))


def lifted_sweep(data: LiftedData, packed: Array, warm_start: Array) -> Repeat:
    return _swept(data, packed, warm_start)[0]


def lifted_sweep_with_multipliers(data: LiftedData, packed: Array, warm_start: Array, room: Array) -> tuple:
    """One sweep, for a certificate."""
    (rows, _), multipliers = _swept(data, packed, warm_start)
    return *rows, multipliers_layout(data.form).pack(multipliers)


def _swept(data: LiftedData, packed: Array, warm_start: Array) -> tuple[Repeat, Multipliers]:
    """One sweep of a packed `Swept`, complete with its report. `warm_start` has a packed `Iterate` each."""
    form, coordinates = data.form, data.coordinates
    xp, layout = namespace(packed), swept_layout(len(form.offset), len(form.cost))
    swept = layout.unpack(packed)
    ascents, multipliers = _ascended(data, swept, data.layout().unpack(warm_start))
    after, x = _reduced(data, swept, multipliers)
    swept, again = after_sweep(data, swept._replace(x=xp.stack(x)), after)

    point = xp.clip(multipliers.centre[0], after.lower, after.upper)
    value = form.values(point)[0] + form.cost @ (coordinates.x_origin + coordinates.x_unit * ascents.z[0])
    hidden = form.hidden(xp.ones(1), form.atom.error(after.lower, after.upper, point))
    j, position, error, _ = choose_split(
        form, after.lower, after.upper, point, xp.ones(1), swept.cutoff - after.bound
    )
    swept = swept._replace(point=point, relaxed=value - hidden, value=value, error=error)
    rows = layout.pack(swept._replace(coordinate=j, position=position)), data.layout().pack(ascents)
    return Repeat(rows, again), multipliers


def _ascended(data: LiftedData, swept: Swept, start: Iterate) -> tuple[Iterate, Multipliers]:
    """The ascents after their steps, and their multipliers in the form's units."""
    form, coordinates, faces, _, norm, noise = data
    xp, p, lower, upper = namespace(faces), len(form.offset), swept.lower, swept.upper
    slab = _SLAB * (upper - lower)
    held = xp.where(faces > 0, upper - slab, lower), xp.where(faces < 0, lower + slab, upper)
    functions = chord_rows(form, coordinates, lower, upper)
    limits = limits_on_faces(form, coordinates, *held)
    edges = _edges(form, coordinates, lower, upper, functions.slopes[0, :p])
    low, high = single((swept.x - coordinates.x_origin) / coordinates.x_unit)
    columns = coordinates.columns._replace(lower=low, upper=high)
    ascents, duals = ascend(functions, columns, edges, limits, norm, noise, start)

    unit = coordinates.s_unit
    means = coordinates.s_origin[:p] + unit[:p] * duals.s[:, :p]
    return ascents, Multipliers(
        duals.pi / unit, duals.kappa / unit[:p] ** 2, duals.lam / coordinates.x_unit**2, means
    )


def _reduced(data: LiftedData, swept: Swept, multipliers: Multipliers) -> tuple[Reduced, Ends]:
    """What is left of the rectangle, and of x. For the latter the first set is added again, with less κ."""
    xp, form = namespace(swept.x), data.form.within(Ends(*swept.x))
    held_back = multipliers._replace(kappa=SHARE_FOR_NARROWING * multipliers.kappa)
    sets = Multipliers(*(xp.concatenate([a, b[:1]]) for a, b in zip(multipliers, held_back, strict=True)))
    lagrangians = lagrangians_of(form, swept.lower, swept.upper, sets)
    after = tighten(form, Reduced(swept.bound, swept.lower, swept.upper), lagrangians, swept.cutoff)
    last, least = Lagrangians(*(field[-1:] for field in lagrangians)), _LEAST_WIDTH * data.coordinates.x_unit
    return after, narrowed(form, after, last, least, swept.cutoff)


def _edges(form: Form, coordinates: Coordinates, lower: Array, upper: Array, slopes: Array) -> Edges:
    xp, p, atom, on_z = namespace(lower), len(lower), form.atom, form.on_z[0]
    origin, unit = coordinates.s_origin[:p], coordinates.s_unit[:p]
    is_concave = form.concavity[0] > 0
    least_curvature = xp.minimum(xp.abs(atom.curvature(lower)), xp.abs(atom.curvature(upper)))
    parts = (
        xp.where(is_concave, on_z * atom.rescaled(origin, unit).scale, 0.0),
        xp.where(is_concave, 0.0, times(xp.abs(on_z) / 2, least_curvature * unit**2)),
        xp.where(is_concave, slopes, 0.0),
        (lower - origin) / unit,
        (upper - lower) / unit,
        lower / unit,
    )
    return Edges(atom, *map(single, parts))
