"""Linear programs with some binary variables. They have no duals, so the bound rests on HiGHS's own."""

import highspy
import numpy as np

from jaxmp.base.tolerances import LP_FEASIBILITY
from jaxmp.lp.highs import LinearProgram, _check

_STATUS = highspy.HighsModelStatus
_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": LP_FEASIBILITY,
    # With a handful of binaries, each of these costs more than the whole tree.
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
_DROPPED_WITHIN = 100  # tolerances of the incumbent: a generous allowance for the nodes that HiGHS drops


def mip_margin(travel: float) -> float:
    """How far HiGHS's bound may be too high, for costs up to 1 and variables whose ranges sum to `travel`.

    It drops nodes that are within its tolerance of its incumbent, and each reduced cost may be as far off.
    """
    return LP_FEASIBILITY * (_DROPPED_WITHIN + travel)


class MixedProgram(LinearProgram):
    """A model for a single solve: HiGHS keeps no basis from one branch and bound to the next."""

    def minimize(self, cost: np.ndarray, binaries: np.ndarray) -> tuple[np.ndarray | None, float]:
        """The best point, if any, and a bound to within `mip_margin`: +∞ if infeasible, −∞ if HiGHS fails."""
        highs = self._highs
        for name, value in _OPTIONS.items():
            self._option(name, value)
        kinds = np.full(len(binaries), int(highspy.HighsVarType.kInteger), np.uint8)
        _check(highs.changeColsIntegrality(len(binaries), binaries.astype(np.int32), kinds))
        _check(highs.changeColsCost(len(cost), self._columns, cost))
        status = self._run()
        if status == _STATUS.kInfeasible:
            return None, np.inf
        if status == _STATUS.kOptimal:
            x, bound = np.array(highs.getSolution().col_value), highs.getInfo().mip_dual_bound
            if np.isfinite(x.sum() + bound):
                return x, min(bound, cost @ x)
        return None, -np.inf
