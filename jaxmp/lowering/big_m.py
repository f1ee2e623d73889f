"""Cutting each big M of a model down to what the other rows and the bounds need."""

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, dense
from jaxmp.form.propagation import propagate
from jaxmp.lp.rows import Rows, with_small_ms

_PASSES = 4  # of propagation: a bound that takes more to follow is not found, and its M stays


def without_big_ms(
    A: Array, b: np.ndarray, is_equality: np.ndarray, box: np.ndarray, is_integer: np.ndarray
) -> tuple[Array, np.ndarray]:
    """A and b for a part of the polyhedron that has all its integer points. Only wide inequalities change."""
    rows = Rows(*matrices.entries(A), np.where(is_equality, b, -np.inf), b)
    is_wide = rows.are_wide() & ~is_equality
    if not is_wide.any():
        return A, b
    implied = propagate(A, [rows.lower, rows.upper], box, _PASSES)
    if (implied[0] > implied[1]).any():
        return A, b
    wide = rows.select(is_wide)
    cut = with_small_ms(wide, np.where(is_integer, box, implied), is_integer)
    has_changed = cut.sums(cut.values != wide.values) > 0

    values, limits = rows.values.copy(), b.copy()
    values[is_wide[rows.rows]] = cut.values
    limits[is_wide] = np.where(has_changed, cut.upper, wide.upper)
    matrix = rows._replace(values=values).matrix(A.shape[1])
    return matrix if sp.issparse(A) else dense(matrix), limits
