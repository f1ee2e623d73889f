"""Estimates of how large each variable is, from the sizes of the data."""

import enum

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.entries import components
from jaxmp.base.polyhedron import affine_range
from jaxmp.base.tolerances import INFINITE, ROUNDING
from jaxmp.problem import Problem, in_blocks, quadratic_rows
from jaxmp.problem.objective import Affine

MODERATE = 2.0**8  # data within this factor of 1 are left alone
_STEEP = 2.0**16  # a row is steep if half of its entries are this much smaller than its largest
_PULL = 8  # in bits: how far a variable that cannot be small may stand out from those it shares rows with
_CHANCE = 0.02  # the share of the entries of a well-scaled matrix that chance makes small
_MOST_BITS = 300  # of a unit, either way, so that a product of three stays within float64
_PASSES = (150, 5, 5)  # the most for each fit; the later fits start from the first one's answer
_SETTLED = 0.02  # in bits: a change far under the rounding to a power of two
_NOISE_BITS = 4  # an entry this far under the fit counts half as much in the next


class Guess(enum.Enum):
    """Which to take of the sizes that the data suggest. Any one may be a loose limit or a tiny guard."""

    TYPICAL = enum.auto()
    SMALLEST = enum.auto()
    LARGEST = enum.auto()


def affine_functions(problem: Problem) -> Affine:
    """The factors of the objective and the constraints; for a quadratic, the entries of its gradient."""
    f = problem.objective
    parts = f.affine_parts() + ([] if f.costs is None else [(f.costs[None], np.zeros(1))])
    parts += [part for *_, block in in_blocks(problem) for part in block.affine_parts()]
    return matrices.vstack([C for C, _ in parts]), np.concatenate([d for _, d in parts])


def is_well_scaled(rows: Affine, functions: Affine, box: np.ndarray) -> bool:
    """The quick test that spares most problems the estimate. `box` (2, n) holds the bounds."""
    reach = np.abs(box).max(axis=0)
    finite = reach[(reach > 0) & (reach < np.inf)]
    if finite.size and not 1 / MODERATE <= finite.min() <= finite.max() <= MODERATE:
        return False
    if np.isfinite(reach).all():
        return not (_squeezes_the_box(rows, box) or _has_steep_row(rows[0]) or _has_steep_row(functions[0]))
    is_near = np.abs(np.clip(0, *box)).max() <= MODERATE
    return bool(is_near and _is_balanced(*rows) and _is_balanced(*functions))


def estimate_units(rows: Affine, functions: Affine, box: np.ndarray, guess: Guess) -> np.ndarray:
    """The size of each variable, as a power of two. `box` (2, n) holds the bounds that the rows imply."""
    matrix = matrices.vstack([rows[0], functions[0]])
    count, n = matrix.shape
    i, j, values = matrices.entries(matrix)
    row, column = _balance(i, j, np.log2(np.abs(values)), matrix.shape)
    nearest, reach = np.abs(np.clip(0, *box)), np.abs(box).max(axis=0)
    reach = np.where(reach < INFINITE, reach, 0.0)

    # That fixes the variables of a connected block only relative to one another. Right-hand sides, offsets
    # and bounds each suggest a common size.
    firsts, block = np.unique(components(j, n + i, n + count), return_inverse=True)
    blocks = len(firsts)
    offsets = np.log2(np.abs(np.concatenate([rows[1], functions[1]]))) - row
    is_row = np.arange(count) < len(rows[1])
    votes = [
        _means(owner[use], sizes[use], np.ones(use.sum()), blocks)
        for owner, sizes, group in (
            (block[n:], offsets, is_row),
            (block[n:], offsets, ~is_row),
            (block[:n], np.log2(np.where(reach > 0, reach, nearest)) - column, True),
        )
        for use in [group & np.isfinite(sizes)]
    ]
    as_given = np.nan_to_num(_means(block[:n], -column, np.ones(n), blocks))
    tie_break = np.where(np.isfinite(votes).sum(axis=0) % 2 == 0, as_given, np.nan)
    common = np.nanmedian([*votes, tie_break], axis=0)
    if guess is not Guess.SMALLEST:
        np.maximum.at(common, block[:n], np.log2(nearest) - column - _PULL)
    if guess is not Guess.TYPICAL:
        extreme = np.minimum if guess is Guess.SMALLEST else np.maximum
        hints = np.concatenate([np.log2(nearest) - column, offsets])
        common = extreme(common, as_given)
        extreme.at(common, block[np.isfinite(hints)], hints[np.isfinite(hints)])
    estimate = np.maximum(2 ** np.clip(column + common[block[:n]], -_MOST_BITS, _MOST_BITS), nearest)
    by_bounds = (reach > 0) & ((reach < MODERATE * estimate) | (guess is Guess.LARGEST))
    return matrices.power_of_two(np.where(by_bounds, reach, estimate))


