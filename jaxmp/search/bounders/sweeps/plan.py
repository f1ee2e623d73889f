"""A subproblem's data laid out for the sweeps, with chords or with the lifted bound."""

from typing import NamedTuple

import numpy as np

from jaxmp.form.form import ImageProblem
from jaxmp.search.bounders.lifted.ascent import STEPS
from jaxmp.search.bounders.lifted.kernel import LiftedData, lifted_sweep
from jaxmp.search.bounders.sweeps.ascent import Columns, Coordinates, iterate_layout
from jaxmp.search.bounders.sweeps.kernel import SweepData, conclude, steps_for, sweep
from jaxmp.search.bounders.sweeps.repair import Relief
from jaxmp.search.bounders.sweeps.working_set import working_size
from jaxmp.search.kernel_calls import Stages
from jaxmp.search.padding import VARIABLE_STEP, pad_image, pad_rows, padded
from jaxmp.search.subproblem import Subproblem

_NUMPY_ENTRIES = 40_000  # in the iterates that NumPy sweeps at once; more would leave the cache
_MOST_PROBED = 32  # coordinates; the warm start of a rectangle grows with them
_LEAST_ROWS, _LEAST_VARIABLES = 12, 24  # small problems are padded to one shape
_SMALL_ENTRIES, _SMALL_SIZE = 1000, 12  # up to these, every coordinate has probes, which saves compilations
_MEDIUM_ENTRIES = 10_000  # up to here, the count of probed coordinates is padded for the same reason
# With few variables to a row, an ascent's steps are cheap beside its preconditioner, so it takes more.
_NARROW, _STEPS_IF_NARROW, _STEPS_IF_WIDE = 3, 32, 20
_ROW_FREEDOM = 1.4  # most rows are slack, so their values may move more freely than the coordinates
_LARGEST_FLOAT32 = 1e25  # with room for a product or two
_LEAST_RELIEF = 0.25  # of the most that a variable gets; one that gets less would ask for a huge step
_RANK = 5  # of the lifted ascent's deviations. With 3 the bound stalls at 15 factors, and 7 gain nothing
_FIRST_DEVIATION = 0.4  # with _RANK of them, each variable starts about on its sphere


class Plan(NamedTuple):
    """A kernel that sweeps, with its data."""

    stages: Stages
    data: SweepData | LiftedData
    start: np.ndarray  # the packed ascents of a rectangle that has none yet
    work: float  # multiply-adds in a sweep
    most_steps: int  # of an ascent
    numpy_width: int = 1


