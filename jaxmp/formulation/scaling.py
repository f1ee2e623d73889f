"""A change of units x = shift + unit·z after which z, and every row, is of size about 1.

Units are powers of two, so scaling is exact. They follow the data, so that a problem restated in other
units reaches the search nearly unchanged.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp import matrices
from jaxmp.arrays import Array
from jaxmp.effort import Effort
from jaxmp.lp.region import Empty, Region
from jaxmp.problem import Problem, Product, Quadratic
from jaxmp.tolerances import ROUNDING

_MODERATE = 2.0**8  # data within this factor of 1 are left alone
_INFINITE = 1e20  # bounds from here on say nothing about a variable's size

Affine = tuple[Array, np.ndarray]


class Scaling(NamedTuple):
    shift: np.ndarray
    unit: np.ndarray  # 0 for a fixed variable, which removes it from every row

    def affine(self, C: Array, d: np.ndarray) -> Affine:
        """Cx + d as a function of z. An offset that cancels to rounding size becomes 0."""
        if self.shift.any():
            moved = d + C @ self.shift
            d = np.where(
                np.abs(moved) <= 1e-3 * ROUNDING * (np.abs(d) + abs(C) @ np.abs(self.shift)), 0.0, moved
            )
        return matrices.scaled(C, columns=self.unit), d

    def to_user(self, z: np.ndarray) -> np.ndarray:
        return self.shift + self.unit * z

    def from_user(self, x: np.ndarray) -> np.ndarray:
        return (x - self.shift) / np.where(self.unit > 0, self.unit, 1)


def scale(
    problem: Problem, effort: Effort, *, smallest: bool = False, sizes: np.ndarray | None = None
) -> tuple[Scaling, Region]:
    """The scaling and the scaled polyhedron. Raises `Empty` if a bound or an empty row rules out every x.

    Where loose limits have misled the estimate, take the `smallest` size that the data suggest, or `sizes`.
    """
    lower, upper = problem.bounds.T
    if (lower > upper).any():
        raise Empty
    lower, upper = _with_rows_of_one_entry(problem, lower, upper)
    # A narrow box far from 0 is moved there, so that its width sets the unit and no digits are lost.
    nearest = np.clip(0, lower, upper)
    shift = np.where(np.abs(nearest) > 16 * (upper - lower), nearest, 0.0)
    movable = upper > lower
    lower, upper = lower - shift, upper - shift

    A = matrices.vstack([problem.A_ub, problem.A_eq])
    rows = A, -np.concatenate([problem.b_ub, problem.b_eq])
    functions = _affine_functions(problem)
    if not movable.all() or shift.any():
        moving = Scaling(shift, movable.astype(float))
        finite = np.isfinite(rows[1])
        A, offsets = moving.affine(A, np.where(finite, rows[1], 0.0))
        rows, functions = (A, np.where(finite, offsets, -np.inf)), moving.affine(*functions)

    box = np.maximum(np.abs(lower), np.abs(upper))
    if sizes is not None:
        unit = matrices.power_of_two(np.minimum(sizes, box))
    elif smallest or not _is_moderate(rows, functions, lower, upper, box):
        unit = _column_units(rows, functions, np.where(box < _INFINITE, box, 0.0), lower, upper, smallest)
    else:
        unit = np.ones(len(box))
    A = matrices.scaled(A, columns=unit)

    slopes = matrices.row_maxima(A)
    factors = 1 / matrices.power_of_two(slopes)
    row_upper = -rows[1] * factors
    row_lower = np.where(np.arange(len(slopes)) < len(problem.b_ub), -np.inf, row_upper)
    if ((slopes == 0) & ((row_upper < 0) | (row_lower > 0))).any():
        raise Empty
    A = matrices.scaled(A, rows=factors)
    return Scaling(shift, unit * movable), Region(A, row_lower, row_upper, lower / unit, upper / unit, effort)


def _with_rows_of_one_entry(problem: Problem, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The bounds tightened by rows that are bounds in disguise. The rows stay, and decide if those cross."""
    box = np.array([lower, upper])
    for A, b, is_equality in ((problem.A_ub, problem.b_ub, False), (problem.A_eq, problem.b_eq, True)):
        if len(b) and (single := np.flatnonzero((A != 0).sum(axis=1) == 1)).size:
            rows, columns, values = matrices.entries(A[single])
            ends = b[single][rows] / values
            for side, keep, applies in ((0, np.maximum, values < 0), (1, np.minimum, values > 0)):
                keep.at(box[side], columns[applies | is_equality], ends[applies | is_equality])
    box[1] = np.where(np.abs(box[1] - box[0]) < 1e-3 * ROUNDING * np.abs(box[0]), box[0], box[1])
    return np.where((box[0] <= box[1]) & (box[0] < np.inf) & (box[1] > -np.inf), box, [lower, upper])


