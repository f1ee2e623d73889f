"""The bounds on x that the rows imply, one row at a time."""

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import EPS

_PROGRESS = 0.5  # a pass that leaves every range above this share of its width is the last
_LONGEST_CHAIN = 12  # of rows, along which a variable's size is followed
_WIDER_MARGIN = 16.0  # times the rounding margin: a range that is all margin widens about as much


def sizing_box(matrix: Array, row_ends: Array, box: np.ndarray) -> np.ndarray:
    """The implied bounds, as far as they tell how large a variable is.

    Where the rows fix a variable, they leave it a range that is all rounding margin. A wider margin shows
    which those are, and they keep their given bounds. So do all variables if the rows contradict the box.
    """
    implied = propagate(matrix, row_ends, box, _LONGEST_CHAIN)
    if (implied[0] > implied[1]).any():
        return box
    if not _has_shrunk(box, implied):
        return implied
    widths, wider = implied[1] - implied[0], propagate(matrix, row_ends, box, _LONGEST_CHAIN, _WIDER_MARGIN)
    return np.where((widths > 0) & (_PROGRESS * (wider[1] - wider[0]) <= widths), implied, box)


def propagate(
    matrix: Array, row_ends: Array, box: Array, passes: int, margins: float = 1.0, enough: float = 0.0
) -> np.ndarray:
    """Bound each term of a row by the row's limit less the least that its other terms can be.

    `row_ends` (2, m), `box` (2, n) and the result (2, n) hold lower ends above upper ones. The result is
    moved outward by `margins` times its rounding error, so it crosses only if the rows contradict the box.
    The passes end early once no end is larger than `enough`.
    """
    rows, columns, values = matrices.entries(matrix)
    limits = np.concatenate([row_ends[1], -row_ends[0]])
    rows = np.concatenate([rows, rows + matrix.shape[0]])
    limited = np.isfinite(limits)[rows]
    rows, columns, values = rows[limited], np.tile(columns, 2)[limited], np.append(values, -values)[limited]
    positive = values > 0
    box = np.array(box, dtype=float)

    def by_row(terms: np.ndarray) -> np.ndarray:
        return np.bincount(rows, terms, len(limits))

    rounding = margins * EPS * (np.bincount(rows, minlength=len(limits)) + 2)
    for _ in range(passes):
        before = box.copy()
        least = values * np.where(positive, box[0, columns], box[1, columns])
        infinite = np.isinf(least)
        least[infinite] = 0
        room, open_terms = limits - by_row(least), by_row(infinite)
        margin = rounding * (by_row(np.abs(least)) + np.abs(limits))
        ends = ((room + margin)[rows] + least) / values
        usable = (open_terms[rows] == infinite) & np.isfinite(ends)
        np.maximum.at(box[0], columns[usable & ~positive], ends[usable & ~positive])
        np.minimum.at(box[1], columns[usable & positive], ends[usable & positive])
        if (box[0] > box[1]).any() or np.abs(box).max() <= enough or not _has_shrunk(before, box):
            break
    return box


def _has_shrunk(before: np.ndarray, after: np.ndarray) -> bool:
    narrower = after[1] - after[0] < _PROGRESS * (before[1] - before[0])
    moved_out = _PROGRESS * np.abs(np.clip(0, *after)) > np.abs(np.clip(0, *before))
    return bool((narrower | moved_out | (np.isinf(before) != np.isinf(after)).any(axis=0)).any())
