"""One problem on its way to a Result. It pauses at each kernel call, so that many can run in lockstep."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmp.answer import bare_claim, result_of, supported_claim
from jaxmp.cases.analysis import solve_case
from jaxmp.cases.constraints import refuse_zero_over_zero
from jaxmp.cases.job import INFEASIBLE, Job, Outcome
from jaxmp.causes import Cause, InvalidProblem, Status
from jaxmp.effort import Effort, Stop
from jaxmp.formulation.checks import check_values
from jaxmp.formulation.form import Form
from jaxmp.formulation.logarithms import Logarithms, logarithms
from jaxmp.formulation.scaling import Hints, Scaling, scale
from jaxmp.formulation.squares import QuadraticFunction
from jaxmp.formulation.units import Guess
from jaxmp.lp.region import Empty, Region
from jaxmp.methods import strategy_for
from jaxmp.options import Options
from jaxmp.problem import Problem, Product
from jaxmp.result import Result, blank
from jaxmp.search.dispatch import Request
from jaxmp.search.frontier import Node
from jaxmp.search.strategy import Steps
from jaxmp.tolerances import ACCEPTED, STRICT
from jaxmp.verification import points
from jaxmp.verification.gate import Claim, Verdict, crossed_limits, judge

_NEW_UNITS = 30  # units that differ by a smaller factor are not worth another attempt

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
        self._known: tuple[Claim, Verdict] | None = None  # the best point and bound of earlier attempts
        self._factors: tuple[Region, Logarithms] | None = None  # of the first attempt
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
                self.result, self.request = result_of(self.problem, end.value, self.effort), None
                self.job.on_round = None  # no cycle through this instance is left for the collector
            except InvalidProblem as error:
                self.error, self.request = error, None
                self.result = blank(len(self.problem.bounds), error.cause, error.details)
        self.effort.pause()

    def so_far(self, cause: Cause = Cause.RUNNING) -> Result:
        with np.errstate(all="ignore"):
            claim = Claim(cause)
            if self.scaling is not None:
                claim = bare_claim(self.problem, self.scaling, self.job, self.job.best._replace(cause=cause))
            return result_of(self.problem, self._judge(claim)[1], self.effort)

    def _solve(self) -> Steps[Verdict]:
        """Search in estimated units, and again in others for as long as the gate lets nothing through."""
        problem = self.problem
        start = check_values(problem, self._options.x0)
        if (verdict := crossed_limits(problem)) is not None:
            return verdict
        resolution = 0.0
        for hints, scaling, region in self._scalings():
            verdict, has_gained = yield from self._attempt(hints, scaling, region, start, ACCEPTED)
            resolution = self.job.resolution if hints is None else resolution
            if has_gained and verdict.cause.status is Status.NUMERICAL:
                lenient = self._known
                verdict, _ = yield from self._attempt(hints, scaling, region, start, STRICT)
                if verdict.cause.status is Status.INFEASIBLE and lenient is not None:
                    tolerated = judge(problem, lenient[0]._replace(tolerated=True), self._options.tol)
                    verdict = tolerated if tolerated.cause is Cause.PROVEN else verdict
            if verdict.cause.status is not Status.NUMERICAL:
                return verdict
        assert self._known is not None
        if resolution:
            return judge(problem, self._known[0]._replace(resolution=resolution), self._options.tol)
        assert verdict is not None
        if self._factors is not None and not verdict.gap < np.inf:
            with contextlib.suppress(Stop):
                refuse_zero_over_zero(*self._factors)
        return verdict

    def _scalings(self) -> Iterator[tuple[Hints | None, Scaling, Region]]:
        """The typical scaling, and then each other one that differs from all before it."""
        first, region = scale(self.problem, self.effort)
        yield None, first, region
        tried = [first]
        for hints in self._hints(first):
            scaling, region = scale(self.problem, self.effort, hints)
            if not any(_is_like(scaling, other) for other in tried):
                tried.append(scaling)
                yield hints, scaling, region

    def _hints(self, first: Scaling) -> Iterator[Hints]:
        yield Hints(Guess.SMALLEST)
        if (x := self._known_point()) is not None:
            sizes = np.abs(x - first.shift)
            yield Hints(sizes=np.where(sizes > 0, sizes, first.unit))
        yield Hints(Guess.LARGEST)
        if (x := self._known_point()) is not None:
            yield Hints(centre=x)
            yield Hints(Guess.SMALLEST, centre=x)

    def _known_point(self) -> np.ndarray | None:
        return None if self._known is None else self._known[1].x

    def _attempt(
        self, hints: Hints | None, scaling: Scaling, region: Region, start: np.ndarray | None, accepted: float
    ) -> Steps[tuple[Verdict, bool]]:
        """The verdict after one more search, and whether its point owed something to the tolerance."""
        problem, job = self.problem, Job(self._options, self.effort, accepted)
        self.job.on_round = None
        self.job, self.scaling = job, scaling
        job.strategy = strategy_for(self._options.method, problem, scaling)
        if self._options.callback is not None or self._observer is not None:
            job.on_round = self._on_round
        start = start if (known := self._known_point()) is None else known
        job.start = None if start is None else scaling.from_user(start)

        outcome = yield from self._search(scaling, region)
        if outcome.x is None:
            outcome = outcome._replace(x=job.best.x)
        claim = supported_claim(problem, scaling, region, job, outcome, hints)
        if claim.cause is Cause.EMPTY and claim.x is None:
            claim = claim._replace(x=start)
        self._known = self._judge(claim)
        verdict, found = self._known[1], bare_claim(problem, scaling, job, outcome).x
        is_open = verdict.cause.status is Status.NUMERICAL and found is not None
        return verdict, is_open and not (points.excess(problem, found).amount <= STRICT).all()

    def _search(self, scaling: Scaling, region: Region) -> Steps[Outcome]:
        problem, job = self.problem, self.job
        try:
            logs, function = logarithms(problem, scaling, region), None
            if self._factors is None and logs.vanishes.any():
                self._factors = region, logs
            if not isinstance(problem.objective, Product):
                sign = -1.0 if problem.maximize else 1.0
                function = QuadraticFunction(problem.objective, scaling, sign, region, job.tol)
            return (yield from solve_case(job, region, logs, function))
        except Empty:
            return INFEASIBLE
        except Stop as stop:
            return job.fall_back(stop.cause)
        except np.linalg.LinAlgError:
            return job.fall_back(Cause.STALLED)

    def _judge(self, claim: Claim) -> tuple[Claim, Verdict]:
        """The verdict on the claim, helped by the points and bounds of earlier attempts."""
        problem, tol = self.problem, self._options.tol
        verdict = judge(problem, claim, tol)
        if verdict.cause.is_definite:
            return claim, verdict
        claim = claim._replace(cause=verdict.cause, bound=verdict.bound)
        if self._known is None:
            return claim, verdict
        best, _ = min((claim, verdict), self._known, key=lambda pair: _rank(pair[1]))
        claim = best._replace(cause=verdict.cause, bound=max(verdict.bound, self._known[1].bound))
        return claim, judge(problem, claim, tol)

    def _on_round(self, form: Form | None, nodes: list[Node]) -> None:
        if self._observer is not None:
            self._observer(self, form, nodes)
        if self._options.callback is not None:
            state = self.so_far()
            with np.errstate(**self._user_errors):
                if self._options.callback(state):
                    raise Stop(Cause.INTERRUPTED)


def _rank(verdict: Verdict) -> tuple[bool, bool, float]:
    return verdict.x is None, not verdict.is_exact, np.nan_to_num(verdict.value, nan=np.inf)


def _is_like(scaling: Scaling, other: Scaling) -> bool:
    """Whether the units are about the same, and the origins within a few units of each other."""
    larger, smaller = np.maximum(scaling.unit, other.unit), np.minimum(scaling.unit, other.unit)
    distances = np.abs(scaling.shift - other.shift)
    return bool((np.maximum(larger, distances) <= _NEW_UNITS * smaller).all())
