"""Shipping a batch, in chunks, to a `concurrent.futures.Executor`."""

import collections
import queue
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Executor, Future

from jaxmp.result import Result
from jaxmp.runtime.lockstep import Lockstep
from jaxmp.runtime.tasks import Numbered, Task, TaskQueue, deliver

# An executor does not tell how many workers it has. This many chunks keep a small cluster evenly busy.
_CHUNKS = 32
_LARGEST_CHUNK = 256
_CHUNK_ENTRIES = 4_000_000  # 32 MB in one message
# What may be under way at once: enough for a large cluster, and a bound on the memory of the sender.
_MOST_PENDING, _PENDING_ENTRIES = 512, 100_000_000


class _Chunk:
    """The job that is shipped. It is a plain object, so that a scheduler does not search it for a graph."""

    def __init__(self) -> None:
        self.tasks: dict[int, Task] = {}
        self.entries = 0

    def add(self, index: int, task: Task) -> "_Chunk":
        self.tasks[index] = task
        self.entries += task.entries()
        return self

    def solve(self) -> dict[int, Result]:
        indices = list(self.tasks)
        tasks_left = TaskQueue(indices, lambda _, index: self.tasks[index])
        return {indices[i]: result for i, result in deliver(tasks_left, Lockstep(None), progress=False)}


class Shipper:
    """Solves the tasks of a queue on `executor`, each chunk in lockstep."""

    def __init__(self, executor: Executor, chunk_size: int | None) -> None:
        self._executor, self._chunk_size = executor, chunk_size
        self._pending: dict[Future, _Chunk] = {}
        self._retries: collections.deque[_Chunk] = collections.deque()
        self._done: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._has_worked = False

    def run(self, tasks_left: TaskQueue) -> Numbered:
        count = _CHUNKS**2 if tasks_left.count is None else tasks_left.count
        size = self._chunk_size or max(1, min(_LARGEST_CHUNK, -(-count // _CHUNKS)))
        more = True
        try:
            while more or self._pending or self._retries:
                if self._retries:
                    yield from self._submit(self._retries.popleft())
                elif more and self._done.empty() and self._has_room():
                    more = yield from self._ship(tasks_left, size)
                else:
                    yield from self._collect(self._done.get())
        finally:
            for future in self._pending:
                future.cancel()

    def salvage(self) -> Iterator[tuple[int, Result]]:
        for future in self._pending:
            if future.done() and not future.cancelled() and future.exception() is None:
                yield from future.result().items()

    def _has_room(self) -> bool:
        entries = sum(chunk.entries for chunk in self._pending.values())
        return len(self._pending) < _MOST_PENDING and entries < _PENDING_ENTRIES

    def _ship(self, tasks_left: TaskQueue, size: int) -> Generator[tuple[int, Result], None, bool]:
        """Submit the next chunk, and return whether the queue may have more."""
        chunk, full = _Chunk(), False
        for index, entry in tasks_left:
            if isinstance(entry, Result):
                yield index, entry
            elif full := len(chunk.add(index, entry).tasks) >= size or chunk.entries >= _CHUNK_ENTRIES:
                break
        if chunk.tasks:
            yield from self._submit(chunk)
        return full

    def _submit(self, chunk: _Chunk) -> Numbered:
        try:
            future = self._executor.submit(_Chunk.solve, chunk)
        except Exception as error:
            if not self._has_worked:
                raise
            # The executor has broken down. Raising now would lose the answers that it gave.
            yield from ((index, task.failed(index, error)) for index, task in chunk.tasks.items())
        else:
            self._pending[future], self._has_worked = chunk, True
            future.add_done_callback(self._done.put)

    def _collect(self, future: Future) -> Numbered:
        tasks = self._pending[future].tasks
        try:
            results = future.result()
        except CancelledError as error:
            # We cancel only when leaving, so the executor did it, as when it closes. A retry might never end.
            results = {index: task.failed(index, error) for index, task in tasks.items()}
        except Exception as error:
            results = {index: task.failed(index, error) for index, task in tasks.items() if len(tasks) == 1}
            if not results:  # one instance may be what brings its worker down, so each gets a try alone
                self._retries.extend(_Chunk().add(index, task) for index, task in tasks.items())
        yield from results.items()
        del self._pending[future]
