"""One solve from top to bottom: lower it, search, check the answer, and report."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.budget import Budget, Stop
from jaxmp.base.statuses import InvalidProblem, Reason
from jaxmp.base.tolerances import FAR
from jaxmp.lowering.checks import check_values
from jaxmp.lowering.factorable.choice import factorable_functions, suits_rectangles
from jaxmp.lowering.factorable.functions import Functions
from jaxmp.lowering.formulas.recognition import recognised
from jaxmp.lowering.formulas.rows import Formulas, lowered_formulas
from jaxmp.lowering.logarithms import Logarithms, logarithms
from jaxmp.lowering.methods import method_for
from jaxmp.lowering.restrictions import restrictions_of
from jaxmp.lowering.squares import QuadraticFunction
from jaxmp.lp.region import Empty
from jaxmp.pipeline.attempts import best_start, next_attempt
from jaxmp.pipeline.cases.analysis import solve_case
from jaxmp.pipeline.cases.factorable import solve_factorable, solve_formulas
from jaxmp.pipeline.disguises import translated
from jaxmp.pipeline.gate.verdict import Claim, Verdict, crossed_limits, judge
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.report import report, report_so_far
from jaxmp.pipeline.searcher import Searcher
from jaxmp.pipeline.state import INFEASIBLE, Observer, Outcome, SolveState
from jaxmp.pipeline.verify import judge_with_earlier, last_resort, verify
from jaxmp.problem import Polynomial, Problem, constraint_counts, has_formulas, with_small_matrices_dense
from jaxmp.result import Result
from jaxmp.search.kernel_calls import RunKernel
from jaxmp.search.methods import LIFTED_AT_ONCE, Method


class Lowered(NamedTuple):
    """The problem's products as sums of logarithms, in an attempt's units, and the method for it."""

    method: Method
    logs: Logarithms
    functions: Functions | None  # the rest multiplied out, if the factorable form suits it
    formulas: Formulas | None = None  # in place of both


def solve_one(
    problem: Problem,
    options: Options,
    budget: Budget,
    run_kernel: RunKernel,
    observer: Observer | None = None,
    known: Claim | None = None,
) -> Result:
    """Solve one problem. Raises `InvalidProblem` for bad values. Ctrl-C marks `budget` as interrupted.

    `known` has the point and the bound that the first stage has found, if any.
    """
    state = SolveState(with_small_matrices_dense(problem), options, budget)
    on_round = functools.partial(_announce, observer, np.geterr())
    # Infinite ends and zero factors are ordinary values in the formulas, and NaN never prunes.
    with np.errstate(all="ignore"):
        try:
            state = inherit(check(state), known)
            if has_formulas(problem) and not state.is_decided:
                state = _as_its_classes(state, run_kernel, observer)
            while (attempt := next_attempt(state)) is not None:
                state = state._replace(attempts=(*state.attempts, attempt))
                try:
                    outcome = search(state, lower(state), run_kernel, on_round)
                except (Empty, Stop, np.linalg.LinAlgError, OverflowError) as end:
                    outcome = _cut_short(state, end)
                except KeyboardInterrupt:
                    budget.interrupted = True
                    outcome = _cut_short(state, Stop(Reason.INTERRUPTED))
                except InvalidProblem as refusal:
                    # Units taken from a point that is running off to infinity can round a factor to 0.
                    if attempt.hints is None or not attempt.hints.are_from_a_point():
                        raise refusal.among(constraint_counts(problem)[2:4]) from None
                    outcome = _cut_short(state, refusal)
                state = verify(state, outcome)
            return report(state, last_resort(state))
        except KeyboardInterrupt:
            budget.interrupted = True
            return report_so_far(state, Reason.INTERRUPTED)


def _as_its_classes(state: SolveState, run_kernel: RunKernel, observer: Observer | None) -> SolveState:
    """Solve formulas as the products or quadratics that they are, if any. That counts as a first attempt."""
    problem, options, budget = state[:3]
    if (known := recognised(problem, budget)) is None:
        return state

    def settled(result: Result) -> SolveState:
        verdict = translated(problem, known, result, options.tol, budget)
        return state._replace(
            claim=Claim(verdict.reason, verdict.x, verdict.bound, gain=0.0), verdict=verdict
        )

    def callback(result: Result) -> Any:
        so_far = settled(result)
        return options.callback and options.callback(
            report(so_far, so_far.verdict or Verdict(Reason.RUNNING))
        )

    inner = dataclasses.replace(options, x0=best_start(state), callback=options.callback and callback)
    try:
        found = settled(solve_one(known.problem, inner, budget, run_kernel, observer))
    except InvalidProblem as refusal:  # of a 0/0, as a rule, which the formula takes for undefined
        if refusal.reason is Reason.WRONG_METHOD:
            raise
        return state
    assert found.claim is not None
    return found if found.is_decided else inherit(state, Claim(Reason.STALLED, found.claim.x, floor=0.0))


def check(state: SolveState) -> SolveState:
    """Refuse NaN and misplaced infinities. Limits that cross decide the problem at once."""
    x0 = check_values(state.problem, state.options.x0)
    return state._replace(x0=x0, verdict=crossed_limits(state.problem))


def inherit(state: SolveState, known: Claim | None) -> SolveState:
    """Count the first stage's claim as that of an earlier attempt. The user's x0 is kept if it is better."""
    if known is None:
        return state
    state = state._replace(claim=known, verdict=judge(state.problem, known, state.options.tol))
    if state.x0 is None:
        return state
    claim, verdict = judge_with_earlier(state, known._replace(x=np.clip(state.x0, *state.problem.bounds.T)))
    return state._replace(claim=claim, verdict=verdict)


def lower(state: SolveState) -> Lowered:
    """Restate the objective and the constraints. Refuses a factor that goes negative."""
    problem, options, attempt = state.problem, state.options, state.attempts[-1]
    method = LIFTED_AT_ONCE if options.lifts_at_once else method_for(options.method, problem, attempt.scaling)
    logs = logarithms(problem, attempt.scaling, attempt.region)
    if has_formulas(problem):
        return Lowered(method, logs, None, lowered_formulas(problem, attempt.scaling, attempt.region, logs))
    if options.method != "auto":
        return Lowered(method, logs, None)
    return Lowered(method, logs, factorable_functions(problem, attempt.scaling, attempt.region, logs))


def search(state: SolveState, lowered: Lowered, run_kernel: RunKernel, on_round: Observer) -> Outcome:
    """Run branch and bound. What the factorable form leaves undecided goes on to rectangles."""
    problem = state.problem
    _, _, scaling, region, accepted, findings = state.attempts[-1]
    method, logs, functions, formulas = lowered
    searcher = Searcher(
        state.options, accepted, findings, method, run_kernel, functools.partial(on_round, state)
    )
    if formulas is not None:
        return solve_formulas(searcher, problem, scaling, logs, formulas)
    if functions is not None:
        outcome = solve_factorable(searcher, problem, scaling, region, logs, functions)
        if outcome.reason.is_definite or not suits_rectangles(problem):
            return outcome
        if outcome.x is not None and np.abs(outcome.x).max() <= FAR:  # one that has run off would mislead
            findings.start = outcome.x
    searcher, quadratic = searcher._replace(restrictions=restrictions_of(problem, scaling, region)), None
    if isinstance(problem.objective, Polynomial):
        quadratic = QuadraticFunction(problem.objective, scaling, problem.sign, region, searcher.tol)
    return solve_case(searcher, region, logs, quadratic)


def _cut_short(state: SolveState, end: Exception) -> Outcome:
    """The outcome of an attempt that has met an empty region, a limit, or a failure of the linear algebra."""
    if isinstance(end, Empty):
        return INFEASIBLE
    reason = end.reason if isinstance(end, Stop) else Reason.STALLED
    return state.attempts[-1].findings.best._replace(reason=reason)


def _announce(observer: Observer | None, user_errors: Any, state: SolveState, *ended: Any) -> None:
    """Tell the observer of a round, and then the user's callback, under the user's own NumPy settings."""
    if observer is not None:
        observer(state, *ended)
    if state.options.callback is not None:
        so_far = report_so_far(state)
        with np.errstate(**user_errors):
            if state.options.callback(so_far):
                raise Stop(Reason.INTERRUPTED)
