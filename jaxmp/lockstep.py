"""The driver: it advances instances to their next kernel call, and serves those calls together."""

import concurrent.futures
import contextlib
import dataclasses
import itertools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxmp.causes import Cause
from jaxmp.feed import Feed, Numbered, Task
from jaxmp.instance import Instance
from jaxmp.result import Result
from jaxmp.search.dispatch import Dispatcher

_COHORT = 128
_MOST_ACTIVE = 2 * _COHORT
_COHORT_ENTRIES = 2_000_000  # matrix entries of its instances, which their memory follows
_THREADED_ENTRIES = 3_000  # under this, an LP is over before another thread could take the interpreter


def run_alone(instance: Instance, device: Any) -> Result:
    """Solve one instance. Ctrl-C gives what was found so far."""
    dispatcher = Dispatcher(device, shared=False)
    try:
        instance.advance()
        while instance.result is None:
            instance.advance(*_launch(dispatcher, [instance])())
    except KeyboardInterrupt:
        return instance.result or instance.so_far(Cause.INTERRUPTED)
    if instance.error is not None:
        raise instance.error
    return instance.result


class _Lane:
    """An active instance. An exception in it ends it alone, unless the user's callback raised it."""

    def __init__(self, index: int, task: Task) -> None:
        self._index, self._task, self.entries = index, task, task.entries()
        self._from_callback: list[Exception] = []
        options = task.options
        if options.callback is not None:
            options = dataclasses.replace(options, callback=_watched(options.callback, self._from_callback))
        self.instance = Instance(task.problem, options)
        self.served: Any = None

    def advance(self) -> None:
        served, self.served = self.served, None
        try:
            if self.instance.result is None:
                self.instance.advance(served)
        except Exception as error:
            self.fail(error)
        if self._from_callback:
            raise self._from_callback[0]

    def fail(self, error: Exception) -> None:
        self.instance.result = self._task.failed(self._index, error)


class _Cohort:
    """Instances that share their kernel calls. JAX runs a call in the background until it is collected."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.lanes: dict[int, _Lane] = {}
        self._dispatcher = dispatcher
        self._collect: Callable[[], list[Any]] | None = None

    def launch(self) -> None:
        self._collect = None
        with contextlib.suppress(Exception):  # `collect` finds out whose fault it was
            self._collect = _launch(self._dispatcher, [lane.instance for lane in self.lanes.values()])

    def collect(self) -> None:
        if self._collect is not None:
            with contextlib.suppress(Exception):
                for lane, answer in zip(self.lanes.values(), self._collect(), strict=True):
                    lane.served = answer
                return
        for lane in self.lanes.values():
            try:
                (lane.served,) = _launch(self._dispatcher, [lane.instance])()
            except Exception as error:
                lane.fail(error)


class Lockstep:
    """Solves the tasks of a feed. A finished instance makes room for a waiting one.

    Two cohorts take turns, so that one's kernel call runs while the other is in Python and HiGHS.
    Without `shared`, kernels are laid out for one instance, as in a lone solve, and reuse its compilations.
    """

    def __init__(self, device: Any, *, threads: bool = True, shared: bool = True) -> None:
        self._cohorts = [_Cohort(Dispatcher(device, shared=shared)) for _ in range(2)]
        self._cores = _cores() if threads else 1

    def run(self, feed: Feed) -> Numbered:
        workers = concurrent.futures.ThreadPoolExecutor(self._cores, thread_name_prefix="jaxmp")
        try:
            for cohort in itertools.cycle(self._cohorts):
                cohort.collect()
                yield from self._admit(cohort.lanes, feed)
                if not self._active():
                    return
                yield from self._advance(cohort.lanes, workers)
                cohort.launch()
        finally:
            for lane in self._active().values():
                lane.instance.effort.interrupted = True
            workers.shutdown(cancel_futures=True)

    def salvage(self) -> Iterator[tuple[int, Result]]:
        for index, lane in self._active().items():
            yield index, lane.instance.result or lane.instance.so_far(Cause.INTERRUPTED)

    def _active(self) -> dict[int, _Lane]:
        return self._cohorts[0].lanes | self._cohorts[1].lanes

    def _admit(self, lanes: dict[int, _Lane], feed: Feed) -> Numbered:
        most = min(_COHORT, len(lanes) + _MOST_ACTIVE - len(self._active()))
        entries = sum(lane.entries for lane in lanes.values())
        while len(lanes) < most and (entries < _COHORT_ENTRIES or len(lanes) < self._cores):
            index, entry = next(feed, (-1, None))
            if entry is None:
                return
            if isinstance(entry, Result):
                yield index, entry
            else:
                lanes[index] = _Lane(index, entry)
                entries += lanes[index].entries

    def _advance(self, lanes: dict[int, _Lane], workers: concurrent.futures.Executor) -> Numbered:
        """HiGHS releases the interpreter while it runs, so large instances advance on all cores."""
        threaded = min(self._cores, len(lanes)) > 1
        futures = {
            index: workers.submit(lane.advance)
            for index, lane in lanes.items()
            if threaded and lane.entries >= _THREADED_ENTRIES
        }
        for index, lane in list(lanes.items()):
            if index in futures:
                futures[index].result()
            else:
                lane.advance()
            if lane.instance.result is not None:
                yield index, lane.instance.result
                del lanes[index]


def _launch(dispatcher: Dispatcher, instances: list[Instance]) -> Callable[[], list[Any]]:
    """Start the instances' requests. The returned function waits, and charges each its share of the time.

    An instance that has paused without a request, only to let the others advance, gets None.
    """
    requests = {instance: instance.request for instance in instances if instance.request is not None}
    start = time.perf_counter()
    answers = dispatcher.serve(list(requests.values()))
    launching = time.perf_counter() - start

    def collect() -> list[Any]:
        start = time.perf_counter()
        served = dict(zip(requests, answers, strict=True))
        seconds = launching + time.perf_counter() - start
        total = sum(request.load() for request in requests.values())
        for instance, request in requests.items():
            instance.effort.seconds["kernel"] += seconds * request.load() / total
        return [served.get(instance) for instance in instances]

    return collect


def _watched(callback: Callable[[Result], Any], errors: list[Exception]) -> Callable[[Result], Any]:
    """The callback, with an exception stored in `errors` and turned into a request to stop."""

    def call(state: Result) -> bool:
        try:
            return bool(callback(state))
        except Exception as error:
            errors.append(error)
            return True

    return call


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
