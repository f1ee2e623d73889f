"""The record of a search: its progress, and the rectangles that it ended with."""

import enum
from typing import NamedTuple

import numpy as np

from jaxmp.base.statuses import Status
from jaxmp.pipeline.report import report_so_far
from jaxmp.pipeline.state import SolveState
from jaxmp.problem import Problem
from jaxmp.result import Result
from jaxmp.search.subproblem import Subproblem
from jaxmp.search.tree import Round

MOST_RECTANGLES = 4000  # more cannot be told apart in a picture


class Fate(enum.IntEnum):
    KERNEL = 0
    HIGHS = 1
    OPEN = 2


class Leaves(NamedTuple):
    """Rectangles (count, p) that were not split. What lies between them was cut away by reduction."""

    subproblem: Subproblem
    state: SolveState  # during its search
    lower: np.ndarray
    upper: np.ndarray
    fates: np.ndarray
    complete: bool  # False if the search went on past MOST_RECTANGLES


class Trace:
    """An observer. `progress` has a row of seconds, incumbent, bound and gap for each round."""

    def __init__(self) -> None:
        self.progress: list[tuple[float, ...]] = []
        self._searches: dict[Subproblem, tuple[SolveState, list[tuple]]] = {}

    def __call__(self, state: SolveState, subproblem: Subproblem | None, ended: Round) -> None:
        self.note(state.problem, report_so_far(state))
        if subproblem is not None:
            _, seen = self._searches.setdefault(subproblem, (state, []))
            for node, used_highs in zip(*ended, strict=True) if len(seen) <= MOST_RECTANGLES else ():
                ends = node.box.x if state.options.method == "branch-reduce" else node.box.t
                seen.append((*ends, node.bound, used_highs))

    def note(self, problem: Problem, result: Result) -> None:
        is_product = problem.objective.is_logarithmic
        values = (result.log_fun, result.log_bound) if is_product else (result.fun, result.bound)
        self.progress.append((result.stats.seconds, *values, result.gap))

    def leaves(self, result: Result) -> Leaves | None:
        """Those of the longest search, where a problem took several; None if it took none."""
        if not self._searches:
            return None
        subproblem, (state, seen) = max(self._searches.items(), key=lambda item: len(item[1][1]))
        lower, upper, bounds, relaxed = map(np.array, zip(*seen, strict=True))
        # Rectangles are nested or disjoint, so one was split or revisited if a later one lies in it.
        last = [
            not ((lower[i + 1 :] >= lower[i]) & (upper[i + 1 :] <= upper[i])).all(axis=1).any()
            for i in range(len(seen))
        ]
        findings, is_product = state.attempts[-1].findings, state.problem.objective.is_logarithmic
        best = findings.best.value
        if np.isfinite(best):
            best -= state.options.search_tol * (1.0 if is_product else max(abs(best), findings.floor))
        is_open = (bounds < best) & (result.status is not Status.INFEASIBLE)
        fates = np.where(is_open, Fate.OPEN, np.where(relaxed, Fate.HIGHS, Fate.KERNEL))
        return Leaves(subproblem, state, lower[last], upper[last], fates[last], len(seen) <= MOST_RECTANGLES)
