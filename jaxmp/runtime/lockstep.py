"""Solving a batch in this process: advance each solve to its next kernel call, and serve those together."""

import collections
import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from jaxmp.base import waiting
from jaxmp.base.machine import cores
from jaxmp.pipeline.options import Options
from jaxmp.result import Result
from jaxmp.runtime.dispatch import Dispatcher
from jaxmp.runtime.pausable import PausableSolve
from jaxmp.runtime.tasks import Answers, Entries, entries_of

_GROUP = 128  # solves that share their kernel calls
_MOST_ACTIVE = 2 * _GROUP
_GROUP_ENTRIES = 2_000_000  # matrix entries of a group's problems, which their memory follows
_THREADED_ENTRIES = 3_000  # under this, an LP is over before another thread could take the interpreter


class _Group:
    """Solves that share their kernel calls. JAX runs a call in the background until it is collected."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.solves: list[PausableSolve] = []
        self._dispatcher = dispatcher
        self._collect: Callable[[], None] | None = None

    def launch(self) -> None:
        self._collect = None
        with contextlib.suppress(Exception):  # `collect` finds out whose fault it was
            self._collect = _launch(self._dispatcher, self.solves)

    def collect(self) -> None:
        if self._collect is not None:
            with contextlib.suppress(Exception):
                return self._collect()
        for solve in self.solves:
            try:
                _launch(self._dispatcher, [solve])()
            except Exception as error:
                solve.fail(error)


class Lockstep:
    """Solves the tasks of a queue. A finished solve makes room for a waiting one.

    Two groups take turns, so that one's kernel call runs while the other is in Python and HiGHS. HiGHS
    releases the interpreter while it runs, so large problems are spread over a thread for each core.
    Without `shared`, kernels are laid out for one problem, as in a lone solve, and reuse its compilations.
    """

    def __init__(self, options: Options, *, shared: bool = True) -> None:
        self._groups = [_Group(Dispatcher(options, shared=shared)) for _ in range(2)]
        self._cores = cores() if options.callback is None else 1  # a callback need not be safe for threads
        self._threads = [ThreadPoolExecutor(1, thread_name_prefix="jaxmp") for _ in range(self._cores)]
        self._thread_of: dict[PausableSolve, ThreadPoolExecutor] = {}  # the others run on the caller's

    def run(self, queue: Entries) -> Answers:
        try:
            for group in itertools.cycle(self._groups):
                group.collect()
                yield from self._admit(group.solves, queue)
                if not self._active():
                    return
                yield from self._advance(group.solves)
                group.launch()
        finally:
            self._stop()

    def salvage(self) -> Iterator[tuple[int, Result]]:
        return ((solve.index, solve.result) for solve in self._active() if solve.result is not None)

    def _active(self) -> list[PausableSolve]:
        return self._groups[0].solves + self._groups[1].solves

    def _admit(self, solves: list[PausableSolve], queue: Entries) -> Answers:
        """Fill a group from the queue. Entries that are refusals are passed straight on."""
        most = min(_GROUP, len(solves) + _MOST_ACTIVE - len(self._active()))
        entries = sum(entries_of(solve.task.problem) for solve in solves) if len(solves) < most else 0
        while len(solves) < most and (entries < _GROUP_ENTRIES or len(solves) < self._cores):
            index, task = next(queue, (-1, None))
            if task is None:
                return
            if isinstance(task, Result):
                yield index, task
                continue
            solve = PausableSolve(index, task)
            entries += (size := entries_of(task.problem))
            if self._cores > 1 and size >= _THREADED_ENTRIES:
                loads = collections.Counter(map(self._thread_of.get, solves))
                self._thread_of[solve] = min(self._threads, key=loads.__getitem__)
            solves.append(solve)

    def _advance(self, solves: list[PausableSolve]) -> Answers:
        threaded = [solve for solve in solves if solve in self._thread_of]
        futures = {solve: self._thread_of[solve].submit(solve.advance) for solve in threaded}
        for solve in list(solves):
            if solve in futures:
                waiting.result_of(futures[solve])
            else:
                solve.advance()
            if solve.result is not None:
                yield solve.index, solve.result
                solves.remove(solve)
                self._thread_of.pop(solve, None)

    def _stop(self) -> None:
        """End the active solves, each on its own thread, and then the threads."""
        for solve in self._active():
            solve.budget.interrupted = True
        stopping = []
        for solve in self._active():
            if solve in self._thread_of:
                with contextlib.suppress(RuntimeError):  # the interpreter is exiting
                    stopping.append(self._thread_of[solve].submit(solve.stop))
            else:
                solve.stop()
        for future in stopping:
            waiting.until_done(future)
        for thread in self._threads:
            thread.shutdown()


def _launch(dispatcher: Dispatcher, solves: list[PausableSolve]) -> Callable[[], None]:
    """Start the solves' calls. The function returned waits, and hands out the answers and the time spent."""
    calls = {solve: solve.call for solve in solves if solve.call is not None}
    start = time.perf_counter()
    answers = dispatcher.serve(list(calls.values()))
    compiling = dispatcher.compile_seconds
    launching = time.perf_counter() - start - compiling

    def collect() -> None:
        start = time.perf_counter()
        for solve, answer in zip(calls, answers, strict=True):
            solve.answer = answer
        seconds, total = launching + time.perf_counter() - start, sum(call.load() for call in calls.values())
        for solve, call in calls.items():
            solve.budget.seconds["kernel"] += seconds * call.load() / total
            solve.budget.seconds["compile"] += compiling * call.load() / total

    return collect
