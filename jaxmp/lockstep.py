"""The driver: it advances instances to their next kernel call, and serves those calls together."""

import concurrent.futures
import dataclasses
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxmp.causes import Cause
from jaxmp.feed import Feed, Numbered, Task
from jaxmp.instance import Instance
from jaxmp.lp.highs import release_thread
from jaxmp.result import Result
from jaxmp.search.dispatch import Dispatcher

_MOST_ACTIVE = 128
_ACTIVE_ENTRIES = 4_000_000  # matrix entries of the active instances, which their memory follows
_THREADED_ENTRIES = 3_000  # under this, an LP is over before another thread could take the interpreter


def run_alone(instance: Instance, device: Any) -> Result:
    """Solve one instance. Ctrl-C gives what was found so far."""
    dispatcher = Dispatcher(device, shared=False)
    try:
        instance.advance()
        while instance.result is None:
            instance.advance(*_serve(dispatcher, [instance]))
    except KeyboardInterrupt:
        return instance.result or instance.so_far(Cause.INTERRUPTED)
    finally:
        release_thread()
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


class Lockstep:
    """Solves the tasks of a feed. A finished instance makes room for a waiting one.

    Without `shared`, kernels are laid out for one instance, as in a lone solve, and reuse its compilations.
    """

    def __init__(self, device: Any, *, threads: bool = True, shared: bool = True) -> None:
        self._dispatcher = Dispatcher(device, shared=shared)
        self._cores = _cores() if threads else 1
        self._active: dict[int, _Lane] = {}

    def run(self, feed: Feed) -> Numbered:
        workers = concurrent.futures.ThreadPoolExecutor(self._cores, thread_name_prefix="jaxmp")
        try:
            yield from self._admit(feed)
            while self._active:
                yield from self._advance(workers)
                self._serve(list(self._active.values()))
                yield from self._admit(feed)
        finally:
            for lane in self._active.values():
                lane.instance.effort.interrupted = True
            workers.shutdown(cancel_futures=True)
            release_thread()

    def salvage(self) -> Iterator[tuple[int, Result]]:
        for index, lane in self._active.items():
            yield index, lane.instance.result or lane.instance.so_far(Cause.INTERRUPTED)

    def _admit(self, feed: Feed) -> Numbered:
        active = self._active
        entries = sum(lane.entries for lane in active.values())
        while len(active) < _MOST_ACTIVE and (entries < _ACTIVE_ENTRIES or len(active) < self._cores):
            index, entry = next(feed, (-1, None))
            if entry is None:
                return
            if isinstance(entry, Result):
                yield index, entry
            else:
                active[index] = _Lane(index, entry)
                entries += active[index].entries

    def _advance(self, workers: concurrent.futures.Executor) -> Numbered:
        """HiGHS releases the interpreter while it runs, so large instances advance on all cores."""
        threaded = min(self._cores, len(self._active)) > 1
        futures = {
            index: workers.submit(lane.advance)
            for index, lane in self._active.items()
            if threaded and lane.entries >= _THREADED_ENTRIES
        }
        for index, lane in list(self._active.items()):
            if index in futures:
                futures[index].result()
            else:
                lane.advance()
            if lane.instance.result is not None:
                yield index, lane.instance.result
                del self._active[index]

    def _serve(self, lanes: list[_Lane]) -> None:
        try:
            answers = _serve(self._dispatcher, [lane.instance for lane in lanes])
        except Exception as error:
            if len(lanes) == 1:
                lanes[0].fail(error)
                return
            for lane in lanes:  # a shared call does not say whose request was at fault
                self._serve([lane])
        else:
            for lane, answer in zip(lanes, answers, strict=True):
                lane.served = answer


def _serve(dispatcher: Dispatcher, instances: list[Instance]) -> list[Any]:
    """Serve the instances' requests, and charge each its share of the time.

    An instance that has paused without a request, only to let the others advance, gets None.
    """
    requests = {instance: instance.request for instance in instances if instance.request is not None}
    start = time.perf_counter()
    served = dict(zip(requests, dispatcher.serve(list(requests.values())), strict=True))
    seconds, total = time.perf_counter() - start, sum(request.load() for request in requests.values())
    for instance, request in requests.items():
        instance.effort.seconds["kernel"] += seconds * request.load() / total
    return [served.get(instance) for instance in instances]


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
