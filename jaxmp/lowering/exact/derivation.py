"""Proving a limit on a new sum by multiplying out, with room for the rounding that the checker will find."""

import numpy as np

from jaxmp.base.tolerances import EPS
from jaxmp.form.table import ONE, Linear, Operator, Table
from jaxmp.lowering.exact.factorable import Lowered
from jaxmp.search.recording.steps import Combination, Triples, Unfolding

MOST_UNFOLDED = 2400  # columns or variables in one step: a little under the checker's limit
_CAUTION = 8  # times the checker's rounding margins


class Derivations:
    """The `steps` so far, for a form within a box."""

    def __init__(self, table: Table, lowered: Lowered, box: np.ndarray) -> None:
        self.table, self.form, self.chart, self.box, self.steps = table, lowered.form, lowered.chart, box, b""
        reaches = np.abs(box).max(axis=0) * self.chart.units
        self._reaches = {ONE: 1.0} | dict(zip(self.chart.columns.tolist(), reaches.tolist(), strict=True))

    def reach(self, column: int) -> float:
        """Its largest size in the box, or about that for a logarithm."""
        if column not in self._reaches:
            operator, operands, weights, *_ = self.table.columns[column]
            sizes = np.array(list(map(self.reach, operands.tolist())))
            self._reaches[column] = float(
                np.abs(weights) @ sizes if operator is Operator.SUM else sizes[0] * sizes[-1]
            )
        return self._reaches[column]

    def step(self, sums: Linear, products: Linear, triples: Triples | None = None) -> tuple[bytes, float]:
        """For multipliers on sums, whose `products` multiply out to the triples. With it comes its *doubt*.

        The sums times their multipliers are then at least the triples' least value, less the doubt.
        """
        unfolding = Unfolding(np.array(list(products), int), _floats(products), triples or Triples())
        step = unfolding.step(Combination(np.array(list(sums), int), _floats(sums)[None]))
        sizes = []
        for j, y in sums.items():
            _, operands, weights, *_ = self.table.columns[j]
            sizes += (abs(float(y)) * np.abs(weights) * list(map(self.reach, operands.tolist()))).tolist()
        rounding = _CAUTION * EPS * (len(sizes) + 8) * sum(size for size in sizes if size < np.inf)
        return step, rounding + self._shortfall(unfolding)

    def affine(self, columns: np.ndarray) -> np.ndarray:
        """Variables, or sums of them, as rows over (1, x)."""
        rows = np.zeros((len(columns), 1 + self.table.n))
        for row, j in zip(rows, columns.tolist(), strict=True):
            operator, operands, weights, *_ = self.table.columns[j]
            row[operands if operator is Operator.SUM else j] = weights if operator is Operator.SUM else 1.0
        return rows

    def factors(self, products: np.ndarray) -> np.ndarray:
        """(2, products): the columns that each multiplies."""
        return np.array([self.table.columns[z].operands[[0, -1]] for z in products], int).reshape(-1, 2).T

    def _shortfall(self, unfolding: Unfolding) -> float:
        """How far under 0 the checker may find the rest of the quadratic, which it scales in this way."""
        (corners, coefficients, centres), count = unfolding.triples, len(unfolding.products)
        pairs = np.hstack(
            [self.factors(unfolding.products), [corners.ravel(), np.roll(corners, -1, axis=0).ravel()]]
        )
        offsets = np.pad([centres.ravel(), np.roll(centres, -1, axis=0).ravel()], ((0, 0), (count, 0)))
        weights, columns = np.append(unfolding.weights, -coefficients.ravel())[:, None], np.unique(pairs)
        U, V = map(self.affine, pairs)
        used = np.flatnonzero(U.any(axis=0) | V.any(axis=0) | (np.arange(U.shape[1]) == ONE))
        U, V, reach = U[:, used], V[:, used], np.array(list(map(self.reach, used.tolist())))
        if len(used) < 2 or max(len(columns), len(used)) > MOST_UNFOLDED:
            return np.inf
        U[:, ONE], V[:, ONE] = np.abs([U[:, ONE], V[:, ONE]]) + np.abs(offsets)  # which serve only as sizes
        M, sizes = U[:, 1:].T @ (weights * V[:, 1:]), np.abs(U).T @ np.abs(weights * V)
        errors = _CAUTION * EPS * (len(columns) + len(used) + corners.size + 10) * (sizes + sizes.T) / 2
        linear, is_open = 4 * np.where(errors[0] > 0, errors[0] * reach, 0.0).sum(), np.isinf(reach).any()
        if not np.isfinite(scales := np.diag(errors)[1:] ** -0.5 if is_open else reach[1:]).all():
            return np.inf
        scales = np.ldexp(1.0, np.frexp(scales)[1]) * (reach[1:] > 0)
        M, errors = (each * np.outer(scales, scales) for each in ((M + M.T) / 2, errors[1:, 1:]))
        errors += _CAUTION * EPS * len(M) * np.abs(M).sum(axis=1)
        lowest = np.linalg.eigvalsh(M)[0] - 2 * errors.sum(axis=1).max()
        return linear + (0.0 if lowest >= 0 else np.inf if is_open else -lowest * len(M))


def _floats(linear: Linear) -> np.ndarray:
    return np.array(list(map(float, linear.values())))
