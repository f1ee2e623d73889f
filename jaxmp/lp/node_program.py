"""One HiGHS model for all the nodes of a factorable search."""

from typing import Any

import highspy
import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.polyhedron import Polyhedron
from jaxmp.base.tolerances import LP_FEASIBILITY
from jaxmp.lp.highs import DUAL, MINIMIZE, ROWWISE, STATUS, UNSCALED, LinearProgram, Solution, by_rows, check

_DEVEX = 1  # of simplex_dual_edge_weight_strategy. Steepest edges would be computed anew for each basis


class NodeProgram(LinearProgram):
    """The LPs of a tree's nodes. Their matrices are `Entries` that differ only in their values, as a rule."""

    def __init__(self, rows: Polyhedron, budget: Budget) -> None:
        super().__init__(*rows, budget)
        self._option("simplex_dual_edge_weight_strategy", _DEVEX)
        self._loaded, self._cost, self._basis = rows, np.zeros(len(rows.lower)), None
        self._pattern = by_rows(rows.A)[:2]
        self._has_retried = False

    def solve_rows(
        self, rows: Polyhedron, cost: np.ndarray, unit: float, basis: Any = None, attempt: int = 0
    ) -> Solution:
        """From the basis, or else from the last one. Only what differs from the last LP is passed."""
        highs, before, scaled = self._highs, self._loaded, cost / unit
        if rows.A.rows is not before.A.rows or not np.array_equal(rows.A.values, before.A.values):
            basis = self.basis() if basis is None else basis
            self._pass(rows, scaled)
        else:
            self._edit(before, rows, scaled)
        is_primal = rows is before
        self._loaded, self._cost = rows, scaled
        if basis is not None and basis is not self._basis and basis.valid:
            highs.setBasis(basis)  # it refuses one of another shape, and then starts cold
        if self._has_retried and not attempt:
            self._option("simplex_scale_strategy", UNSCALED)
            self._option("dual_feasibility_tolerance", LP_FEASIBILITY)
        self._basis, self._has_retried = None, attempt > 0
        return self._solved(unit, attempt, is_primal)

    def basis(self) -> Any:
        """That of the last solve."""
        if self._basis is None:
            self._basis = self._highs.getBasis()
        return self._basis

    def estimate(self, column: int, lower: float, upper: float, iterations: int) -> float:
        """A guess at the least cost of the last LP, in its unit, with other ends for one column."""
        highs, loaded, self._basis = self._highs, self._loaded, None
        self._option("simplex_strategy", DUAL)
        limit = highs.getOptionValue("simplex_iteration_limit")[1]
        self._option("simplex_iteration_limit", iterations)
        highs.changeColBounds(column, lower, upper)
        try:
            return np.inf if self._run() == STATUS.kInfeasible else highs.getObjectiveValue()
        finally:
            highs.changeColBounds(column, loaded.lower[column], loaded.upper[column])
            self._option("simplex_iteration_limit", limit)

    def change_last_rows(self, kept: np.ndarray, added: int) -> Any:
        """The basis for an LP with those of the last rows, which must include all that bind, and new ones."""
        basis, self._basis = self._highs.getBasis(), None
        statuses, first = basis.row_status, self._rows - len(kept)
        last = [status for status, is_kept in zip(statuses[first:], kept, strict=True) if is_kept]
        basis.row_status = statuses[:first] + last + [highspy.HighsBasisStatus.kBasic] * added
        return basis

    def _pass(self, rows: Polyhedron, cost: np.ndarray) -> None:
        if rows.A.rows is not self._loaded.A.rows:
            self._pattern, self._rows = by_rows(rows.A)[:2], rows.A.shape[0]
        sizes, ends = (len(cost), self._rows, len(rows.A.values)), (*rows[3:], *rows[1:3])
        kinds = np.zeros(len(cost), np.int32)
        check(
            self._highs.passModel(
                *sizes, ROWWISE, MINIMIZE, 0.0, cost, *ends, *self._pattern, rows.A.values, kinds
            )
        )
        self._basis = None

    def _edit(self, before: Polyhedron, rows: Polyhedron, cost: np.ndarray) -> None:
        if (columns := np.flatnonzero((rows.lower != before.lower) | (rows.upper != before.upper))).size:
            self.set_bounds(columns, rows.lower[columns], rows.upper[columns])
        if (
            places := np.flatnonzero(
                (rows.row_lower != before.row_lower) | (rows.row_upper != before.row_upper)
            )
        ).size:
            self.set_row_bounds(places, rows.row_lower[places], rows.row_upper[places])
        if (columns := np.flatnonzero(cost != self._cost)).size:
            check(self._highs.changeColsCost(len(columns), columns.astype(np.int32), cost[columns]))
