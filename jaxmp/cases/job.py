"""What the cases of one instance share: a way to start searches, and the best point and bound so far."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxmp.arrays import Array
from jaxmp.causes import Cause
from jaxmp.effort import Effort, Stop
from jaxmp.formulation.form import Form
from jaxmp.formulation.logarithms import Logarithms
from jaxmp.lp.region import Empty, Region
from jaxmp.options import Options
from jaxmp.search.auto import Auto
from jaxmp.search.controller import branch_and_bound
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Allowance, Incumbent
from jaxmp.search.strategy import Steps, Strategy
from jaxmp.tolerances import ACCEPTED, LEAST_TOL

MakeStrategy = Callable[[Form, Incumbent, int | None], Strategy]


class Outcome(NamedTuple):
    """A solved case, in scaled variables and for minimising. `cause` holds if the gap turns out open."""

    cause: Cause
    x: Array = None
    value: float = np.inf
    bound: float = -np.inf
    ray: np.ndarray | None = None
    limit: np.ndarray | None = None  # with `speed`, what bends the ray into a `Curve`
    speed: float = 1.0


INFEASIBLE = Outcome(Cause.EMPTY, bound=np.inf)


class Job:
    def __init__(self, options: Options, effort: Effort, accepted: float = ACCEPTED) -> None:
        self.options, self.effort, self.accepted = options, effort, accepted
        self.strategy: MakeStrategy = Auto
        self.tol = max(options.tol, LEAST_TOL)
        self.floor = 1.0  # the s of a quadratic objective's gap
        self.resolution = 0.0  # the rounding of a huge quadratic's bounds, where that has kept its gap open
        self.best = Outcome(Cause.RUNNING)  # valid for the whole problem whenever the work is cut short
        self.start: np.ndarray | None = None
        self.on_round: Callable[[Form | None, list[Node]], None] | None = None
        self._in_part = False

    def fall_back(self, cause: Cause) -> Outcome:
        """What is known once the work has been broken off."""
        self._in_part = False
        return self.best._replace(cause=cause)

    def auxiliary(self) -> "Job":
        """A job on the same clock whose points and bounds do not count for this one."""
        job = Job(self.options, self.effort, self.accepted)
        job.floor, job.on_round = self.floor, lambda form, nodes: self._end_round(None, nodes)
        return job

    def search(
        self,
        form: Form,
        allowance: Allowance | None = None,
        *,
        known: float = -np.inf,
        outside: float = np.inf,
        lift: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Steps[Outcome]:
        """Minimise the problem's objective over the form, whose points `lift` maps to the problem's.

        `known` is a bound that is proven already, and `outside` one for any points that the form omits.
        """
        incumbent = Incumbent(form, allowance or (lambda value, x: self.tol), accepted=self.accepted)

        def publish(bound: float = -np.inf) -> None:
            if not self._in_part:
                self.best = self.best._replace(bound=max(self.best.bound, min(bound, outside)))
            if incumbent.x is not None and incumbent.value < self.best.value:
                x = incumbent.x if lift is None else lift(incumbent.x)
                if np.isfinite(x).all():
                    self.best = self.best._replace(x=x, value=incumbent.value)

        def on_round(bound: float, nodes: list[Node]) -> None:
            publish(bound)
            self._end_round(form, nodes)

        incumbent.on_change = publish
        publish(known)
        for x in (self.start, self.best.x) if lift is None else ():
            if x is not None:
                incumbent.offer(x)
        strategy = self.strategy(form, incumbent, self.options.batch_size)
        outcome = yield from self._run(strategy, known, on_round)
        incumbent.on_change = None
        if outside < outcome.bound:
            return outcome._replace(cause=Cause.UNDECIDED_AT_INFINITY, bound=outside)
        return outcome

    def decide(self, form: Form, target: float) -> Steps[Outcome]:
        """An auxiliary search: find a point under `target`, or prove the bound `target`."""
        incumbent = Incumbent(form, lambda value, x: 1e-6, target, self.accepted)
        if self.start is not None and len(self.start) == len(form.region.lower):
            incumbent.offer(self.start)
        strategy = Auto(form, incumbent, self.options.batch_size)
        try:
            return (
                yield from self._run(strategy, -np.inf, lambda bound, nodes: self._end_round(None, nodes))
            )
        except Stop as stop:
            if stop.cause is not Cause.LP_FAILURE:
                raise
            return Outcome(Cause.LP_FAILURE)  # the caller may have another way

    def feasible_point(self, region: Region, logs: Logarithms) -> Steps[Outcome]:
        """Any point that satisfies the product constraints as well as the rows."""
        outcome = yield from self.decide(Form(region, logs.with_objective(0)), np.inf)
        return outcome if outcome.cause is Cause.EMPTY else Outcome(outcome.cause, outcome.x)

    def best_of(self, parts: Iterable[Steps[Outcome]]) -> Steps[Outcome]:
        """The outcome over a union of parts."""
        was_in_part, self._in_part = self._in_part, True
        best = INFEASIBLE
        for part in parts:
            try:
                outcome = yield from part
            except Empty:
                continue
            if outcome.cause in (Cause.RAY, Cause.CURVE, Cause.ZERO_FACTOR):
                best = outcome
                break
            weakest = min(outcome, best, key=lambda each: (each.bound, each.x is None))
            best = min(outcome, best, key=lambda each: (each.value, each.x is None))
            best = best._replace(cause=weakest.cause, bound=weakest.bound)
        self._in_part = was_in_part
        return best

    def _end_round(self, form: Form | None, nodes: list[Node]) -> None:
        if self.on_round is not None:
            self.on_round(form, nodes)

    def _run(
        self, strategy: Strategy, known: float, on_round: Callable[[float, list[Node]], None]
    ) -> Steps[Outcome]:
        form, incumbent = strategy.form, strategy.incumbent
        try:
            bound = yield from branch_and_bound(strategy, known, self.options.memory_limit, on_round)
        except Empty:
            if incumbent.x is None:
                return INFEASIBLE
            bound = -np.inf  # a point within tolerance of an empty region proves nothing
        if incumbent.x is None and bound >= incumbent.cutoff:
            return INFEASIBLE
        at_infinity = bound == -np.inf and not form.region.is_boxed()
        return Outcome(
            Cause.UNDECIDED_AT_INFINITY if at_infinity else Cause.STALLED, incumbent.x, incumbent.value, bound
        )
