"""A subproblem's data laid out for the sweeps."""

from typing import Any, NamedTuple

import numpy as np

from jaxmp.form.form import Form
from jaxmp.search.bounders.sweeps.ascent import Columns, Coordinates, fit_metric, iterate_layout
from jaxmp.search.bounders.sweeps.kernel import SweepData, conclude, steps_for, sweep
from jaxmp.search.bounders.sweeps.repair import Repair
from jaxmp.search.bounders.sweeps.working_set import working_size
from jaxmp.search.kernel_calls import Stages
from jaxmp.search.padding import VARIABLE_STEP, pad_form, pad_rows, padded
from jaxmp.search.subproblem import Subproblem

_MOST_ROWS = 1000  # the preconditioner is dense in them
_NUMPY_ENTRIES = 40_000  # in the iterates that NumPy sweeps at once; more would leave the cache
_LEAST_ROWS, _LEAST_VARIABLES = 12, 24  # small problems are padded to one shape
# Spare faces cost less than a compilation for each count of concave coordinates, unless the matrix is large.
_SMALL_ENTRIES, _SMALL_SIZE = 1000, 12  # up to these, every coordinate has its faces
_MEDIUM_ENTRIES = 50_000
_FEW_FACTORS = 8  # with no more, any count of concave ones is likely
# With few variables to a row, an ascent's steps are cheap beside its preconditioner, so it takes more.
_NARROW, _STEPS_IF_NARROW, _STEPS_IF_WIDE = 3, 32, 20
# Of a gap: bounds this near the relaxation's value need no longer ascents. In a wide form, steps cost more.
_SHORTFALL, _SHORTFALL_IF_WIDE = 0.05, 0.15
_ROW_FREEDOM = 1.4  # most rows are slack, so their values may move more freely than the coordinates
_LARGEST_FLOAT32 = 1e25  # with room for a product or two
_LEAST_REPAIR = 0.25  # of the most that a variable gets; one that gets less would ask for a huge step


class Plan(NamedTuple):
    """A kernel that sweeps, with its data."""

    stages: Stages
    data: Any
    start: np.ndarray  # the packed ascents of a rectangle that has none yet
    work: float  # multiply-adds in a sweep
    most_steps: int  # of an ascent
    numpy_width: int = 1
    shortfall: float = _SHORTFALL
    narrows_x: bool = False


def can_sweep(subproblem: Subproblem) -> bool:
    form = subproblem.form
    is_dense = isinstance(form.matrix, np.ndarray) and len(form.matrix) <= _MOST_ROWS
    return is_dense and form.atom.has_prox and bool(subproblem.concave.any())


