"""The input of a batch, and the promise that each entry gets exactly one result, even after Ctrl-C."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmp.base.arrays import real_array
from jaxmp.base.statuses import Reason
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.report import report_so_far
from jaxmp.pipeline.state import SolveState
from jaxmp.problem import Problem, concrete, instance, stack_size
from jaxmp.result import Result, blank
from jaxmp.runtime.progress import progress_bar

_ENTRIES_PER_VARIABLE = 4  # for its bounds and its place in points, which count even where there are no rows

Numbered = Generator[tuple[int, Result], None, None]


class Task(NamedTuple):
    """One problem, with the options that hold for it."""

    problem: Problem
    options: Options

    def entries(self) -> int:
        """The numbers that the problem stores, which its memory and the time of its LPs follow."""
        problem = self.problem
        objective = sum(array.size for array in vars(problem.objective).values())
        return objective + problem.A_ub.size + problem.A_eq.size + _ENTRIES_PER_VARIABLE * len(problem.bounds)

    def unstarted(self, reason: Reason = Reason.INTERRUPTED) -> Result:
        return report_so_far(SolveState(self.problem, self.options, self.options.budget()), reason)

    def failed(self, index: int, error: BaseException) -> Result:
        # A warning could be set to raise, which would cost the other instances their answers.
        logging.getLogger("jaxmp").warning("jaxmp: instance %d failed with %r", index, error)
        return self.unstarted(Reason.FAILED)


class TaskQueue(Iterator[tuple[int, Task | Result]]):
    """Numbers the `items` and prepares each on demand. A `Result` in place of a task is a refusal."""

    def __init__(self, items: Iterable[Any], prepare: Callable[[int, Any], Task | Result]) -> None:
        self.count = len(items) if isinstance(items, Sized) else None
        self.owed: dict[int, Task | Result] = {}  # handed out, and not yet answered
        self._items, self._prepare = enumerate(items), prepare
        self._held: list[tuple[int, Any]] = []

    def __next__(self) -> tuple[int, Task | Result]:
        # The item is held until it is owed, so that Ctrl-C at no point in between can lose it.
        if not self._held:
            self._held.extend(itertools.islice(self._items, 1))
        if not self._held:
            raise StopIteration
        index, item = self._held[0]
        entry = self.owed[index] = self._prepare(index, item)
        del self._held[0]
        return index, entry


class Runner(Protocol):
    def run(self, queue: TaskQueue) -> Numbered:
        """Yield one result for each entry, in any order."""

    def salvage(self) -> Iterable[tuple[int, Result]]:
        """After `run` was interrupted: whatever is known about the entries that it had taken."""


def deliver(queue: TaskQueue, runner: Runner, progress: bool | None) -> Numbered:
    """Yield (index, result) for every entry of the queue. After Ctrl-C, the rest are `INTERRUPTED`."""
    try:
        with (
            progress_bar(progress, total=queue.count, unit=" problems") as bar,
            contextlib.closing(runner.run(queue)) as results,
        ):
            for index, result in results:
                del queue.owed[index]
                yield index, result
                if bar is not None:
                    bar.update()
    except KeyboardInterrupt:
        known = dict(runner.salvage())
        for index, entry in itertools.chain(list(queue.owed.items()), queue):
            queue.owed.pop(index)
            yield index, known.get(index) or (entry.unstarted() if isinstance(entry, Task) else entry)


def queue_of(problems: Any, x0: Any, options: Options) -> TaskQueue:
    """The queue for the arguments of `solve_batch`."""
    items, whole = problems, None
    if isinstance(problems, Problem):
        whole = concrete(problems)
        count = stack_size(whole)
        items = range(1 if count is None else count)
    else:
        require_sequence(problems)
    start_for = starts(x0, len(items) if isinstance(items, Sized) else None)

    def prepare(index: int, item: Any) -> Task | Result:
        problem = single(item) if whole is None else instance(whole, index)
        if problem is None:
            return blank(0, Reason.BAD_INSTANCE)
        return task_for(problem, start_for(index), options)

    return TaskQueue(items, prepare)


def task_for(problem: Problem, x0: np.ndarray | None, options: Options) -> Task:
    if x0 is None:
        return Task(problem, options)
    n = len(problem.bounds)
    if x0.ndim == 1 and np.isnan(x0[n:]).all():  # padding, as in the x of a mixed batch
        x0 = x0[:n]
    return Task(problem, dataclasses.replace(options, x0=x0))


def require_sequence(problems: Any) -> None:
    if not isinstance(problems, Iterable) or isinstance(problems, str | bytes | dict):
        raise ValueError(f"problems must be a Problem or a sequence of them, not a {type(problems).__name__}")


def single(item: Any) -> Problem | None:
    """`item` in float64, if it is one problem."""
    with contextlib.suppress(ValueError):
        if isinstance(item, Problem) and stack_size(problem := concrete(item)) is None:
            return problem
    return None


def starts(x0: Any, count: int | None) -> Callable[[int], Any]:
    """The start of each instance, from one shared point or from a point (or None) per instance."""
    if x0 is None:
        return lambda index: None
    if isinstance(x0, list | tuple) and any(
        row is None or isinstance(row, list | tuple) or np.ndim(row) for row in x0
    ):
        rows = [row if row is None else real_array(f"x0[{i}]", row) for i, row in enumerate(x0)]
    elif (rows := real_array("x0", x0)).ndim < 2:
        return lambda index: rows
    if count not in (None, len(rows)):
        raise ValueError(f"x0 must be one point, or one for each of {count} problems, but it has {len(rows)}")
    # Problems of unknown number may outlast the rows. An empty start then makes them INVALID.
    return lambda index: rows[index] if index < len(rows) else np.empty(0)
