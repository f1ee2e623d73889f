"""A sparse matrix as the list of its entries. Unlike SciPy's, it costs next to nothing to make or to use."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import Array


class Entries:
    """Entries at the same place add up. `A @ x` and `y @ A` take vectors."""

    __slots__ = ("columns", "rows", "shape", "values")
    __array_ufunc__ = None  # so that NumPy leaves y @ A to this class

    def __init__(self, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.values, self.shape = rows, columns, values, shape

    @staticmethod
    def of(matrix: Array) -> "Entries":
        if isinstance(matrix, np.ndarray):
            return Entries(*matrices.entries(matrix), matrix.shape)
        matrix = matrix.tocsr()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return Entries(rows, matrix.indices.astype(int), matrix.data, matrix.shape).only(matrix.data != 0)

    @staticmethod
    def joined(parts: Sequence[tuple[Array, Array, Array]], shape: tuple[int, int]) -> "Entries":
        """From lists of rows, columns and values. A number stands for a list of its copies."""
        nothing = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        lists = zip(nothing, *(np.broadcast_arrays(*part) for part in parts), strict=True)
        rows, columns, values = (np.concatenate(each, axis=None) for each in lists)
        return Entries(rows, columns, values, shape)

    @staticmethod
    def stacked(blocks: Sequence["Entries"], width: int) -> "Entries":
        """The blocks above one another."""
        starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
        parts = [block.lists(start) for block, start in zip(blocks, starts, strict=False)]
        return Entries.joined(parts, (int(starts[-1]), width))

    def lists(self, first_row: Array = 0) -> tuple[Array, Array, Array]:
        return self.rows + first_row, self.columns, self.values

    def with_values(self, values: np.ndarray) -> "Entries":
        return Entries(self.rows, self.columns, values, self.shape)

    def only(self, chosen: np.ndarray) -> "Entries":
        """Some of the entries."""
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen], self.shape)

    def select(self, chosen: np.ndarray) -> "Entries":
        """The rows that a mask picks."""
        part, shape = self.only(chosen[self.rows]), (int(chosen.sum()), self.shape[1])
        return Entries((np.cumsum(chosen) - 1)[part.rows], part.columns, part.values, shape)

    def scaled(self, rows: Array = None, columns: Array = None) -> "Entries":
        values = self.values if rows is None else self.values * rows[self.rows]
        return self.with_values(values if columns is None else values * columns[self.columns])

    def merged(self, rests: Array = 0.0) -> "Entries":
        """Row by row, with one nonzero entry in each place: the sum of values and rests, rounded once."""
        places, owners = np.unique(self.rows * self.shape[1] + self.columns, return_inverse=True)
        values = np.add(*accurate.grouped_parts(owners, self.values, rests, len(places)))
        return Entries(*np.divmod(places, max(self.shape[1], 1)), values, self.shape).only(values != 0)

    def by_row(self, terms: Array) -> np.ndarray:
        """The sums of a number for each entry."""
        return np.bincount(self.rows, terms, self.shape[0]).astype(float, copy=False)

    def by_column(self, terms: Array) -> np.ndarray:
        return np.bincount(self.columns, terms, self.shape[1]).astype(float, copy=False)

    def row_maxima(self) -> np.ndarray:
        largest = np.zeros(self.shape[0])
        np.maximum.at(largest, self.rows, np.abs(self.values))
        return largest

    def starts(self) -> np.ndarray:
        """Where each row begins, and the last one ends, if the entries are listed row by row."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    def affine_parts(self, x: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two vectors whose sum is Ax + offset, in about twice the precision of float64."""
        products = accurate.two_product(self.values, x[self.columns])
        leading, rest = accurate.grouped_parts(self.rows, *products, self.shape[0])
        total, error = accurate.two_sum(leading, offset)
        return accurate.two_sum(total, error + rest)

    def sparse(self) -> sp.csr_array:
        return sp.csr_array((self.values, (self.rows, self.columns)), self.shape)

    def dense(self) -> np.ndarray:
        flat = np.bincount(
            self.rows * self.shape[1] + self.columns, self.values, self.shape[0] * self.shape[1]
        )
        return flat.astype(float, copy=False).reshape(self.shape)

    def matrix(self) -> Array:
        """Dense if it is small."""
        is_small = self.shape[0] * self.shape[1] <= matrices.DENSE_ENTRIES
        return self.dense() if is_small else matrices.vstack([self.sparse()])

    def __abs__(self) -> "Entries":
        return self.with_values(np.abs(self.values))

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.by_row(self.values * x[self.columns])

    def __rmatmul__(self, y: np.ndarray) -> np.ndarray:
        return self.by_column(self.values * y[self.rows])


def matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the (i, j) with left[i] = right[j]."""
    order = np.argsort(right, kind="stable")
    first, last = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    counts = last - first
    i = np.repeat(np.arange(len(left)), counts)
    return i, order[np.arange(len(i)) + np.repeat(first - np.cumsum(counts) + counts, counts)]


def components(left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` nodes, the least node that these edges connect it with."""
    labels = np.arange(count)
    while ((a := labels[left]) != (b := labels[right])).any():
        np.minimum.at(labels, np.maximum(a, b), np.minimum(a, b))
        while (labels != (jumped := labels[labels])).any():
            labels = jumped
    return labels
