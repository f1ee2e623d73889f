"""Linear programs with some integer variables. They have no duals, so the bound rests on HiGHS's own."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import highspy
import numpy as np

from jaxmp.base.tolerances import LP_FEASIBILITY
from jaxmp.lp.highs import LinearProgram, _check

_STATUS = highspy.HighsModelStatus
_ALWAYS = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    # These cost more than they save.
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_feasibility_jump": False,
}
_FOR_INTEGERS = {
    "simplex_iteration_limit": highspy.kHighsIInf,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}
# For a small tree, each of these costs more than the whole search. Presolve also makes the tangents dense.
_NO_PRESOLVE = {"presolve": "off", "mip_allow_restart": False}
_PLAIN = _NO_PRESOLVE | {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
_THOROUGH = dict.fromkeys(_PLAIN, True) | {"presolve": "on", "mip_heuristic_effort": 0.05}  # HiGHS's own
_SMALL_TREE = 5000  # nodes
_SHORT_RANGE = (
    100  # of an integer. Along a longer one, a plain search can dive for seconds, deaf to the clock
)
_DROPPED_WITHIN = 100  # tolerances of the incumbent: a generous allowance for the nodes that HiGHS drops


def mip_margin(travel: float, tolerance: float = LP_FEASIBILITY) -> float:
    """How far HiGHS's bound may be too high, for costs up to 1 and variables whose ranges sum to `travel`.

    It drops nodes that are within its tolerance of its incumbent, and each reduced cost may be a tenth as
    far off, or as far as in an LP.
    """
    return tolerance * _DROPPED_WITHIN + max(tolerance / 10, LP_FEASIBILITY) * travel


class Aim(NamedTuple):
    """What is asked of a search."""

    limit: float  # only values under it are of interest
    gap: float  # that may be left open
    margin: float  # by which a bound may be too high
    tolerance: float
    longest_range: float  # of any integer
    may_presolve: bool


class Mixed(NamedTuple):
    x: np.ndarray | None  # the best point, if any
    bound: float  # +∞ if infeasible, and −∞ if HiGHS fails


class MixedProgram(LinearProgram):
    """A model for a single solve: HiGHS keeps no basis from one branch and bound to the next."""

    def minimize(self, cost: np.ndarray, binaries: np.ndarray) -> Mixed:
        """For a few binaries among continuous variables. The bound holds to within `mip_margin`."""
        found = self._solve(cost, binaries, _PLAIN | {"mip_feasibility_tolerance": LP_FEASIBILITY})
        self._budget.time_left()
        return found

    def search(self, cost: np.ndarray, integers: np.ndarray, aim: Aim) -> Mixed:
        """For many integers. A time limit or Ctrl-C leaves what was found so far.

        It can take long, and HiGHS swallows an exception from a callback. So it runs on a thread of its own.
        """

        def look_up(event: Any) -> None:
            # HiGHS takes no cut-off for a MILP: it ignores `objective_bound` there.
            if self._budget.is_spent() or event.data_out.mip_dual_bound >= aim.limit:
                event.interrupt()

        self._highs.cbMipInterrupt.subscribe(look_up)
        with ThreadPoolExecutor(1, thread_name_prefix="jaxmp") as thread:
            found = thread.submit(self._solve_in_stages, cost, integers, aim)
            try:
                return found.result()
            except KeyboardInterrupt:
                self._budget.interrupted = True
                return found.result()

    def _solve_in_stages(self, cost: np.ndarray, integers: np.ndarray, aim: Aim) -> Mixed:
        """A plain search first. If its tree is not small, a thorough one follows."""
        options: dict[str, Any] = _FOR_INTEGERS | {
            "mip_abs_gap": aim.gap,
            "mip_feasibility_tolerance": aim.tolerance,
        }
        # Where all values are multiples of one step, HiGHS prunes a whole step ahead, and allows only its
        # tolerance for rounding. A continuous column with a cost stops that, unless presolve removes it.
        _check(self._highs.addCol(1.0, 0.0, 1.0, 0, np.zeros(0, np.int32), np.zeros(0)))
        first = Mixed(None, -np.inf)
        if aim.longest_range <= _SHORT_RANGE:
            first = self._solve(cost, integers, options | _PLAIN | {"mip_max_nodes": _SMALL_TREE})
            if self._highs.getModelStatus() != _STATUS.kSolutionLimit or self._budget.is_spent():
                return first
        options |= _THOROUGH | ({} if aim.may_presolve else _NO_PRESOLVE)
        second = self._solve(cost, integers, options | {"mip_max_nodes": highspy.kHighsIInf})
        x = min(second.x, first.x, key=lambda x: np.inf if x is None else cost @ x)
        return Mixed(x, min(max(first.bound, second.bound), np.inf if x is None else cost @ x))

    def _solve(self, cost: np.ndarray, integers: np.ndarray, options: dict[str, Any]) -> Mixed:
        """After a limit, HiGHS's point and bound still count."""
        highs = self._highs
        for name, value in (_ALWAYS | options).items():
            self._option(name, value)
        kinds = np.full(len(integers), int(highspy.HighsVarType.kInteger), np.uint8)
        _check(highs.changeColsIntegrality(len(integers), integers.astype(np.int32), kinds))
        _check(highs.changeColsCost(len(cost), self._columns, cost))
        status = self._run()
        if status == _STATUS.kInfeasible:
            return Mixed(None, np.inf)
        if status not in (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kSolutionLimit, _STATUS.kInterrupt):
            return Mixed(None, -np.inf)
        solution, bound = highs.getSolution(), np.fmax(highs.getInfo().mip_dual_bound, -np.inf)
        x = np.array(solution.col_value)[: len(cost)]
        if solution.value_valid and np.isfinite(x.sum()):
            return Mixed(x, min(bound, cost @ x))
        return Mixed(None, bound if bound < np.inf else -np.inf)
