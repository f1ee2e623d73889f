"""The linear system of a Newton step on a smooth program: dense if it is small, and else by SuperLU.

(H + diag(stiffness))·step + Jᵀy = force
J·step − compliance·y = shortfall
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from jaxmp.base.entries import Entries

_DENSE_WORK = 4e7  # multiplications, which take about as long as making and factorising a sparse matrix
_FULL = 4  # places for each entry, up to which a dense table takes no more memory than the lists do
_DENSE_ROW = 10.0  # times the root of the size: a longer row would make the ordering take quadratic time


class System(NamedTuple):
    """H is the Hessian of the Lagrangian, and J the Jacobian of the rows."""

    H: Entries
    J: Entries
    stiffness: np.ndarray
    compliance: np.ndarray

    def solve(self, force: np.ndarray, shortfall: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The step and y, or None unless the curvature along the rows is positive."""
        m, n = self.J.shape
        is_small = n * n * (m + n / 3) <= _DENSE_WORK
        is_full = n * max(m, n) <= _FULL * (len(self.J.rows) + len(self.H.rows))
        return self._dense(force, shortfall) if is_small or is_full else self._sparse(force, shortfall)

    def _dense(self, force: np.ndarray, shortfall: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        J, matrix = self.J.dense(), self.H.dense()
        weighted = J.T / self.compliance
        matrix += weighted @ J
        matrix.ravel()[:: len(force) + 1] += self.stiffness
        _, step, failure = lapack.dposv(matrix.T, force + weighted @ shortfall, overwrite_a=True)
        return None if failure else (step, (J @ step - shortfall) / self.compliance)

    def _sparse(self, force: np.ndarray, shortfall: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Without pivoting, the signs of the pivots are the inertia. Long rows join by a Schur complement."""
        is_long = self.J.by_row(None) > _DENSE_ROW * np.sqrt(sum(self.J.shape))
        n, J, long = len(force), self.J.select(~is_long), self.J.select(is_long).dense()
        size, diagonal = n + J.shape[0], np.append(self.stiffness, -self.compliance[~is_long])
        parts = (
            self.H.lists(),
            J.lists(n),
            (J.columns, J.rows + n, J.values),
            (np.arange(size), np.arange(size), diagonal),
        )
        matrix = Entries.joined(parts, (size, size)).sparse().T
        try:
            factors = sp.linalg.splu(
                matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return None
        if (factors.U.diagonal() > 0).sum() != n:
            return None

        def refined(right: np.ndarray) -> np.ndarray:  # small pivots have cost about half the digits
            first = factors.solve(right)
            return first + factors.solve(right - matrix @ first)

        solution, y = refined(np.append(force, shortfall[~is_long])), np.zeros(len(shortfall))
        if is_long.any():
            responses = refined(np.pad(long, ((0, 0), (0, size - n))).T)
            schur = long @ responses[:n] + np.diag(self.compliance[is_long])
            y[is_long] = np.linalg.lstsq(schur, long @ solution[:n] - shortfall[is_long])[0]
            solution -= responses @ y[is_long]
        y[~is_long] = solution[n:]
        return solution[:n], y
