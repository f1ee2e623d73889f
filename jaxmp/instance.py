"""One problem on its way to a Result. It pauses at each kernel call, so that many can run in lockstep."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmp.answer import answer
from jaxmp.cases.analysis import solve_case
from jaxmp.cases.constraints import refuse_zero_over_zero
from jaxmp.cases.job import INFEASIBLE, Job, Outcome
from jaxmp.causes import Cause, InvalidProblem, Status
from jaxmp.effort import Effort, Stop
from jaxmp.formulation.checks import check_values
from jaxmp.formulation.form import Form
from jaxmp.formulation.logarithms import logarithms
from jaxmp.formulation.scaling import Scaling, scale
from jaxmp.formulation.squares import QuadraticFunction
from jaxmp.lp.region import Empty, Region
from jaxmp.methods import strategy_for
from jaxmp.options import Options
from jaxmp.problem import Problem, Product
from jaxmp.result import Result, blank
from jaxmp.search.dispatch import Request
from jaxmp.search.frontier import Node
from jaxmp.search.strategy import Steps

_NEW_UNITS = np.log(30)  # units that differ by less are not worth another attempt

# Told of each round: the form (None in an auxiliary search) and the rectangles that were bounded.
Observer = Callable[["Instance", Form | None, list[Node]], None]


class Instance:
    def __init__(self, problem: Problem, options: Options, observer: Observer | None = None) -> None:
        self.problem, self._options, self._observer = problem, options, observer
        limits = (np.inf if limit is None else limit for limit in (options.time_limit, options.node_limit))
        self.effort = Effort(*limits)
        self.job = Job(options, self.effort)
        self.scaling: Scaling | None = None
        self.request: Request | None = None
        self.result: Result | None = None
        self.error: InvalidProblem | None = None
        self._steps = self._solve()
        self._user_errors = np.geterr()

    def advance(self, served: Any = None) -> None:
        """Work until the next kernel call (`request`) or the end (`result`)."""
        self.effort.resume()
        # Infinite ends and zero factors are ordinary values in the formulas, and NaN never prunes.
        with np.errstate(all="ignore"):
            try:
                self.request = self._steps.send(served)
            except StopIteration as end:
                self._finish(end.value)
            except Empty:
                self._finish(INFEASIBLE)
            except Stop as stop:
                self._finish(self.job.fall_back(stop.cause))
            except np.linalg.LinAlgError:
                self._finish(self.job.fall_back(Cause.STALLED))
            except InvalidProblem as error:
                self.error, self.request = error, None
                self.result = blank(len(self.problem.bounds), error.cause, error.details)
        self.effort.pause()

    def so_far(self, cause: Cause = Cause.RUNNING) -> Result:
        with np.errstate(all="ignore"):
            return answer(self.problem, self.scaling, self.job, self.job.best._replace(cause=cause))

    def _solve(self) -> Steps[Outcome]:
        """Solve in estimated units. If rounding defeats that, go on in smaller ones, then in those of x."""
        problem, start = self.problem, self._options.x0
        check_values(problem, start)
        if self._options.callback is not None or self._observer is not None:
            self.job.on_round = self._on_round
        scaling, region = scale(problem, self.effort)
        tried = [scaling.unit]
        outcome = yield from self._attempt(scaling, region, start)
        for by_point in (False, True):
            if outcome.cause not in (Cause.STALLED, Cause.LP_FAILURE, Cause.ZERO_FACTOR):
                break
            result = answer(problem, self.scaling, self.job, outcome)
            if result.status is not Status.NUMERICAL:
                break
            sizes = np.abs(result.x - scaling.shift)
            sizes = np.where(sizes > 0, sizes, tried[-1]) if by_point else None
            scaling, region = scale(problem, self.effort, smallest=True, sizes=sizes)
            if all(np.nanmax(np.abs(np.log(scaling.unit / unit)), initial=0) > _NEW_UNITS for unit in tried):
                tried.append(scaling.unit)
                x = scaling.from_user(result.x) if np.isfinite(result.x).all() else None
                bound = outcome.bound if outcome.cause is not Cause.ZERO_FACTOR else -np.inf
                self.job.best = Outcome(Cause.RUNNING, x, np.inf if x is None else outcome.value, bound)
                outcome = yield from self._attempt(scaling, region, start)
        return outcome

    def _attempt(self, scaling: Scaling, region: Region, start: np.ndarray | None) -> Steps[Outcome]:
        problem, job, self.scaling = self.problem, self.job, scaling
        job.strategy = strategy_for(self._options.method, problem, scaling)
        job.start = None if start is None else scaling.from_user(start)
        try:
            logs, function = logarithms(problem, scaling, region), None
            if not isinstance(problem.objective, Product):
                function = QuadraticFunction(problem.objective, scaling, -1.0 if problem.maximize else 1.0)
            outcome = yield from solve_case(job, region, logs, function)
        except Stop as stop:
            if stop.cause is not Cause.LP_FAILURE:
                raise
            return job.fall_back(stop.cause)
        if logs.vanishes.any() and answer(problem, scaling, job, outcome).status is Status.NUMERICAL:
            refuse_zero_over_zero(region, logs)
        return (
            job.fall_back(outcome.cause) if outcome.x is None and outcome.cause is Cause.STALLED else outcome
        )

    def _on_round(self, form: Form | None, nodes: list[Node]) -> None:
        if self._observer is not None:
            self._observer(self, form, nodes)
        if self._options.callback is not None:
            state = self.so_far()
            with np.errstate(**self._user_errors):
                if self._options.callback(state):
                    raise Stop(Cause.INTERRUPTED)

    def _finish(self, outcome: Outcome) -> None:
        self.result, self.request = answer(self.problem, self.scaling, self.job, outcome), None
        self.job.on_round = None  # no cycle through this instance is left for the collector
