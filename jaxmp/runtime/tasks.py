"""One instance on its way to the best-first search."""

import dataclasses
import logging
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.budget import Budget, Tally
from jaxmp.base.statuses import Reason
from jaxmp.pipeline.gate.verdict import Claim
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.report import report_so_far
from jaxmp.pipeline.state import HeadStart, SolveState
from jaxmp.pipeline.steps import inherit
from jaxmp.problem import Problem, ranked_arrays
from jaxmp.result import Result

_ENTRIES_PER_VARIABLE = 2  # for its place in points, which counts even where there are no rows


class Task(NamedTuple):
    """One problem, with the options that hold for it and what the first stage has done."""

    problem: Problem
    options: Options
    head_start: HeadStart | None = None
    waited: float = 0.0  # seconds, for a first stage that was not ready in time

    @property
    def known(self) -> Claim | None:
        return None if self.head_start is None else self.head_start.claim

    def budget(self) -> Budget:
        """The budget with the first stage's work charged to it, as one round."""
        budget = self.options.budget()
        budget.seconds["compile"] = self.waited
        if (spent := self.head_start) is not None:
            budget.nodes = budget.screened = spent.nodes
            budget.splits, budget.rounds = spent.splits, 1
            budget.count("first stage", Tally(1, spent.seconds, 0))
            budget.seconds |= {"kernel": spent.seconds, "compile": spent.compile_seconds}
        return budget

    def unstarted(self, reason: Reason = Reason.INTERRUPTED) -> Result:
        with np.errstate(all="ignore"):
            state = inherit(SolveState(self.problem, self.options, self.budget()), self.known)
        return report_so_far(state, reason)

    def failed(self, index: int, error: BaseException) -> Result:
        # A warning could be set to raise, which would cost the other instances their answers.
        logging.getLogger("jaxmp").warning("jaxmp: instance %d failed with %r", index, error)
        return self.unstarted(Reason.FAILED)


# An index with its result, or an array of indices with a batch of results.
Answers = Generator[tuple[Any, Result], None, None]

# The same, or an index with the task that has yet to be solved.
Entries = Iterator[tuple[Any, Task | Result]]


def one_by_one(answers: Answers) -> Iterator[tuple[int, Result]]:
    for index, result in answers:
        yield from zip(index.tolist(), result, strict=True) if np.ndim(index) else [(index, result)]


def task_for(problem: Problem, x0: np.ndarray | None, options: Options, head_start: HeadStart | None) -> Task:
    if x0 is not None:
        options = dataclasses.replace(options, x0=without_padding(x0, len(problem.bounds)))
    return Task(problem, options, head_start)


def without_padding(x0: np.ndarray, n: int) -> np.ndarray:
    """The start without the NaN that follow its n entries in the x of a mixed batch."""
    return x0[:n] if x0.ndim == 1 and np.isnan(x0[n:]).all() else x0


def entries_of(problem: Problem) -> int:
    """The numbers that one instance stores, which its memory and the time of its LPs follow."""
    stored = sum(
        array.size // (len(array) or 1) if array.ndim > rank else array.size
        for array, rank in ranked_arrays(problem)
    )
    return stored + _ENTRIES_PER_VARIABLE * problem.bounds.shape[-2]
