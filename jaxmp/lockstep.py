"""The driver: it advances instances to their next kernel call, and serves those calls together."""

import concurrent.futures
import os
import time
from collections.abc import Iterable, Iterator
from typing import Any

from jaxmp.causes import Cause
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
        return instance.so_far(Cause.INTERRUPTED)
    finally:
        release_thread()
    if instance.error is not None:
        raise instance.error
    return instance.result


class Lockstep:
    """Solves (index, instance) pairs. A finished instance makes room for a waiting one."""

    def __init__(self, device: Any, *, threads: bool) -> None:
        self._dispatcher = Dispatcher(device, shared=True)
        self._cores = _cores() if threads else 1
        self.active: dict[int, Instance] = {}

    def run(self, waiting: Iterable[tuple[int, Instance | Result]]) -> Iterator[tuple[int, Result]]:
        """Yield results as they come. After an exception, `active` holds the instances not yet yielded."""
        waiting = iter(waiting)
        workers = concurrent.futures.ThreadPoolExecutor(self._cores, thread_name_prefix="jaxmp")
        try:
            while True:
                served = dict(
                    zip(self.active, _serve(self._dispatcher, list(self.active.values())), strict=True)
                )
                yield from self._admit(waiting)
                if not self.active:
                    return
                yield from self._advance(served, workers)
        finally:
            for instance in self.active.values():
                instance.effort.interrupted = True
            workers.shutdown(cancel_futures=True)
            release_thread()

    def _admit(self, waiting: Iterator[tuple[int, Instance | Result]]) -> Iterator[tuple[int, Result]]:
        entries = sum(map(_entries, self.active.values()))
        while len(self.active) < _MOST_ACTIVE and (
            entries < _ACTIVE_ENTRIES or len(self.active) < self._cores
        ):
            index, item = next(waiting, (-1, None))
            if item is None:
                return
            if isinstance(item, Result):
                yield index, item
            else:
                self.active[index] = item
                entries += _entries(item)

    def _advance(
        self, served: dict[int, Any], workers: concurrent.futures.Executor
    ) -> Iterator[tuple[int, Result]]:
        """HiGHS releases the interpreter while it runs, so large instances advance on all cores."""
        futures = {
            index: workers.submit(instance.advance, served.get(index))
            for index, instance in self.active.items()
            if self._cores > 1 and _entries(instance) >= _THREADED_ENTRIES
        }
        for index, instance in list(self.active.items()):
            if index in futures:
                futures[index].result()
            else:
                instance.advance(served.get(index))
            if instance.result is not None:
                yield index, instance.result
                del self.active[index]


def _serve(dispatcher: Dispatcher, instances: list[Instance]) -> list[Any]:
    """Serve the instances' requests, and charge each its share of the time."""
    requests = [instance.request for instance in instances if instance.request is not None]
    start = time.perf_counter()
    served = dispatcher.serve(requests)
    seconds, loads = time.perf_counter() - start, [request.load() for request in requests]
    total = sum(loads)
    for instance, load in zip(instances, loads, strict=True):
        instance.effort.seconds["kernel"] += seconds * load / total
    return served


def _entries(instance: Instance) -> int:
    problem = instance.problem
    return problem.A_ub.size + problem.A_eq.size + 8 * len(problem.bounds)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
