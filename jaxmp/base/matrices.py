"""The few operations that must treat dense and sparse matrices alike."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxmp.base.arrays import Array, Index, dense, namespace

DENSE_ENTRIES = 250_000  # up to here, dense storage is faster however few entries are nonzero
_ENTRIES_PER_NONZERO = 4  # up to here it is faster at any size, since it needs no indices
_ROOT_OF_HALF = 0.7071  # makes rounding the exponent up into rounding it to the nearest
_NUDGE, _LEAST_NUDGE = 1e-14, 1e-30  # of a pivot, and for a row of zeros: they keep a factorisation regular

Solve = Callable[[np.ndarray], np.ndarray]


def vstack(blocks: Sequence[Array]) -> Array:
    """The blocks above one another: sparse if some are and the whole is large and mostly zero."""
    if not any(map(sp.issparse, blocks)):
        return namespace(blocks[0]).concatenate(blocks)
    size = sum(block.shape[0] for block in blocks) * blocks[0].shape[1]
    if size <= max(DENSE_ENTRIES, _ENTRIES_PER_NONZERO * sum(block.size for block in blocks)):
        return np.concatenate([dense(block) for block in blocks])
    return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")


def hstack(blocks: Sequence[Array]) -> Array:
    joined = vstack([block.T for block in blocks]).T
    return np.ascontiguousarray(joined) if isinstance(joined, np.ndarray) else joined.tocsr()


def scaled(matrix: Array, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> Array:
    """diag(rows) · matrix · diag(columns)."""
    if rows is not None:
        matrix = matrix * rows[:, None]
    if columns is not None:
        matrix = matrix * columns
    return sp.csr_array(matrix) if sp.issparse(matrix) else matrix


def row_maxima(matrix: Array) -> np.ndarray:
    """The largest magnitude in each row."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=1, initial=0)
    return abs(matrix).max(axis=1).toarray() if all(matrix.shape) else np.zeros(matrix.shape[0])


def row(matrix: Array, index: Index) -> np.ndarray:
    return dense(matrix[index : index + 1])[0]


def entries(matrix: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values of the nonzero entries."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    return sp.find(matrix)


def unit_rows(columns: np.ndarray, n: int) -> Array:
    """The rows of the identity that pick out `columns`."""
    count = len(columns)
    return vstack([sp.csr_array((np.ones(count), (np.arange(count), columns)), shape=(count, n))])


def power_of_two(size: np.ndarray) -> np.ndarray:
    """The nearest power of two, by which scaling is exact; 1 for 0."""
    return np.ldexp(1.0, np.frexp(np.where(size > 0, size, 1.0) * _ROOT_OF_HALF)[1])


def normal_solver(M: Array, weights: np.ndarray, diagonal: np.ndarray) -> Solve | None:
    """A solver for M·diag(weights)·Mᵀ + diag(diagonal), nudged so that dependent rows do no harm."""
    normal = scaled(M, columns=weights) @ M.T
    diagonal = diagonal + _NUDGE * normal.diagonal() + _LEAST_NUDGE
    try:
        if sp.issparse(normal):
            return sp.linalg.splu(sp.csc_array(normal + sp.diags_array(diagonal))).solve
        factor = scipy.linalg.cho_factor(normal + np.diag(diagonal))
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None
    return lambda vector: scipy.linalg.cho_solve(factor, vector, check_finite=False)
