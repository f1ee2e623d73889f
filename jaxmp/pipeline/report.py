"""From a verdict to the `Result` that the user gets."""

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.budget import Budget
from jaxmp.base.statuses import Reason
from jaxmp.pipeline.claims import bare_claim
from jaxmp.pipeline.gate.verdict import Claim, Verdict
from jaxmp.pipeline.marginals.conditions import values_at
from jaxmp.pipeline.marginals.rates import priced, rates_at
from jaxmp.pipeline.optimum import with_marginals
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import SolveState
from jaxmp.pipeline.verify import judge_with_earlier
from jaxmp.problem import Problem
from jaxmp.result import Result, Stats, blank, in_fields


def report(state: SolveState, verdict: Verdict) -> Result:
    """The verdict in the user's sense of the objective, with the work done."""
    problem, (verdict, point) = state.problem, with_marginals(state, verdict)
    known = {name: array for name, array in (("x", verdict.x), ("ray", verdict.ray)) if array is not None}
    known |= in_the_users_sense(problem, np.float64(verdict.value), np.float64(verdict.bound))
    if verdict.x is not None:
        multipliers = np.where(point.is_smooth, point.multipliers, np.nan)
        rates = rates_at(problem, verdict.x, multipliers, values_at(problem, verdict.x))
        known |= in_fields(problem, priced(problem, known["fun"], rates))
    known |= {
        "gap": np.float64(verdict.gap),
        "stats": stats_of(state.budget),
        "_tallies": state.budget.tallies.flatten(),
        "_conflict": np.array(verdict.conflict),
    }
    return blank(problem, verdict.reason, verdict.details, **known)


def with_marginals_at(problem: Problem, x: np.ndarray) -> Result:
    """The result for a point that has been proved optimal by way of another statement of the problem."""
    value = problem.sign * problem.objective.at(x).value
    verdict = Verdict(Reason.PROVEN, x, value, value, 0.0, is_exact=True)
    claim = Claim(Reason.PROVEN, x, value, gain=0.0)
    return report(SolveState(problem, Options(), Budget(), claim=claim, verdict=verdict), verdict)


def in_the_users_sense(problem: Problem, value: Array, bound: Array) -> dict[str, Array]:
    """Four fields of a `Result`, from a value and a bound for minimising, and of ln for a product."""
    xp = namespace(value)
    fun, bound = (0.0 - each if problem.maximize else each + 0.0 for each in (value, bound))
    if problem.objective.is_logarithmic:
        return {"fun": xp.exp(fun), "bound": xp.exp(bound), "log_fun": fun, "log_bound": bound}
    return {"fun": fun, "bound": bound, "log_fun": fun * xp.nan, "log_bound": fun * xp.nan}


def report_so_far(state: SolveState, reason: Reason = Reason.RUNNING) -> Result:
    """The best point and bound of a solve that has not ended. It costs no LP."""
    with np.errstate(all="ignore"):
        claim = Claim(reason)
        if state.attempts:
            attempt = state.attempts[-1]
            claim = bare_claim(state.problem, attempt, attempt.findings.best._replace(reason=reason))
        claim, verdict = judge_with_earlier(state, claim)
        return report(state._replace(claim=claim), verdict)


def stats_of(budget: Budget) -> Stats:
    budget.charge()
    counts = budget.nodes, budget.screened, budget.lp_solves, budget.rounds, budget.splits
    phases = (budget.seconds[phase] for phase in ("setup", "kernel", "lp", "polish", "compile"))
    return Stats(*counts, budget.elapsed(), *phases)
