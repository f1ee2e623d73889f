"""Running branch and bound for the cases of one attempt, and keeping its findings up to date."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxmp.base.budget import Budget, Stop
from jaxmp.base.statuses import Reason
from jaxmp.lowering.joining import subproblem_of
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.restrictions import UNRESTRICTED, Restrictions
from jaxmp.lowering.squares import Squares
from jaxmp.lp.region import Empty, Region
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import INFEASIBLE, Findings, Outcome
from jaxmp.search.bounder import Search
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.incumbent import Allowance, Incumbent, Points
from jaxmp.search.kernel_calls import Kernels, RunKernel
from jaxmp.search.methods import AUTO, Method
from jaxmp.search.race import Race
from jaxmp.search.subproblem import Subproblem
from jaxmp.search.tree import DEFAULT_BATCH_SIZE, Round

_AUXILIARY_TOL = 1e-6  # an auxiliary search answers yes or no, so the user's tol has no bearing on it

Lift = Callable[[np.ndarray], np.ndarray]


class Searcher(NamedTuple):
    """Starts searches. A case reduces a problem to subproblems, and hands them to this."""

    options: Options
    accepted: float  # by how much a point may miss a constraint
    findings: Findings
    method: Method
    run_kernel: RunKernel
    announce: Callable[[Subproblem | None, Round], None]
    restrictions: Restrictions = UNRESTRICTED
    covers_all: bool = True  # False within a part of the region, whose bounds do not hold for the whole

    @property
    def tol(self) -> float:
        return self.options.search_tol

    def subproblem(self, region: Region, logs: Logarithms, squares: Squares | None = None) -> Subproblem:
        """With the problem's integers and quadratic constraints."""
        return subproblem_of(region, logs, squares, self.restrictions)

    def auxiliary(self) -> "Searcher":
        """A searcher whose points and bounds do not count for the problem."""
        return self._replace(
            findings=Findings(trail=self.findings.trail, floor=self.findings.floor),
            method=AUTO,
            announce=lambda _, ended: self.announce(None, ended),
        )

    def unrestricted(self) -> "Searcher":
        """An auxiliary searcher without the integers and quadratic constraints."""
        return self.auxiliary()._replace(
            restrictions=UNRESTRICTED, findings=Findings(floor=self.findings.floor)
        )

    def incumbent(self, subproblem: Points, allowance: Allowance, target: float | None = None) -> Incumbent:
        """A new one, whose points no limit can lose."""
        return Incumbent(subproblem, allowance, target, self.accepted, self.findings.trail)

    def kernels(self, budget: Budget) -> Kernels:
        return Kernels(
            self.options.batch_size or DEFAULT_BATCH_SIZE, self.run_kernel, budget, self.options.device
        )

    def new_search(self, subproblem: Subproblem, incumbent: Incumbent) -> Search:
        kernels = self.kernels(subproblem.region.budget)
        return Search(subproblem, incumbent, Polisher(subproblem, incumbent), kernels)

    def search(
        self,
        subproblem: Subproblem,
        allowance: Allowance | None = None,
        *,
        known: float = -np.inf,
        outside: float = np.inf,
        lift: Lift | None = None,
    ) -> Outcome:
        """Minimise the problem's objective over the subproblem, whose points `lift` maps to the problem's.

        `known` is a bound that is proven already, and `outside` one for any points that the subproblem omits.
        """
        incumbent = self.incumbent(subproblem, allowance or (lambda value, x: self.tol))
        for x in (self.findings.start, self.findings.best.x) if lift is None else ():
            if x is not None:
                incumbent.offer(x)
        outcome = self._branch_and_bound(subproblem, incumbent, known, outside, lift)
        if outside < outcome.bound:
            return outcome._replace(reason=Reason.UNDECIDED_AT_INFINITY, bound=outside)
        return outcome

    def decide(self, subproblem: Subproblem, target: float) -> Outcome:
        """An auxiliary search: find a point under `target`, or prove the bound `target`."""
        incumbent = self.incumbent(subproblem, lambda value, x: _AUXILIARY_TOL, target)
        start = self.findings.start
        if start is not None and len(start) == len(subproblem.region.lower):
            incumbent.offer(start)
        try:
            return self.auxiliary()._branch_and_bound(subproblem, incumbent, -np.inf, np.inf, None)
        except Stop as stop:
            if stop.reason is not Reason.LP_FAILURE:
                raise
            return Outcome(Reason.LP_FAILURE)  # the caller may have another way

    def feasible_point(self, region: Region, logs: Logarithms) -> Outcome:
        """Any point that satisfies all the constraints."""
        outcome = self.decide(self.subproblem(region, logs.with_objective(0)), np.inf)
        return outcome if outcome.reason is Reason.EMPTY else Outcome(outcome.reason, outcome.x)

    def best_of(self, solve: Callable[["Searcher", Region], Outcome], parts: Iterable[Region]) -> Outcome:
        """The outcome over a union of parts, each of which `solve` solves."""
        best, within_part = INFEASIBLE, self._replace(covers_all=False)
        for part in parts:
            try:
                outcome = solve(within_part, part)
            except Empty:
                continue
            if outcome.reason in (Reason.RAY, Reason.CURVE, Reason.ZERO_FACTOR):
                return outcome
            weakest = min(outcome, best, key=lambda each: (each.bound, each.x is None))
            best = min(outcome, best, key=lambda each: (each.value, each.x is None))
            best = best._replace(reason=weakest.reason, bound=weakest.bound)
        return best

    def note(self, incumbent: Incumbent, bound: float = -np.inf, lift: Lift | None = None) -> None:
        """Add the incumbent's point, and a bound that has been proved, to the findings."""
        best = self.findings.best
        if self.covers_all:
            best = best._replace(bound=max(best.bound, bound))
        if incumbent.x is not None and incumbent.value < best.value:
            x = incumbent.x if lift is None else lift(incumbent.x)
            if np.isfinite(x).all():
                best = best._replace(x=x, value=incumbent.value)
        if lift is None and incumbent.duals is not None and incumbent.value <= best.value:
            self.findings.duals = incumbent.duals
        self.findings.best = best

    def _branch_and_bound(
        self, subproblem: Subproblem, incumbent: Incumbent, known: float, outside: float, lift: Lift | None
    ) -> Outcome:
        """Run the search to its end. However that comes, the findings have what it found."""
        self.note(incumbent, min(known, outside), lift)
        try:
            race = Race(self.new_search(subproblem, incumbent), self.method, known, self.options.memory_limit)
            while not race.is_finished():
                ended = race.step()
                self.note(incumbent, min(race.bound, outside), lift)
                self.announce(subproblem, ended)
            race.finish()
        except Empty:  # a point within tolerance of an empty region proves nothing
            return outcome_of(subproblem.region, incumbent, np.inf if incumbent.x is None else -np.inf)
        finally:
            self.note(incumbent, lift=lift)
        return outcome_of(subproblem.region, incumbent, race.bound)


def outcome_of(region: Region, incumbent: Incumbent, bound: float) -> Outcome:
    if bound >= incumbent.cutoff:
        if incumbent.x is None:
            return INFEASIBLE
        return Outcome(Reason.PROVEN, incumbent.x, incumbent.value, bound)
    at_infinity = bound == -np.inf and not region.is_boxed()
    reason = Reason.UNDECIDED_AT_INFINITY if at_infinity else Reason.STALLED
    return Outcome(reason, incumbent.x, incumbent.value, bound)
