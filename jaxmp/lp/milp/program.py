"""Linear programs with some integer variables. They have no duals, so the bound rests on HiGHS's own."""

from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from jaxmp.base.arrays import Array
from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import LP_FEASIBILITY
from jaxmp.lp.highs import OPTIONS, model_arguments
from jaxmp.lp.milp.job import Job
from jaxmp.lp.milp.runner import run_job

_ALWAYS = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    # These cost more than they save.
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_feasibility_jump": False,
}
_FOR_INTEGERS: dict[str, Any] = {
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
_SHORT_RANGE = 100  # of an integer. Along a longer one, a plain search can dive for seconds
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


class MixedProgram(NamedTuple):
    """row_lower ≤ matrix·x ≤ row_upper and lower ≤ x ≤ upper. A limit or Ctrl-C leaves what was found."""

    matrix: Array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    budget: Budget

    def minimize(self, cost: np.ndarray, binaries: np.ndarray) -> Mixed:
        """For a few binaries among continuous variables. The bound holds to within `mip_margin`."""
        found = self._solve(cost, binaries, [_PLAIN | {"mip_feasibility_tolerance": LP_FEASIBILITY}], np.inf)
        self.budget.time_left()
        return found

    def search(self, cost: np.ndarray, integers: np.ndarray, aim: Aim) -> Mixed:
        """For many integers: a plain search first, and a thorough one if its tree is not small."""
        options = _FOR_INTEGERS | {"mip_abs_gap": aim.gap, "mip_feasibility_tolerance": aim.tolerance}
        plain = options | _PLAIN | {"mip_max_nodes": _SMALL_TREE}
        thorough = options | _THOROUGH | ({} if aim.may_presolve else _NO_PRESOLVE)
        thorough |= {"mip_max_nodes": highspy.kHighsIInf}
        stages = [plain, thorough] if aim.longest_range <= _SHORT_RANGE else [thorough]
        # Where all values are multiples of one step, HiGHS prunes a whole step ahead, and allows only its
        # tolerance for rounding. A continuous column with a cost stops that, unless presolve removes it.
        matrix = sp.csr_array(self.matrix, copy=True)
        matrix.resize(matrix.shape[0], len(cost) + 1)
        wider = self._replace(matrix=matrix, lower=np.append(self.lower, 0), upper=np.append(self.upper, 1))
        x, bound = wider._solve(np.append(cost, 1), integers, stages, aim.limit)
        return Mixed(None if x is None else x[:-1], bound)

    def _solve(
        self, cost: np.ndarray, integers: np.ndarray, stages: list[dict[str, Any]], limit: float
    ) -> Mixed:
        is_integer = np.isin(np.arange(len(cost)), integers)
        model = model_arguments(
            self.matrix, self.row_lower, self.row_upper, self.lower, self.upper, cost, is_integer
        )
        job = Job(model, [OPTIONS | _ALWAYS | options for options in stages], limit, self.budget.time_left())
        found = run_job(job, cost, int(np.sum(is_integer & (self.lower < self.upper))), self.budget)
        self.budget.lp_solves += len(found.bounds)
        return Mixed(found.x, min(max(found.bounds.values(), default=-np.inf), found.value()))
