"""Solving a batch in this process: the first stage on every core, and what it leaves open in lockstep."""

import collections
import math
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base import waiting
from jaxmp.base.compiling.executables import COMPILE_SECONDS, MOST_KEPT
from jaxmp.base.compiling.settings import chosen_device, mode, platform_of
from jaxmp.base.machine import cores
from jaxmp.first_stage.calls import Sorted, Stage
from jaxmp.first_stage.program import MOST_LANES
from jaxmp.first_stage.shapes import Shape, has_convex_terms, is_spatial, shape_of
from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem
from jaxmp.result import Result
from jaxmp.runtime.chunks import Chunk
from jaxmp.runtime.ledger import Ledger
from jaxmp.runtime.lockstep import Lockstep
from jaxmp.runtime.tasks import Answers, Entries, Task

_CHUNK = 1024  # instances that are sorted by shape together, if they are in memory anyway
_READ_AHEAD, _READ_AHEAD_ENTRIES = 128, 2_000_000  # the same for a generator
LEAST_COUNT = 32  # instances of one shape, for which a batch waits until their first stage is compiled
_HOST_SECONDS = 0.01  # about the least that an instance takes without it
_NODE_SECONDS = 0.003  # and about what each of its nodes adds to that
_THREADS_PER_CORE = 2  # so that a core has a call to run while a thread waits for Python's lock
_CALLS_PER_CORE = 6  # under way at once, so that no core waits while Python sorts the next chunk


class _Call(NamedTuple):
    chunk: Chunk
    places: np.ndarray
    outcome: Future[Sorted]

    def entries(self) -> Entries:
        """Wait for the call. Its closed instances come as one batch of results, and the others as tasks."""
        is_closed, results, head_starts = waiting.result_of(self.outcome)
        if results is not None and is_closed.any():
            yield self.chunk.indices.start + self.places[is_closed], results
        for place, head_start in zip(self.places[~is_closed].tolist(), head_starts, strict=True):
            yield self.chunk.indices[place], self.chunk.entry(place, head_start)


class Local:
    """If a batch must repeat exactly, its input alone decides which instances get the first stage."""

    def __init__(self, options: Options, parts: float = 1.0) -> None:
        """The batch may be one of so many `parts` of a larger one."""
        self._options, self._parts = options, parts
        self._lockstep = Lockstep(options)
        self._threads_per_core = _THREADS_PER_CORE if cores() > 1 else 1
        self._threads = ThreadPoolExecutor(self._threads_per_core * cores(), thread_name_prefix="jaxmp")
        self._calls: collections.deque[_Call] = collections.deque()
        self._stages: dict[Shape, Stage] = {}  # those in use
        self._unstaged: collections.Counter[Shape] = collections.Counter()  # instances so far, of the others

    def run(self, ledger: Ledger) -> Answers:
        is_generator = ledger.count is None
        size = _CHUNK if platform_of(self._options.device) == "cpu" else MOST_LANES
        chunks = ledger.chunks(_READ_AHEAD, _READ_AHEAD_ENTRIES) if is_generator else ledger.chunks(size)
        try:
            yield from self._lockstep.run(self._entries(chunks))
        finally:
            self._threads.shutdown(wait=False, cancel_futures=True)

    def salvage(self) -> Iterator[tuple[Any, Result]]:
        yield from self._lockstep.salvage()
        for call in self._calls:
            if call.outcome.done() and not call.outcome.cancelled():
                for index, entry in call.entries():
                    yield index, entry.unstarted() if isinstance(entry, Task) else entry

    def _entries(self, chunks: Iterable[Chunk]) -> Entries:
        """The results of the instances that the first stage closes, and tasks for all the others."""
        for chunk in chunks:
            is_staged, waited = np.zeros(len(chunk), bool), np.zeros(len(chunk))
            for stage, places, compiling in self._groups(chunk):
                if stage is None:
                    waited[places] = compiling
                    continue
                is_staged[places] = True
                workers = 1 if stage.has_lanes else cores()  # a call takes as long with few lanes as with all
                size = min(stage.capacity, -(-len(places) // workers))
                firsts = range(0, len(places), size)
                sharing = float(np.clip(len(firsts) / workers, 1, self._threads_per_core))
                for first in firsts:
                    self._start(stage, chunk, places[first : first + size], compiling, sharing)
                    yield from self._finish(leave=1 if stage.has_lanes else _CALLS_PER_CORE * cores())
            for place in np.flatnonzero(~is_staged).tolist():
                entry = chunk.entry(place)
                if isinstance(entry, Task):
                    entry = entry._replace(waited=float(waited[place]))
                yield chunk.indices[place], entry
            yield from self._finish(leave=_CALLS_PER_CORE * cores() if is_staged.all() else 0)
        yield from self._finish(leave=0)

    def _groups(self, chunk: Chunk) -> Iterator[tuple[Stage | None, np.ndarray, float]]:
        """The groups that suit the first stage, each with it if it is ready, and the wait per instance."""
        alike: dict[Shape, list[np.ndarray]] = {}
        for places in chunk.groups():
            example = chunk.problem(places[0])
            if is_spatial(example):  # its shape has the zeros that the instances share
                example = chunk.stack(places[:LEAST_COUNT]) if len(places) >= LEAST_COUNT else None
            if shape := example and shape_of(example, self._options):
                alike.setdefault(shape._replace(has_convex=True), []).append(places)
        for shape, groups in alike.items():
            members = np.concatenate(groups)
            if shape not in self._stages and not shape.ratios and not chunk.any(has_convex_terms, members):
                shape = shape._replace(has_convex=False)
            start = time.perf_counter()
            stage = self._stages.get(shape) or self._new_stage(shape, chunk.stack(members[:1]), len(members))
            compiling = (time.perf_counter() - start) / len(members)
            yield from ((stage, places, compiling) for places in groups)

    def _new_stage(self, shape: Shape, example: Problem, count: int) -> Stage | None:
        """Many instances wait for the compiler, if their limits allow. The others take what is ready."""
        options = self._options
        self._unstaged[shape] += count
        nodes = math.inf if options.node_limit is None else options.node_limit
        most_on_host = self._unstaged[shape] * (_HOST_SECONDS + nodes * _NODE_SECONDS)
        wait = count >= LEAST_COUNT and most_on_host >= COMPILE_SECONDS
        if shape.layout is not None:
            least_on_host = self._unstaged[shape] * self._parts * shape.layout.host_seconds
            wait &= least_on_host >= COMPILE_SECONDS
        if options.must_repeat and not wait and mode() != "wait":
            return None
        # Unless it is asked for, an accelerator gets no stage: the cores of a CPU are quicker.
        stage = Stage(shape, options.device and chosen_device(options.device), example, options)
        if stage.is_ready(wait=wait, count=count):
            self._stages = dict([*self._stages.items(), (shape, stage)][-MOST_KEPT:])
            return stage
        stage.executable.charge(count * _HOST_SECONDS)
        return None

    def _start(
        self, stage: Stage, chunk: Chunk, places: np.ndarray, compiling: float, sharing: float
    ) -> None:
        problem = chunk.stack(places)
        x0 = chunk.start_rows(places, problem.bounds.shape[-2])
        outcome = self._threads.submit(stage.call, problem, x0, compiling, sharing)
        self._calls.append(_Call(chunk, places, outcome))

    def _finish(self, leave: int) -> Entries:
        while len(self._calls) > leave:
            yield from self._calls[0].entries()
            self._calls.popleft()