def _affine_functions(problem: Problem) -> Affine:
    """The factors of the objective and the constraints; for a quadratic, the entries of its gradient."""
    f = problem.objective
    if isinstance(f, Product):
        parts = [(f.C, f.d)]
    elif isinstance(f, Quadratic):
        H = f.Q + f.Q.T
        H = H * (abs(H) > ROUNDING * abs(f.Q))  # what a skew part leaves behind says nothing about units
        parts = [(H, 2 * f.q), (f.q[None], np.zeros(1))]
    else:
        parts = [(f.C, f.e), (f.D, f.g), (f.linear[None], np.zeros(1))]
    parts += [(constraint.product.C, constraint.product.d) for constraint in problem.product_constraints]
    return matrices.vstack([C for C, _ in parts]), np.concatenate([d for _, d in parts])


def _is_moderate(rows: Affine, functions: Affine, lower: Array, upper: Array, box: np.ndarray) -> bool:
    """The quick test that spares well-scaled problems the estimate below."""
    finite = box[(box > 0) & (box < np.inf)]
    if finite.size and not 1 / _MODERATE <= finite.min() <= finite.max() <= _MODERATE:
        return False
    if np.isfinite(box).all():
        return True
    for matrix, offsets in (rows, functions):
        slopes = matrices.row_maxima(matrix)
        sizes = matrices.power_of_two(slopes)
        matrix = abs(matrices.scaled(matrix, rows=1 / sizes))
        columns, entries = matrices.row_maxima(matrix.T), (matrix > 0).sum()
        if entries - (matrix > 1 / _MODERATE).sum() > 0.02 * entries:  # more than chance makes small
            return False
        anchors = np.abs(offsets / sizes)[slopes > 0]
        anchors = anchors[(anchors > 0) & (anchors < np.inf)]
        if ((columns > 0) & (columns < 1 / _MODERATE)).any():
            return False
        if anchors.size and not 1 / _MODERATE <= anchors.max() <= _MODERATE:
            return False
    return bool(np.abs(np.clip(0, lower, upper)).max() <= _MODERATE)


def _column_units(
    rows: Affine, functions: Affine, box: np.ndarray, lower: Array, upper: Array, smallest: bool
) -> np.ndarray:
    """Estimate the size of each variable; `box` is the size that its bounds allow, or 0 if they are open."""
    matrix = matrices.vstack([rows[0], functions[0]])
    count, n = matrix.shape
    i, j, values = matrices.entries(matrix)
    logs = np.log2(np.abs(values))

    # Least squares in logarithms (Curtis and Reid); then again, discounting entries that are mere noise.
    weights, column = np.ones(len(logs)), np.zeros(n)
    for sweeps in (150, 5, 5):
        for _ in range(sweeps):
            row = _means(i, logs + column[j], weights, count)
            before, column = column, np.nan_to_num(_means(j, row[i] - logs, weights, n))
            if np.abs(column - before).max() < 0.02:
                break
        weights = 1 / (1 + (np.minimum(logs + column[j] - row[i], 0) / 4) ** 2)

    # That fixes the variables of a connected block only relative to one another. Right-hand sides, offsets
    # and bounds each suggest a common size; any one of them may be a loose limit or a tiny guard.
    graph = sp.coo_array((np.ones(len(i)), (j, n + i)), shape=(n + count, n + count))
    blocks, block = sp.csgraph.connected_components(graph, directed=False)
    offsets = np.log2(np.abs(np.concatenate([rows[1], functions[1]]))) - row
    is_row = np.arange(count) < len(rows[1])
    ends = np.where(box > 0, box, np.abs(np.clip(0, lower, upper)))
    votes = [
        _means(owner[use], sizes[use], np.ones(use.sum()), blocks)
        for owner, sizes, group in (
            (block[n:], offsets, is_row),
            (block[n:], offsets, ~is_row),
            (block[:n], np.log2(ends) - column, True),
        )
        for use in [group & np.isfinite(sizes)]
    ]
    as_given = np.nan_to_num(_means(block[:n], -column, np.ones(n), blocks))
    tie_break = np.where(np.isfinite(votes).sum(axis=0) % 2 == 0, as_given, np.nan)
    common = np.nanmedian([*votes, tie_break], axis=0)
    if smallest:
        hints = np.concatenate([np.log2(np.abs(np.clip(0, lower, upper))) - column, offsets])
        common = np.minimum(common, as_given)
        np.minimum.at(common, block[np.isfinite(hints)], hints[np.isfinite(hints)])
    estimate = 2 ** np.clip(column + common[block[:n]], -300, 300)
    estimate = np.maximum(estimate, np.abs(np.clip(0, lower, upper)))
    return matrices.power_of_two(np.where((box > 0) & (box < _MODERATE * estimate), box, estimate))


def _means(groups: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The weighted mean of each group; NaN for an empty one."""
    return np.bincount(groups, weights * values, count) / np.bincount(groups, weights, count)
