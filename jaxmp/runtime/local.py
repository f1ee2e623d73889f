"""Solving a batch in this process: the first stage on every core, and what it leaves open in lockstep."""

import collections
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxmp.pipeline.options import Options
from jaxmp.result import Result
from jaxmp.runtime.ledger import Ledger
from jaxmp.runtime.lockstep import Lockstep, cores
from jaxmp.runtime.parcels import Parcel
from jaxmp.runtime.stage import calls
from jaxmp.runtime.stage.shapes import Shape, has_convex_terms, is_worth_compiling, shape_of
from jaxmp.runtime.tasks import Answers, Entries, Task

_PARCEL = 4096  # instances that are sorted by shape together, if they are in memory anyway
_READ_AHEAD, _READ_AHEAD_ENTRIES = 128, 2_000_000  # the same for a generator
_CALLS_PER_CORE = 2  # under way at once, so that no core waits for Python


class _Call(NamedTuple):
    parcel: Parcel
    places: np.ndarray
    outcome: Future[calls.Outcome]

    def entries(self) -> Entries:
        """Wait for the call. Its closed instances come as one batch of results, and the others as tasks."""
        is_closed, results, head_starts = self.outcome.result()
        if results is not None and is_closed.any():
            yield self.parcel.indices.start + self.places[is_closed], results
        for place, head_start in zip(self.places[~is_closed].tolist(), head_starts, strict=True):
            yield self.parcel.indices[place], self.parcel.entry(place, head_start)


class Local:
    """Which instances get the first stage depends on the input alone, so that a batch repeats exactly."""

    def __init__(self, options: Options) -> None:
        self._options = options
        # A callback need not be safe to call from several threads.
        self._lockstep = Lockstep(options.device, threads=options.callback is None)
        self._threads = ThreadPoolExecutor(cores(), thread_name_prefix="jaxmp")
        self._calls: collections.deque[_Call] = collections.deque()
        self._shapes: set[Shape] = set()  # those in use

    def run(self, ledger: Ledger) -> Answers:
        is_generator = ledger.count is None
        parcels = (
            ledger.parcels(_READ_AHEAD, _READ_AHEAD_ENTRIES) if is_generator else ledger.parcels(_PARCEL)
        )
        try:
            yield from self._lockstep.run(self._entries(parcels))
        finally:
            self._threads.shutdown(wait=False, cancel_futures=True)

    def salvage(self) -> Iterator[tuple[Any, Result]]:
        yield from self._lockstep.salvage()
        for call in self._calls:
            if call.outcome.done() and not call.outcome.cancelled():
                for index, entry in call.entries():
                    yield index, entry.unstarted() if isinstance(entry, Task) else entry

    def _entries(self, parcels: Iterable[Parcel]) -> Entries:
        for parcel in parcels:
            is_staged = np.zeros(len(parcel), bool)
            for shape, places in self._staged_groups(parcel):
                is_staged[places] = True
                size = min(calls.capacity(shape, self._options.device), -(-len(places) // cores()))
                for first in range(0, len(places), size):
                    self._start(shape, parcel, places[first : first + size])
                    yield from self._finish(leave=_CALLS_PER_CORE * cores())
            for place in np.flatnonzero(~is_staged).tolist():
                yield parcel.indices[place], parcel.entry(place)
            yield from self._finish(leave=_CALLS_PER_CORE * cores() if is_staged.all() else 0)
        yield from self._finish(leave=0)

    def _staged_groups(self, parcel: Parcel) -> list[tuple[Shape, np.ndarray]]:
        """The groups that get the first stage. Those that could share a program are counted together."""
        alike: dict[Shape, list[np.ndarray]] = {}
        for places in parcel.groups():
            if shape := shape_of(parcel.problem(places[0]), self._options):
                alike.setdefault(shape._replace(has_convex=True), []).append(places)
        staged = []
        for shape, groups in alike.items():
            members = np.concatenate(groups)
            if shape not in self._shapes and not parcel.any(has_convex_terms, members):
                shape = shape._replace(has_convex=False)
            if shape in self._shapes or is_worth_compiling(parcel.problem(members[0]), len(members)):
                self._shapes.add(shape)
                staged += [(shape, places) for places in groups]
        return staged

    def _start(self, shape: Shape, parcel: Parcel, places: np.ndarray) -> None:
        problem = parcel.stack(places)
        x0 = parcel.start_rows(places, problem.bounds.shape[-2])
        outcome = self._threads.submit(calls.call, shape, problem, x0, self._options)
        self._calls.append(_Call(parcel, places, outcome))

    def _finish(self, leave: int) -> Entries:
        while len(self._calls) > leave:
            yield from self._calls[0].entries()
            self._calls.popleft()
