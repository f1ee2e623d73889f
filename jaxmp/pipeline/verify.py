"""The step that takes an attempt's outcome through the gate, together with what earlier attempts found."""

import numpy as np

from jaxmp.base.statuses import Reason, Status
from jaxmp.base.tolerances import STRICT
from jaxmp.pipeline.attempts import best_start
from jaxmp.pipeline.claims import bare_claim, spare_points, with_evidence
from jaxmp.pipeline.diagnosis import diagnosed
from jaxmp.pipeline.gate import points
from jaxmp.pipeline.gate.verdict import Claim, Verdict, judge
from jaxmp.pipeline.state import Outcome, SolveState


def verify(state: SolveState, outcome: Outcome) -> SolveState:
    """The state with the verdict on the current attempt's outcome."""
    problem, attempt = state.problem, state.attempts[-1]
    if outcome.x is None:
        outcome = outcome._replace(x=attempt.findings.best.x)
    attempt.findings.best = attempt.findings.best._replace(reason=outcome.reason)
    found = bare_claim(problem, attempt, outcome)
    if outcome.x is None and outcome.reason.status is not Status.INFEASIBLE:
        outcome = outcome._replace(x=attempt.findings.trail.miss)  # a correction may make it feasible
    claim = with_evidence(state, bare_claim(problem, attempt, outcome), outcome)
    if claim.reason is Reason.EMPTY and claim.x is None:
        claim = claim._replace(x=best_start(state))  # if that is feasible, it refutes the claim
    claim, verdict = judge_with_earlier(state, claim)

    if verdict.reason.status is Status.INFEASIBLE and attempt.accepted == STRICT and state.claim is not None:
        # No point is exactly feasible, but the attempt before found one within the tolerance.
        tolerated = judge(problem, state.claim._replace(tolerated=True), state.options.tol)
        claim, verdict = (state.claim, tolerated) if tolerated.reason is Reason.PROVEN else (claim, verdict)
    is_open = verdict.reason.status is Status.NUMERICAL and found.x is not None
    leans = is_open and not (points.excess(problem, found.x).amount <= STRICT).all()
    return state._replace(claim=claim, verdict=verdict, leans_on_tolerance=leans)


def judge_with_earlier(state: SolveState, claim: Claim) -> tuple[Claim, Verdict]:
    """The verdict on a claim. If that is not definite, the best point and bound of all attempts count."""
    problem, tol = state.problem, state.options.tol
    verdict = judge(problem, claim, tol)
    if verdict.x is None and not verdict.reason.is_definite:
        for x in spare_points(state):
            spare = Claim(claim.reason, x, claim.bound, claim.floor)
            if _rank(other := judge(problem, spare, tol)) < _rank(verdict):
                claim, verdict = spare, other
    if verdict.reason.is_definite:
        return claim, verdict
    claim = claim._replace(reason=verdict.reason, bound=verdict.bound)
    if state.claim is None or state.verdict is None:
        return claim, verdict
    best = claim if _rank(verdict) <= _rank(state.verdict) else state.claim
    claim = best._replace(reason=verdict.reason, bound=max(verdict.bound, state.verdict.bound))
    return claim, judge(problem, claim, tol)


def last_resort(state: SolveState) -> Verdict:
    """The final verdict. Where no attempt gave a proof, a huge objective's rounding may excuse the gap."""
    problem, claim, verdict = state.problem, state.claim, state.verdict
    assert verdict is not None
    if state.is_decided or claim is None:
        return verdict
    if resolution := state.attempts[0].findings.resolution:
        verdict = judge(problem, claim._replace(resolution=resolution), state.options.tol)
    return diagnosed(state, verdict) if verdict.reason.status is Status.NUMERICAL else verdict


def _rank(verdict: Verdict) -> tuple[bool, bool, float]:
    return verdict.x is None, not verdict.is_exact, np.nan_to_num(verdict.value, nan=np.inf)
