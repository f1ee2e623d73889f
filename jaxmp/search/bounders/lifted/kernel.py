"""A sweep with the lifted bound. As in `kernels.screening`, it has one ascent and a probe for each face."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.layout import Layout
from jaxmp.form.form import ImageProblem, concavity, times, values_at
from jaxmp.form.reduction import Reduced
from jaxmp.form.relaxation import chord_error
from jaxmp.search.bounders.lifted.ascent import Edges, Iterate, ascend, iterate_layout
from jaxmp.search.bounders.lifted.bound import Multipliers, tighten
from jaxmp.search.bounders.sweeps.ascent import Coordinates, limits_on_faces, relaxed_functions, single
from jaxmp.search.bounders.sweeps.kernel import Repeat, after_sweep, swept_layout
from jaxmp.search.branching import choose_split

_SLAB = 0.1  # of an edge, in which a probe holds the mean. On the face itself there would be no variance


class LiftedData(NamedTuple):
    """The data of one subproblem. In its `coordinates`, the box of x is [−1, 1]."""

    image: ImageProblem
    coordinates: Coordinates
    faces: Array  # as in `SweepData`
    norm: Array  # of the coordinates' matrix, squared
    noise: Array  # (rank, n): the directions in which deviations start

    def layout(self) -> Layout[Iterate]:
        k, n = self.image.matrix.shape
        return iterate_layout(len(self.image.offset), k, n, len(self.noise))


def lifted_sweep(data: LiftedData, packed: Array, warm_start: Array) -> Repeat:
    """One sweep of a packed `Swept`, complete with its report. `warm_start` has a packed `Iterate` each."""
    image, coordinates, faces, norm, noise = data
    xp, p = namespace(packed), len(image.offset)
    layout = swept_layout(p)
    swept = layout.unpack(packed)
    lower, upper = swept.lower, swept.upper

    slab = _SLAB * (upper - lower)
    held = xp.where(faces > 0, upper - slab, lower), xp.where(faces < 0, lower + slab, upper)
    functions, limits = (
        relaxed_functions(image, coordinates, lower, upper),
        limits_on_faces(image, coordinates, *held),
    )
    edges = _edges(image, coordinates, lower, upper, functions.slopes[0, :p])
    start = data.layout().unpack(warm_start)
    ascents, duals = ascend(functions, coordinates.columns, edges, limits, norm, noise, start)

    unit = coordinates.s_unit
    means = coordinates.s_origin[:p] + unit[:p] * duals.s[:, :p]
    multipliers = Multipliers(
        duals.pi / unit, duals.kappa / unit[:p] ** 2, duals.lam / coordinates.x_unit**2, means
    )
    after = tighten(image, Reduced(swept.bound, lower, upper), multipliers, swept.cutoff)
    swept, again = after_sweep(image, swept, after)

    point = xp.clip(means[0], after.lower, after.upper)
    value = values_at(image, point)[0] + image.linear @ (
        coordinates.x_origin + coordinates.x_unit * ascents.z[0]
    )
    errors = chord_error(image.square, after.lower, after.upper, point)
    hidden = xp.sum(times(concavity(image.square, image.weights[0]), errors))
    j, position, error, _ = choose_split(
        image, after.lower, after.upper, point, xp.ones(1), swept.cutoff - after.bound
    )
    swept = swept._replace(point=point, relaxed=value - hidden, value=value, error=error)
    return Repeat(
        (layout.pack(swept._replace(coordinate=j, position=position)), data.layout().pack(ascents)), again
    )


def _edges(image: ImageProblem, coordinates: Coordinates, lower: Array, upper: Array, slopes: Array) -> Edges:
    xp, p, square = namespace(lower), len(lower), image.square
    unit = coordinates.s_unit[:p]
    a = image.weights[0] * xp.where(square, unit**2, 1.0)
    concave, convex = concavity(square, a), concavity(square, -a)
    parts = (
        concave,
        xp.where(square, convex, times(convex / 2, (unit / upper) ** 2)),
        xp.where(concave > 0, slopes, 0.0),
        (lower - coordinates.s_origin[:p]) / unit,
        (upper - lower) / unit,
        lower / unit,
    )
    return Edges(square, *map(single, parts))
