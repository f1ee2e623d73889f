"""The host side of the screening kernel: it lays out an instance's data and packs its rectangles."""

import numpy as np

from jaxmp.formulation.form import Form
from jaxmp.kernels.ascent import Columns, Frame
from jaxmp.kernels.screening import Report, Screen, conclude, steps_for, sweep
from jaxmp.kernels.terms import Image
from jaxmp.search.dispatch import Kernel
from jaxmp.search.frontier import Node
from jaxmp.search.padding import pad_image, pad_rows, padded
from jaxmp.search.strategy import Steps

_MOST_SWEEPS = 12  # per round, so that a better incumbent is not kept waiting
_ROUND_WORK = 6e9  # multiply-adds per round: a fraction of a second, so that time limits hold
_MOST_ROWS = 1000  # the preconditioner is dense in them
_SMALL_ENTRIES = 1000
_MOST_PROBED = 32  # coordinates; the state of a rectangle grows with them


def suits_ascent(form: Form) -> bool:
    matrix = form.image.matrix
    return bool(form.concave.any()) and isinstance(matrix, np.ndarray) and len(matrix) <= _MOST_ROWS


class Screener:
    """`x` is a good point and `multipliers` are its duals, if any are known: every ascent starts there."""

    def __init__(
        self, form: Form, image: Image, x: np.ndarray | None, multipliers: np.ndarray | None, batch_size: int
    ) -> None:
        self._effort, self._concave = form.region.effort, form.concave
        p, (k, n) = len(form.d), image.matrix.shape
        self._p, self._size = p, padded(p)
        wide = pad_image(image, self._size, padded(max(k - p, 12)), padded(max(n, 24), 8))
        origin = np.zeros(len(wide.linear))
        origin[:n] = (image.x_lower + image.x_upper) / 2 if x is None else x
        frame = _frame(wide, origin, n)
        faces = _faces(form, self._size, wide.matrix.size)
        self._kernel = Kernel((sweep, conclude), Screen(wide, frame, faces), 2 * batch_size)
        self._work = (steps_for(k) * len(faces) + k) * k * (2 * n + k)

        pi = np.zeros(k) if multipliers is None else multipliers
        pi = pad_rows(pi, p, self._size, len(wide.row_lower)) * frame.s_unit
        pull = np.linalg.norm(pi[: self._size] @ frame.columns.matrix[: self._size] + frame.columns.linear)
        tau = 2 * np.sqrt(n) / pull if 1e-25 < pull < 1e25 else 1.0
        zeros = np.zeros(len(origin) + len(pi))
        lane = np.concatenate([zeros, pi, np.zeros(len(wide.constants) - 1), [tau]])
        self._start = np.broadcast_to(lane.astype(np.float32), (len(faces), len(lane)))
        self._finite = bool(np.isfinite(form.upper - form.lower).all() and form.lower.all())
        self._square = image.square

    def accepts(self, node: Node) -> bool:
        """Whether every concave term has a chord."""
        if self._finite:
            return True
        has_chord = np.isfinite(node.upper - node.lower) & (self._square | (node.lower > 0))
        return bool(has_chord[self._concave].all())

    def sweep(self, nodes: list[Node], cutoff: float) -> Steps[list[tuple[Node, Report]]]:
        """Update each node's bound, ends, point and warm start, and return the kernel's reports."""
        p, size, effort, count = self._p, self._size, self._effort, len(nodes)
        affordable = min(_ROUND_WORK / (self._work * count), 1 + (effort.node_limit - effort.nodes) / count)
        boxes = np.ones((count, 3 * size + len(Report._fields)))
        boxes[:, :p], boxes[:, size : size + p] = (
            [node.lower for node in nodes],
            [node.upper for node in nodes],
        )
        allowed = max(1, int(min(_MOST_SWEEPS, affordable)))
        boxes[:, 3 * size : 3 * size + 3] = cutoff, allowed, -np.inf
        states = [self._start if node.state is None else node.state for node in nodes]
        boxes, states = yield self._kernel.request(boxes, states)

        reports = [Report(*row) for row in boxes[:, 3 * size :].tolist()]
        repeats = int(sum(allowed - 1 - report.spare_sweeps for report in reports))
        effort.nodes += repeats
        effort.screened += repeats
        for node, report, box, state in zip(nodes, reports, boxes, states, strict=True):
            node.bound = max(node.bound, report.bound)
            if node.bound < cutoff:
                node.lower, node.upper, node.point = box[: 3 * size].reshape(3, size)[:, :p].copy()
                node.state = state.copy() if np.isfinite(report.relaxed) else None
        return list(zip(nodes, reports, strict=True))


def _frame(image: Image, origin: np.ndarray, n: int) -> Frame:
    p = len(image.offset)
    widths = image.x_upper - image.x_lower
    x_unit = np.where(widths > 0, np.minimum(widths, 2 * np.sort(widths[:n])[n // 2] or 1.0), 1.0)
    matrix = image.matrix * (x_unit * (widths > 0))
    norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
    s_unit = np.where(norms > 0, norms, 1.0)
    s_unit[p:] *= 1.4  # most rows are slack, so they may move more freely
    matrix /= s_unit[:, None]
    s_origin = image.matrix @ origin
    s_origin[:p] += image.offset
    lower, upper = (image.x_lower - origin) / x_unit, (image.x_upper - origin) / x_unit
    parts = matrix, image.linear * x_unit, lower, upper, np.zeros(len(matrix))
    return Frame(origin, x_unit, s_origin, s_unit, Columns(*(part.astype(np.float32) for part in parts)))


def _faces(form: Form, size: int, entries: int) -> np.ndarray:
    """A lane for the rectangle and two for each concave coordinate."""
    concave = np.flatnonzero(form.concave)
    if len(concave) > _MOST_PROBED:
        concave = concave[np.argsort(-np.abs(form.image.weights[0, concave]), kind="stable")[:_MOST_PROBED]]
    # In a small problem, spare lanes cost less than a compilation for each count of concave coordinates.
    count = len(concave) if form.concave.all() or entries > 10 * _SMALL_ENTRIES else padded(len(concave))
    if entries <= _SMALL_ENTRIES and size <= 12:
        count = size
    faces = np.zeros((1 + 2 * count, size), dtype=np.int8)
    lanes = 1 + 2 * np.arange(len(concave))
    faces[lanes, concave], faces[lanes + 1, concave] = -1, 1
    return faces
