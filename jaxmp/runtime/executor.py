"""Shipping a batch, a chunk at a time, to a `concurrent.futures.Executor`."""

import collections
import functools
import queue
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, Future
from typing import Any

import numpy as np

from jaxmp.base import waiting
from jaxmp.result import Result, merge
from jaxmp.runtime.chunks import Chunk
from jaxmp.runtime.ledger import Ledger, deliver
from jaxmp.runtime.local import Local
from jaxmp.runtime.tasks import Answers, Task

# An executor does not tell how many workers it has. This many chunks keep a small cluster evenly busy.
_CHUNKS = 32
_LARGEST_CHUNK = 256
_CHUNK_ENTRIES = 4_000_000  # 32 MB in one message
# What may be under way at once: enough for a large cluster, and a bound on the memory of the sender.
_MOST_PENDING, _PENDING_ENTRIES = 512, 100_000_000


def solve_chunk(chunk: Chunk, parts: float) -> Result:
    """The job that a worker runs: the chunk as a batch of its own, which is one of so many `parts`."""
    ledger = Ledger(chunk.problems, chunk.starts, chunk.options)
    return merge(list(deliver(ledger, Local(chunk.options, parts), progress=False, is_logged=False)))


class Shipper:
    """Solves a batch on `executor`."""

    def __init__(self, executor: Executor, chunk_size: int | None) -> None:
        self._executor, self._chunk_size = executor, chunk_size
        self._pending: dict[Future, tuple[Chunk, int]] = {}  # each with its entries
        self._retries: collections.deque[Chunk] = collections.deque()
        self._done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._has_worked, self._count = False, 0

    def run(self, ledger: Ledger) -> Answers:
        """Keep the executor supplied, and pass on its answers as they come."""
        self._count = count = _CHUNKS**2 if ledger.count is None else ledger.count
        size = self._chunk_size or max(1, min(_LARGEST_CHUNK, -(-count // _CHUNKS)))
        chunks, more = ledger.chunks(size, _CHUNK_ENTRIES), True
        try:
            while more or self._pending or self._retries:
                if self._retries:
                    yield from self._submit(self._retries.popleft())
                elif not (more and self._done.empty() and self._has_room()):
                    yield from self._collect(waiting.next_of(self._done))
                elif (chunk := next(chunks, None)) is None:
                    more = False
                else:
                    yield from self._submit(chunk)
        finally:
            for future in self._pending:
                future.cancel()

    def salvage(self) -> Iterator[tuple[Any, Result]]:
        for future, (chunk, _) in self._pending.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                yield np.array(chunk.indices), future.result()

    def _has_room(self) -> bool:
        entries = sum(entries for _, entries in self._pending.values())
        return len(self._pending) < _MOST_PENDING and entries < _PENDING_ENTRIES

    def _submit(self, chunk: Chunk) -> Answers:
        try:
            future = self._executor.submit(
                functools.partial(solve_chunk, parts=self._count / len(chunk)), chunk
            )
        except Exception as error:
            if not self._has_worked:
                raise
            # The executor has broken down. Raising now would lose the answers that it gave.
            yield from _failed(chunk, error)
        else:
            self._pending[future], self._has_worked = (chunk, chunk.entries()), True
            future.add_done_callback(self._done.put)

    def _collect(self, future: Future) -> Answers:
        chunk, _ = self._pending[future]
        try:
            results = future.result()
        except (CancelledError, Exception) as error:
            # We cancel only when leaving, so the executor did it, as when it closes. A retry might never end.
            if isinstance(error, CancelledError) or len(chunk) == 1:
                yield from _failed(chunk, error)
            else:  # one instance may be what brings its worker down, so each gets a try alone
                self._retries.extend(map(chunk.alone, range(len(chunk))))
        else:
            yield np.array(chunk.indices), results
        del self._pending[future]


def _failed(chunk: Chunk, error: BaseException) -> Answers:
    for place, index in enumerate(chunk.indices):
        entry = chunk.entry(place)
        yield index, entry.failed(index, error) if isinstance(entry, Task) else entry
