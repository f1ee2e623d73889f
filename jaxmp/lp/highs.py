"""A warm-started HiGHS model. Its answers are hints: callers verify them before they rely on them."""

import contextlib
import enum
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import highspy
import numpy as np
import scipy.sparse as sp

from jaxmp.base.arrays import Array
from jaxmp.base.budget import Budget, Stop
from jaxmp.base.entries import Entries
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import LP_FEASIBILITY

ATTEMPTS = 3  # at one LP: warm, cold and scaled, and cold with the primal simplex
STATUS = highspy.HighsModelStatus
DUAL, _PRIMAL = 1, 4  # values of simplex_strategy
UNSCALED, _EQUILIBRATED = 0, 2  # values of simplex_scale_strategy
ROWWISE, MINIMIZE = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
_ANY_THREADS = 0  # the value of `threads` that accepts a scheduler of any size
OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # it would discard the basis and the dual ray
    "primal_feasibility_tolerance": LP_FEASIBILITY,
    "dual_feasibility_tolerance": LP_FEASIBILITY,
    "small_matrix_value": 1e-12,  # the least that it allows; smaller entries are dropped
    "simplex_scale_strategy": UNSCALED,  # the model arrives scaled
}
# Far more simplex iterations than an LP needs, to end any cycling. HiGHS by itself sets no limit.
_BASE_ITERATIONS, _ITERATIONS_PER_LINE = 10_000, 100  # the second for each row and each column
_RETRY_DUAL_FEASIBILITY = LP_FEASIBILITY / 10  # the least that HiGHS allows, for duals that did not verify


class State(enum.Enum):
    SOLVED = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    FAILED = enum.auto()


class Solution(NamedTuple):
    """`duals` are y in cost + Aᵀy, so positive at a row's upper end. If infeasible, they are a dual ray."""

    state: State
    x: np.ndarray = np.empty(0)
    duals: np.ndarray = np.empty(0)


class LinearProgram:
    """Minimise cost·x subject to row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper."""

    def __init__(
        self, matrix: Array, row_lower: Array, row_upper: Array, lower: Array, upper: Array, budget: Budget
    ) -> None:
        """Pass the model to HiGHS, with no costs yet. Its solves are charged to `budget`."""
        self._budget = budget
        self._rows, n = matrix.shape
        self._columns = np.arange(n, dtype=np.int32)
        self._highs = cast(Any, highspy.Highs())  # its type stubs lack methods that exist
        for name, value in OPTIONS.items():
            self._option(name, value)
        self._option("simplex_iteration_limit", _BASE_ITERATIONS + _ITERATIONS_PER_LINE * (n + self._rows))
        self._only_costs_changed = False
        # After a change of costs the primal simplex is faster on dense rows, but thrice slower on a network.
        self._dense = not sp.issparse(matrix)
        ends = row_lower, row_upper, lower, upper
        check(self._highs.passModel(*model_arguments(matrix, *ends, np.zeros(n), np.zeros(n, bool))))

    def set_bounds(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._only_costs_changed = False
        check(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper))

    def set_row_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._only_costs_changed = False
        check(self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper))

    def set_entries(self, row: int, columns: np.ndarray, values: np.ndarray) -> None:
        self._only_costs_changed = False
        for column, value in zip(columns.tolist(), values.tolist(), strict=True):
            check(self._highs.changeCoeff(row, column, value))

    def solve(self, cost: np.ndarray, *, unit: float | None = None, attempt: int = 0) -> Solution:
        """Solve with costs divided by `unit` (by default the largest), as HiGHS's tolerances are absolute.

        A later `attempt`, made when an answer did not verify, starts cold and with other settings.
        """
        highs = self._highs
        largest = np.abs(cost).max(initial=0)
        if not np.isfinite(largest):
            return Solution(State.FAILED)
        unit = unit or largest or 1.0
        check(highs.changeColsCost(len(cost), self._columns, cost / unit))
        return self._solved(unit, attempt, self._only_costs_changed and self._dense)

    def _solved(self, unit: float, attempt: int, is_primal: bool) -> Solution:
        """Run the model as it stands, whose costs are in that unit."""
        highs, primal = self._highs, attempt == 2 if attempt else is_primal
        self._option("simplex_strategy", _PRIMAL if primal else DUAL)
        if attempt:
            highs.clearSolver()
            self._option("simplex_scale_strategy", _EQUILIBRATED if attempt == 1 else UNSCALED)
            self._option("dual_feasibility_tolerance", _RETRY_DUAL_FEASIBILITY)
        if (status := self._run()) == STATUS.kTimeLimit:
            self._budget.time_left()
        self._only_costs_changed = status == STATUS.kOptimal
        if status == STATUS.kOptimal:
            solution = highs.getSolution()
            x, duals = np.array(solution.col_value), np.array(solution.row_dual) * -unit
            if np.isfinite(x.sum() + duals.sum()):
                return Solution(State.SOLVED, x, duals)
        if status == STATUS.kInfeasible:
            with self._scheduler():  # HiGHS solves again if it has no ray at hand
                _, found, ray = highs.getDualRay()
            return Solution(State.INFEASIBLE, duals=-np.asarray(ray) if found else np.zeros(self._rows))
        return Solution(State.UNBOUNDED if status == STATUS.kUnbounded else State.FAILED)

    def _run(self) -> highspy.HighsModelStatus:
        """Run HiGHS for no longer than the budget allows. Raises `Stop` if the time is up already."""
        if (left := self._budget.time_left()) < np.inf:  # an LP's limit counts all the runs of its model
            self._option("time_limit", self._highs.getRunTime() + left)
        self._budget.lp_solves += 1
        with self._scheduler():
            failed = self._highs.run() == highspy.HighsStatus.kError
        return STATUS.kSolveError if failed else self._highs.getModelStatus()

    @contextlib.contextmanager
    def _scheduler(self) -> Iterator[None]:
        """Let HiGHS run, and leave this thread's task scheduler as it was found.

        HiGHS keeps one scheduler per thread, and refuses a run that asks for another number of threads. So
        ours must be gone before any of the user's code runs. The user's own must stay: we may be inside a
        callback of the run that uses it. A scheduler of one thread takes about a microsecond to make.
        """
        is_ours = self._highs.getThreadSchedulerNumThreads() == 0
        self._option("threads", 1 if is_ours else _ANY_THREADS)
        try:
            yield
        finally:
            if is_ours:
                self._highs.resetThreadScheduler(False)

    def _option(self, name: str, value: Any) -> None:
        check(self._highs.setOptionValue(name, value))


def model_arguments(
    matrix: Array,
    row_lower: Array,
    row_upper: Array,
    lower: Array,
    upper: Array,
    cost: np.ndarray,
    is_integer: np.ndarray,
) -> tuple[Any, ...]:
    """What `passModel` takes, for minimising."""
    (m, n), (starts, indices, values) = matrix.shape, by_rows(matrix)
    vectors = (np.ascontiguousarray(each, dtype=float) for each in (cost, lower, upper, row_lower, row_upper))
    return (
        n,
        m,
        len(values),
        ROWWISE,
        MINIMIZE,
        0.0,
        *vectors,
        starts,
        indices,
        values,
        is_integer.astype(np.int32),
    )


def check(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise Stop(Reason.LP_FAILURE)


def by_rows(matrix: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(matrix, Entries):
        return matrix.starts().astype(np.int32), matrix.columns.astype(np.int32), matrix.values
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix)
        return matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return starts.astype(np.int32), columns.astype(np.int32), matrix[rows, columns]
