"""A graph at one point, on the host: its values, its derivatives, and how well they are known.

Time and memory grow with the nonzeros of the derivatives.
"""

import numpy as np

from jaxmp.base import accurate
from jaxmp.base.arrays import Array, namespace
from jaxmp.base.entries import Entries, matches
from jaxmp.base.flow import times
from jaxmp.base.lazy import cached_property
from jaxmp.base.tolerances import EPS
from jaxmp.modelling.expressions import Kind, evaluated
from jaxmp.modelling.graph import Graph

STEEPEST = 1e100  # in place of an infinite slope, such as a root's at 0, so that it can still be priced


class Evaluation:
    """`t` has the values of all the rows, and `v` those of all the columns."""

    def __init__(self, graph: Graph, weights: np.ndarray, x: np.ndarray) -> None:
        """Each row is summed in twice the precision. A node that is not finite becomes NaN."""
        self.graph, self._weights, self._first = graph, weights, 1 + graph.n
        self.v, self.t = (
            np.concatenate([[1.0], x, np.zeros(len(graph.kinds))]),
            np.zeros(len(graph.starts) - 1),
        )
        for rows, entries, owners, runs in graph.schedule:
            terms = accurate.two_product(weights[entries], self.v[graph.columns[entries]])
            self.t[rows] = np.add(*accurate.grouped_parts(owners, *terms, rows.stop - rows.start))
            t, z = self.t[rows], self.v[self._first + rows.start // 2 :]
            for kind, run in runs:
                values = evaluated(kind, t[::2][run], t[1::2][run])
                z[run] = np.where(np.isfinite(values), values, np.nan)
        self.outputs = slice(2 * len(graph.kinds), None)
        self.operands = self.t[: self.outputs.start].reshape(-1, 2).T

    @property
    def values(self) -> np.ndarray:
        return self.t[self.outputs]

    @cached_property
    def own_terms(self) -> np.ndarray:
        """For each row, the sum of the sizes of its terms."""
        return self._by_row(np.abs(self._weights * self.v[self.graph.columns]))

    @cached_property
    def terms(self) -> np.ndarray:
        """The same, with the terms inside each node as they show in it: about the rounding, in EPS."""
        graph, sizes, terms = self.graph, np.abs(self.v), np.zeros(len(self.t))
        slopes = np.where(np.abs(self._partials) < STEEPEST, np.abs(self._partials), 0.0).T.ravel()
        for rows, entries, owners, runs in graph.schedule:
            own = np.abs(self._weights[entries]) * sizes[graph.columns[entries]]
            terms[rows] = np.bincount(owners, own, rows.stop - rows.start)
            if runs:
                shown = (slopes[rows] * terms[rows]).reshape(-1, 2).sum(axis=1)
                sizes[self._first + rows.start // 2 :][: len(shown)] += np.nan_to_num(shown)
        return terms

    @cached_property
    def gradients(self) -> Entries:
        """Of all the rows. Entries at one place are not yet added."""
        graph, slopes, n = self.graph, self._partials.T.ravel(), self.graph.n
        of_columns, parts = Entries(np.arange(1, 1 + n), np.arange(n), np.ones(n), (len(self.v), n)), []
        for rows, entries, owners, runs in graph.schedule:
            i, j = matches(graph.columns[entries], of_columns.rows)
            own, columns = rows.start + owners[i], of_columns.columns[j]
            parts.append((own, columns, values := self._weights[entries][i] * of_columns.values[j]))
            if runs:
                nodes = Entries(
                    self._first + own // 2, columns, slopes[own] * values, of_columns.shape
                ).merged()
                of_columns = Entries.joined([of_columns.lists(), nodes.lists()], of_columns.shape)
        return Entries.joined(parts, (len(self.t), n))

    def of_rows(self, chosen: slice | np.ndarray) -> Entries:
        """The gradients of those rows, in the order of the graph."""
        is_chosen = np.zeros(len(self.t), bool)
        is_chosen[chosen] = True
        return self.gradients.select(is_chosen)

    def normals(self) -> Array:
        return self.of_rows(self.outputs).merged().matrix()

    def gradient(self) -> np.ndarray:
        """Of the last output."""
        return np.ones(1) @ self.of_rows(slice(-1, None))

    def changes(self, moves: np.ndarray) -> np.ndarray:
        """The most that each output changes if no variable moves by more. Infinite slopes do not count."""
        slopes = abs(self.of_rows(self.outputs))
        return slopes.by_row(np.where(slopes.values < 1 / EPS, slopes.values, 0.0) * moves[slopes.columns])

    def hessian_times(
        self, on_outputs: np.ndarray, moves: np.ndarray, *, in_sizes: bool = False
    ) -> np.ndarray:
        """For a weighted sum of the outputs, and each column of `moves`. Or with the size of each term."""
        size = np.abs if in_sizes else np.positive
        operands = self.of_rows(slice(self.outputs.start))
        T: Array = operands.with_values(size(operands.values)).matrix()
        uu, uv, vv = size(times(self._prices(on_outputs, size)[self._first :], self._curvatures))[..., None]
        rates = (T @ moves).reshape(len(uu), 2, moves[0].size)
        bent = np.stack([uu * rates[:, 0] + uv * rates[:, 1], uv * rates[:, 0] + vv * rates[:, 1]], axis=1)
        return T.T @ bent.reshape(2 * len(uu), *moves.shape[1:])

    def slope_terms(self, on_outputs: np.ndarray) -> np.ndarray:
        """The sum of the sizes of the terms of each entry of a weighted sum's gradient."""
        return self._prices(on_outputs, np.abs)[1 : self._first]

    def _prices(self, on_outputs: np.ndarray, size: np.ufunc) -> np.ndarray:
        """The derivative of the weighted sum in each column."""
        graph, prices, slopes = self.graph, np.zeros(len(self.v)), size(self._partials.T.ravel())
        for rows, entries, owners, runs in reversed(graph.schedule):
            nodes = prices[self._first + rows.start // 2 : self._first + rows.stop // 2]
            on_rows = times(np.repeat(nodes, 2), slopes[rows]) if runs else size(on_outputs)
            np.add.at(prices, graph.columns[entries], on_rows[owners] * size(self._weights[entries]))
        return prices

    def _by_row(self, terms: np.ndarray) -> np.ndarray:
        return 1.0 * np.bincount(self.graph.rows, terms, len(self.t))

    @cached_property
    def _partials(self) -> np.ndarray:
        return self._derivatives[:2]

    @cached_property
    def _curvatures(self) -> np.ndarray:
        return self._derivatives[2:]

    @cached_property
    def _derivatives(self) -> np.ndarray:
        table, kinds = np.zeros((5, len(self.graph.kinds))), self.graph.kinds
        for kind in np.unique(kinds).tolist():
            own = kinds == kind
            table[:, own] = np.broadcast_arrays(*derivatives(Kind(kind), *self.operands[:, own]))
        return np.clip(np.nan_to_num(table, posinf=np.inf, neginf=-np.inf), -STEEPEST, STEEPEST)


def derivatives(kind: Kind, u: Array, v: Array) -> tuple[Array, ...]:
    """By u, by v, by u twice, by both, and by v twice. This is array code."""
    xp = namespace(u)
    match kind:
        case Kind.PRODUCT:
            return v, u, 0.0, 1.0, 0.0
        case Kind.QUOTIENT:
            return 1 / v, -u / v / v, 0.0, -1 / v / v, 2 * u / v / v / v
        case Kind.POWER:
            return times(v, u ** (v - 1)), 0.0, times(v * (v - 1), u ** (v - 2)), 0.0, 0.0
        case Kind.EXP:
            return xp.exp(u), 0.0, xp.exp(u), 0.0, 0.0
        case Kind.LOG:
            return 1 / u, 0.0, -1 / u / u, 0.0, 0.0
        case Kind.MAX:
            share = (1 + xp.sign(u - v)) / 2
            return share, 1 - share, 0.0, 0.0, 0.0
        case Kind.XLOGY:
            return xp.log(v), u / v, 0.0, 1 / v, -u / v / v