def with_chords(
    subproblem: Subproblem, image: ImageProblem, x: np.ndarray | None, multipliers: np.ndarray | None
) -> Plan:
    """The first ascents start from a good point `x` and its `multipliers`, if those are known."""
    p, (k, n), wide = len(subproblem.d), image.matrix.shape, _padded(image)
    size, m = len(wide.offset), len(wide.row_lower)
    origin, widths = np.zeros(len(wide.linear)), wide.x_upper - wide.x_lower
    origin[:n] = (image.x_lower + image.x_upper) / 2 if x is None else x
    # The box's edges, up to twice the median one, get a length of 1.
    x_unit = np.minimum(widths, 2 * np.sort(widths[:n])[n // 2] or 1.0)
    coordinates = _coordinates(wide, origin, x_unit, _ROW_FREEDOM)
    faces = _faces(subproblem, size, wide.matrix.size)
    data = SweepData(wide, coordinates, faces, _relief(subproblem, image, coordinates.columns))
    start = _first_ascents(data, pad_rows(np.zeros(k) if multipliers is None else multipliers, p, size, m), n)
    steps = _STEPS_IF_NARROW if n <= _NARROW * k else _STEPS_IF_WIDE
    work = (steps_for(k, steps) * len(data.faces) + k) * k * (2 * n + k)
    return Plan((sweep, conclude), data, start, work, steps, _numpy_width(data))


def lifted(subproblem: Subproblem, image: ImageProblem) -> Plan:
    wide = _padded(image)
    size, (k, n) = len(wide.offset), wide.matrix.shape
    centre, radius = (wide.x_lower + wide.x_upper) / 2, (wide.x_upper - wide.x_lower) / 2
    coordinates = _coordinates(wide, centre, radius, 1.0)
    matrix = coordinates.columns.matrix
    norm = np.linalg.eigvalsh(matrix @ matrix.T)[-1]
    noise = np.random.default_rng(0).standard_normal((_RANK, n), np.float32)
    data = LiftedData(wide, coordinates, _faces(subproblem, size, wide.matrix.size), np.asarray(norm), noise)
    start = np.zeros(data.layout().width, np.float32)
    data.layout().unpack(start).v[:] = _FIRST_DEVIATION * noise
    work = 2 * STEPS * len(data.faces) * n * (k + _RANK * size)
    return Plan(lifted_sweep, data, np.broadcast_to(start, (len(data.faces), len(start))), work, STEPS)


def _padded(image: ImageProblem) -> ImageProblem:
    p, m, n = len(image.offset), max(len(image.row_lower), _LEAST_ROWS), len(image.linear)
    return pad_image(image, padded(p), padded(m), padded(max(n, _LEAST_VARIABLES), VARIABLE_STEP))


def _numpy_width(data: SweepData) -> int:
    """A working set belongs to one rectangle."""
    k, n = data.image.matrix.shape
    return max(1, _NUMPY_ENTRIES // (len(data.faces) * (k + n))) if working_size(k, n) == n else 1


def _coordinates(image: ImageProblem, origin: np.ndarray, x_unit: np.ndarray, freedom: float) -> Coordinates:
    """Units in which each row of C has the length 1, and each of A the length 1 / `freedom`."""
    p, widths = len(image.offset), image.x_upper - image.x_lower
    x_unit = np.where(widths > 0, x_unit, 1.0)
    matrix = image.matrix * (x_unit * (widths > 0))
    norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    s_unit = np.where(norms > 0, norms, 1.0)
    s_unit[p:] *= freedom
    matrix /= s_unit[:, None]
    s_origin = image.matrix @ origin
    s_origin[:p] += image.offset
    lower, upper = (image.x_lower - origin) / x_unit, (image.x_upper - origin) / x_unit
    parts = matrix, matrix.T, image.linear * x_unit, lower, upper, np.zeros(len(matrix))
    return Coordinates(
        origin, x_unit, s_origin, s_unit, Columns(*(part.astype(np.float32) for part in parts))
    )


def _relief(subproblem: Subproblem, image: ImageProblem, columns: Columns) -> Relief | None:
    """The direction raises the factors that grow with every variable whose upper bound is only implied."""
    p, implied = len(subproblem.d), np.flatnonzero(image.x_upper < subproblem.image.x_upper)
    direction, steps = np.zeros_like(columns.rest), np.zeros_like(columns.linear)
    direction[:p] = (columns.matrix[:p, implied] >= 0).all(axis=1) & columns.matrix[:p, implied].any(axis=1)
    if not direction.any():
        return None
    rates = direction @ columns.matrix[:, implied]
    gains = rates * (columns.upper - columns.lower)[implied]
    served = gains > _LEAST_RELIEF * gains.max()
    steps[implied[served]] = 1 / rates[served]
    return Relief(direction, steps)


def _first_ascents(data: SweepData, multipliers: np.ndarray, n: int) -> np.ndarray:
    """Packed iterates at the origin, with a step size at which the objective's pull crosses the box."""
    p, columns, layout = len(data.image.offset), data.coordinates.columns, iterate_layout(data.image)
    pi = multipliers * data.coordinates.s_unit
    pull = np.linalg.norm(pi[:p] @ columns.matrix[:p] + columns.linear)
    packed = np.zeros(layout.width, np.float32)
    first = layout.unpack(packed)
    first.pi[:] = pi
    first.tau[:] = 2 * np.sqrt(n) / pull if 1 / _LARGEST_FLOAT32 < pull < _LARGEST_FLOAT32 else 1.0
    return np.broadcast_to(packed, (len(data.faces), layout.width))


def _faces(subproblem: Subproblem, size: int, entries: int) -> np.ndarray:
    """`SweepData.faces`: an ascent for the rectangle, and two probes for each concave coordinate."""
    concave = np.flatnonzero(subproblem.concave)
    if len(concave) > _MOST_PROBED:
        by_weight = np.argsort(-np.abs(subproblem.image.weights[0, concave]), kind="stable")
        concave = concave[by_weight[:_MOST_PROBED]]
    # In a small problem, spare probes cost less than a compilation for each count of concave coordinates.
    count = len(concave) if subproblem.concave.all() or entries > _MEDIUM_ENTRIES else padded(len(concave))
    if entries <= _SMALL_ENTRIES and size <= _SMALL_SIZE:
        count = size
    faces = np.zeros((1 + 2 * count, size), dtype=np.int8)
    probes = 1 + 2 * np.arange(len(concave))
    faces[probes, concave], faces[probes + 1, concave] = -1, 1
    return faces