def with_radii(problem: Problem, box: np.ndarray) -> np.ndarray:
    """For sizes alone: an open range ends where the variable's square would use up a constraint's room."""
    if (rows := quadratic_rows(problem)) is None or np.isfinite(box).all():
        return box
    f, radii = rows.functions, np.full(box.shape[1], np.inf)
    squares, origin = f.squares(), f.values(np.zeros(len(radii)))
    rooms = np.where(squares.values > 0, (rows.ub - origin)[squares.rows], (rows.lb - origin)[squares.rows])
    has_both_signs = (squares.by_row(squares.values > 0) > 0) & (squares.by_row(squares.values < 0) > 0)
    counts = (rooms / squares.values > 0) & ~has_both_signs[squares.rows]
    np.minimum.at(radii, squares.columns[counts], np.sqrt(rooms / squares.values)[counts])
    return np.where(np.isinf(box), np.sign(box) * (radii + np.abs(np.clip(0, *box))), box)


def _squeezes_the_box(rows: Affine, box: np.ndarray) -> bool:
    """Whether a row leaves some variable only a sliver of its range."""
    A, offsets = rows
    room = -affine_range(A, offsets, *box)[0]  # between each row's limit and its least value on the box
    terms = abs(A) @ np.abs(box).max(axis=0) + np.abs(offsets)
    sliver = matrices.row_maxima(A) * (box[1] - box[0]).max() / MODERATE
    return bool(((room > ROUNDING * terms) & (room < sliver)).any())


def _has_steep_row(matrix: Array) -> bool:
    magnitudes = abs(matrix)
    sizes = matrices.power_of_two(matrices.row_maxima(magnitudes))
    large = (matrices.scaled(magnitudes, rows=_STEEP / sizes) > 1).sum(axis=1)
    return bool(((large > 0) & (2 * large <= (magnitudes > 0).sum(axis=1))).any())


def _is_balanced(matrix: Array, offsets: np.ndarray) -> bool:
    """Whether the entries of each row are alike, no column is small, and the offsets suit the rows."""
    slopes = matrices.row_maxima(matrix)
    sizes = matrices.power_of_two(slopes)
    matrix = abs(matrices.scaled(matrix, rows=1 / sizes))
    columns, entries = matrices.row_maxima(matrix.T), (matrix > 0).sum()
    if entries - (matrix > 1 / MODERATE).sum() > _CHANCE * entries:
        return False
    if ((columns > 0) & (columns < 1 / MODERATE)).any():
        return False
    anchors = np.abs(offsets / sizes)[slopes > 0]
    anchors = anchors[(anchors > 0) & (anchors < np.inf)]
    return not anchors.size or bool(1 / MODERATE <= anchors.max() <= MODERATE)


def _balance(
    i: np.ndarray, j: np.ndarray, logs: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """(row, column) with logs ≈ row[i] − column[j] in least squares, after Curtis and Reid.

    It is fitted again twice, discounting entries so small that they are mere noise.
    """
    weights, column = np.ones(len(logs)), np.zeros(shape[1])
    for passes in _PASSES:
        for _ in range(passes):
            row = _means(i, logs + column[j], weights, shape[0])
            before, column = column, np.nan_to_num(_means(j, row[i] - logs, weights, shape[1]))
            if np.abs(column - before).max() < _SETTLED:
                break
        weights = 1 / (1 + (np.minimum(logs + column[j] - row[i], 0) / _NOISE_BITS) ** 2)
    return row, column


def _means(groups: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The weighted mean of each group; NaN for an empty one."""
    return np.bincount(groups, weights * values, count) / np.bincount(groups, weights, count)
