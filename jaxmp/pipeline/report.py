"""From a verdict to the `Result` that the user gets."""

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.statuses import Reason
from jaxmp.pipeline.claims import bare_claim
from jaxmp.pipeline.state import SolveState
from jaxmp.pipeline.verification.gate import Claim, Verdict
from jaxmp.pipeline.verify import judge_with_earlier
from jaxmp.problem import Product
from jaxmp.result import Result, Stats, blank


def report(state: SolveState, verdict: Verdict) -> Result:
    """The verdict in the user's sense of the objective, with the work done."""
    problem = state.problem
    sign = -1 if problem.maximize else 1
    fun, bound = np.float64(sign * verdict.value + 0.0), np.float64(sign * verdict.bound + 0.0)
    known = {name: array for name, array in (("x", verdict.x), ("ray", verdict.ray)) if array is not None}
    if isinstance(problem.objective, Product):
        known |= {"log_fun": fun, "log_bound": bound}
        fun, bound = np.exp(fun), np.exp(bound)
    known |= {"fun": fun, "bound": bound, "gap": np.float64(verdict.gap), "stats": _stats(state.budget)}
    return blank(len(problem.bounds), verdict.reason, verdict.details, **known)


def report_so_far(state: SolveState, reason: Reason = Reason.RUNNING) -> Result:
    """The best point and bound of a solve that has not ended. It costs no LP."""
    with np.errstate(all="ignore"):
        claim = Claim(reason)
        if state.attempts:
            attempt = state.attempts[-1]
            claim = bare_claim(state.problem, attempt, attempt.findings.best._replace(reason=reason))
        return report(state, judge_with_earlier(state, claim)[1])


def _stats(budget: Budget) -> Stats:
    budget.charge()
    counts = budget.nodes, budget.screened, budget.lp_solves, budget.rounds, budget.splits
    phases = (budget.seconds[phase] for phase in ("setup", "kernel", "lp", "polish"))
    return Stats(*counts, budget.elapsed(), *phases)