def with_chords(
    subproblem: Subproblem,
    form: Form,
    x: np.ndarray | None,
    multipliers: np.ndarray | None,
    most_faces: int,
    stall: float,
) -> Plan:
    """The first ascents start from a good point `x` and its `multipliers`, if those are known."""
    p, (k, n), wide = len(subproblem.d), form.matrix.shape, padded_form(form)
    size, m = len(wide.offset), len(wide.row_lower)
    origin, widths = np.zeros(len(wide.cost)), wide.x_upper - wide.x_lower
    origin[:n] = (form.x_lower + form.x_upper) / 2 if x is None else x
    # The box's edges, up to twice the median one, get a length of 1.
    x_unit = np.minimum(widths, 2 * np.sort(widths[:n])[n // 2] or 1.0)
    coordinates = coordinates_at(wide, origin, x_unit, _ROW_FREEDOM)
    faces = faces_of(subproblem, size, wide.matrix.size, most_faces)
    data = SweepData(
        wide, coordinates, faces, np.asarray(stall), _repair(subproblem, form, coordinates.columns)
    )
    start = _first_ascents(data, pad_rows(np.zeros(k) if multipliers is None else multipliers, p, size, m), n)
    if is_wide := working_size(*wide.matrix.shape) < len(wide.cost):
        data = data._replace(plain_metric=fit_metric(coordinates, iterate_layout(wide).unpack(start), size))
    steps = _STEPS_IF_NARROW if n <= _NARROW * k else _STEPS_IF_WIDE
    work = (steps_for(k, steps) * len(data.faces) + k) * k * (2 * n + k)
    shortfall = _SHORTFALL_IF_WIDE if is_wide else _SHORTFALL
    return Plan((sweep, conclude), data, start, work, steps, _numpy_width(data), shortfall)


def padded_form(form: Form) -> Form:
    p, m, n = len(form.offset), max(len(form.row_lower), _LEAST_ROWS), len(form.cost)
    return pad_form(form, padded(p), padded(m), padded(max(n, _LEAST_VARIABLES), VARIABLE_STEP))


def _numpy_width(data: SweepData) -> int:
    """A working set belongs to one rectangle."""
    k, n = data.form.matrix.shape
    return max(1, _NUMPY_ENTRIES // (len(data.faces) * (k + n))) if working_size(k, n) == n else 1


def coordinates_at(form: Form, origin: np.ndarray, x_unit: np.ndarray, freedom: float) -> Coordinates:
    """Units in which each row of C has the length 1, and each of A the length 1 / `freedom`."""
    p, widths = len(form.offset), form.x_upper - form.x_lower
    x_unit = np.where(widths > 0, x_unit, 1.0)
    matrix = form.matrix * (x_unit * (widths > 0))
    norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    s_unit = np.where(norms > 0, norms, 1.0)
    s_unit[p:] *= freedom
    matrix /= s_unit[:, None]
    s_origin = form.matrix @ origin
    s_origin[:p] += form.offset
    lower, upper = (form.x_lower - origin) / x_unit, (form.x_upper - origin) / x_unit
    parts = matrix, matrix.T, form.cost * x_unit, lower, upper, np.zeros(len(matrix))
    return Coordinates(
        origin, x_unit, s_origin, s_unit, Columns(*(part.astype(np.float32, "C") for part in parts))
    )


def _repair(subproblem: Subproblem, form: Form, columns: Columns) -> Repair | None:
    """The direction raises the factors that grow with every variable whose upper bound is only implied."""
    p, implied = len(subproblem.d), np.flatnonzero(form.x_upper < subproblem.form.x_upper)
    direction, steps = np.zeros_like(columns.rest), np.zeros_like(columns.linear)
    direction[:p] = (columns.matrix[:p, implied] >= 0).all(axis=1) & columns.matrix[:p, implied].any(axis=1)
    if not direction.any():
        return None
    rates = direction @ columns.matrix[:, implied]
    gains = rates * (columns.upper - columns.lower)[implied]
    served = gains > _LEAST_REPAIR * gains.max()
    steps[implied[served]] = 1 / rates[served]
    return Repair(direction, steps)


def _first_ascents(data: SweepData, multipliers: np.ndarray, n: int) -> np.ndarray:
    """Packed iterates at the origin, with a step size at which the objective's pull crosses the box."""
    p, columns, layout = len(data.form.offset), data.coordinates.columns, iterate_layout(data.form)
    pi = multipliers * data.coordinates.s_unit
    pull = np.linalg.norm(pi[:p] @ columns.matrix[:p] + columns.linear)
    packed = np.zeros(layout.width, np.float32)
    first = layout.unpack(packed)
    first.pi[:] = pi
    first.tau[:] = 2 * np.sqrt(n) / pull if 1 / _LARGEST_FLOAT32 < pull < _LARGEST_FLOAT32 else 1.0
    return np.broadcast_to(packed, (len(data.faces), layout.width))


def faces_of(subproblem: Subproblem, size: int, entries: int, most: int) -> np.ndarray:
    """`SweepData.faces`: an ascent for the rectangle, and two for each of the `most` concave coordinates."""
    concave = np.flatnonzero(subproblem.concave)
    count = min(most, _face_count(subproblem, size, entries))
    by_weight = np.argsort(-np.abs(subproblem.form.on_z[0, concave]), kind="stable")
    concave = concave if len(concave) <= count else concave[by_weight[:count]]
    faces = np.zeros((1 + 2 * count, size), dtype=np.int8)
    first = 1 + 2 * np.arange(len(concave))
    faces[first, concave], faces[first + 1, concave] = -1, 1
    return faces


def _face_count(subproblem: Subproblem, size: int, entries: int) -> int:
    """Of the coordinates that get faces. The signs of exponents are data, and must seldom change it."""
    p, concave = len(subproblem.d), int(subproblem.concave.sum())
    if entries <= _SMALL_ENTRIES and size <= _SMALL_SIZE:
        return size
    if entries > _MEDIUM_ENTRIES or concave == p:
        return concave
    if not np.all(subproblem.form.atom.is_positive) or concave < p / 8:
        return padded(concave)
    return p if p <= _FEW_FACTORS or concave > 7 * p / 8 else 3 * p // 4
