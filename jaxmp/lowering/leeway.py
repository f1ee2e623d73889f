"""Room for the rounding of the user's data, given before any reformulation can magnify that rounding.

In cents, 0.82 + 571247.67 is 571248.49, but in float64 it is 1e-10 more. An integer point cannot make up for
that, and beside the 0.82, or after a shift, it no longer looks like rounding. So such a row is loosened
first, and every row that is derived from it inherits the room. Data that are exact get none.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, dense
from jaxmp.base.tolerances import EPS, FINEST_STEP, ROUNDING
from jaxmp.form.propagation import sizing_box
from jaxmp.lp.rows import Rows

_EXACT_BITS = 40  # a number that needs no more is exact. One rounded number in 8,000 passes for that
_LONGEST_SUM = 14  # terms. The errors of a longer sum mostly cancel, and so grow no further
_LARGEST_STEPS = 1 / FINEST_STEP  # as far as an integer is followed where its bounds do not tell its size


class Loosened(NamedTuple):
    """The user's rows Ax ≤ b or Ax = b, and then the other side of each equality that has been loosened."""

    A: Array
    b: np.ndarray
    is_equality: np.ndarray
    has_leeway: np.ndarray
    rounding: np.ndarray  # of each row that has none. An LP would not notice it, but propagation does


def loosened(
    A: Array, b: np.ndarray, is_equality: np.ndarray, box: np.ndarray, is_integer: np.ndarray
) -> Loosened:
    """The rows, each with room for its rounding if that is not negligible beside what one variable can do."""
    rows = Rows(*matrices.entries(A), np.where(is_equality, b, -np.inf), b)
    shares = _rounding_shares(rows, box)
    if not shares.any():
        return Loosened(A, b, is_equality, shares > 0, shares)
    box = sizing_box(A, [rows.lower, rows.upper], box)
    sizes = np.where(is_integer, np.abs(box).max(axis=0), np.abs(np.clip(0, *box)))
    moves = np.where(box[1] > box[0], np.where(is_integer, 1.0, box[1] - box[0]), np.inf)
    finest = rows._replace(values=rows.values * moves[rows.columns]).sizes()[0]
    terms = rows.sums(np.abs(rows.values) * sizes[rows.columns]) + np.abs(b)
    has_leeway = shares * terms > ROUNDING * finest
    rounding = np.where((shares > 0) & ~has_leeway, shares * terms, 0.0)
    if not has_leeway.any():
        return Loosened(A, b, is_equality, has_leeway, rounding)

    is_split, shares = has_leeway & is_equality, np.where(has_leeway, shares, 0.0)
    rows = rows.then(rows._replace(values=-rows.values, upper=-b).select(is_split))
    shares = np.append(shares, shares[is_split])
    # |x| is sign·x where the sign is known, so there the room follows the point, however loose the box is.
    signs = 1.0 * (box[0] >= 0) - (box[1] <= 0)
    unsigned = np.where(signs == 0, np.minimum(sizes, _LARGEST_STEPS), 0.0)
    errors = shares[rows.rows] * np.abs(rows.values)
    room = np.where(shares > 0, shares * np.abs(rows.upper), 0.0) + rows.sums(errors * unsigned[rows.columns])
    matrix = rows._replace(values=rows.values - errors * signs[rows.columns]).matrix(A.shape[1])
    stays_equal = np.pad(is_equality & ~is_split, (0, is_split.sum()))
    A = matrix if sp.issparse(A) else dense(matrix)
    return Loosened(A, rows.upper + room, stays_equal, shares > 0, np.pad(rounding, (0, is_split.sum())))


def factor_leeway(C: Array, d: np.ndarray, box: np.ndarray) -> np.ndarray:
    """What rounding can do to each of Cx + d beyond a relative error: that of the terms which cancel."""
    rows = Rows(*matrices.entries(C), d, d)
    nearest = np.clip(0, *box)
    ends = np.clip(box, nearest - _LARGEST_STEPS, nearest + _LARGEST_STEPS)[:, rows.columns]
    negative = rows.sums(np.maximum(-(rows.values * ends).min(axis=0), 0)) + np.maximum(-d, 0)
    return 2 * _rounding_shares(rows, box) * negative


def are_exact(*arrays: Array) -> bool:
    return not any(is_rounded(each.data if sp.issparse(each) else each).any() for each in arrays)


def _rounding_shares(rows: Rows, box: np.ndarray) -> np.ndarray:
    """Of its terms: by how much rounding the data, and summing them for the limit, can move each row."""
    has_rounded_bound = (is_rounded(box[0]) | is_rounded(box[1]))[rows.columns]
    has_rounded_data = (rows.sums(is_rounded(rows.values) | has_rounded_bound) > 0) | is_rounded(rows.upper)
    lengths = np.minimum(rows.sums(rows.values != 0), _LONGEST_SUM)
    return np.where(has_rounded_data & np.isfinite(rows.upper), EPS / 2 * (lengths + 3), 0.0)


def is_rounded(values: np.ndarray) -> np.ndarray:
    """Whether each has so many bits that it may stand for a decimal."""
    is_integer = (values % 1 == 0) & (np.abs(values) < 1 / EPS)
    return np.isfinite(values) & ~is_integer & (np.ldexp(np.frexp(values)[0], _EXACT_BITS) % 1 != 0)
