"""Reading a batch's input, and the promise that each instance gets exactly one result, even after Ctrl-C."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any, Protocol

import numpy as np

from jaxmp.base.labels import Labels
from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem, concrete, instance, labels_of, stack_size
from jaxmp.result import Result
from jaxmp.runtime.chunks import Chunk, Listed, Stacked, require_sequence, single, starts
from jaxmp.runtime.display import display
from jaxmp.runtime.tasks import Answers, entries_of

_LAST_CHUNKS = 4096  # instances in each, when all that is left is to mark them interrupted


class Ledger:
    """Hands out the input in chunks, and keeps each until all its instances are answered."""

    def __init__(self, problems: Any, x0: Any, options: Options) -> None:
        self._whole = concrete(problems) if isinstance(problems, Problem) else None
        self._labels = labels_of(problems)  # of a stack
        self._listed_labels: dict[int, Labels] = {}  # of the listed problems that have any
        if self._whole is not None:
            count = stack_size(self._whole)
            problems = range(1 if count is None else count)
        require_sequence(problems)
        self.count = len(problems) if isinstance(problems, Sized) else None
        self.is_answered = np.zeros(self.count or 0, bool)
        self._items, self._options = iter(problems), options
        self._start_for = None if x0 is None else starts(x0, self.count)
        self._read: list[Any] = []  # items that are in no chunk yet; Ctrl-C at no point can lose one
        self._handed_out: list[Chunk] = []  # the last stays, since the next one starts where it ends

    def chunks(self, size: int, most_entries: float = math.inf) -> Iterator[Chunk]:
        """Chunks of up to `size` instances. One that reaches `most_entries` numbers ends there."""
        while True:
            first = self._handed_out[-1].indices.stop if self._handed_out else 0
            chunk = (
                self._slice(first, size, most_entries)
                if self._whole
                else self._list(first, size, most_entries)
            )
            if not chunk:
                return
            if (missing := chunk.indices.stop - len(self.is_answered)) > 0:
                self.is_answered = np.pad(self.is_answered, (0, max(missing, first)))
            owed = [each for each in self._handed_out if self._unanswered(each).size]
            self._handed_out, self._read = [*owed, chunk], []
            yield chunk

    def close(self, known: Iterable[tuple[Any, Result]]) -> Answers:
        """After Ctrl-C: what is `known` of unanswered instances, and then `INTERRUPTED` for all the rest."""
        for index, result in known:
            if not self.is_answered[index].any():
                self.is_answered[index] = True
                yield index, result
        for chunk in itertools.chain(self._handed_out, self.chunks(_LAST_CHUNKS)):
            yield from chunk.interrupted(self._unanswered(chunk))
            self.is_answered[chunk.indices.start : chunk.indices.stop] = True

    def take_labels(self, index: int) -> Labels:
        """The names in that instance. They are kept only until they are taken."""
        return self._listed_labels.pop(index, self._labels)

    def take_all_labels(self, count: int) -> Labels | list[Labels]:
        return list(map(self.take_labels, range(count))) if self._listed_labels else self._labels

    def _unanswered(self, chunk: Chunk) -> np.ndarray:
        return np.flatnonzero(~self.is_answered[chunk.indices.start : chunk.indices.stop])

    def _slice(self, first: int, size: int, most_entries: float) -> Chunk:
        assert self._whole is not None and self.count is not None
        size = int(np.clip(most_entries / entries_of(self._whole), 1, size))
        indices = range(first, min(first + size, self.count))
        return Stacked(*self._head(indices), instance(self._whole, slice(first, indices.stop)))

    def _list(self, first: int, size: int, most_entries: float) -> Chunk:
        problems, entries = list(map(single, self._read)), 0
        while len(problems) < size and entries < most_entries:
            self._read.extend(itertools.islice(self._items, 1))
            if len(self._read) == len(problems):
                break
            problems.append(problem := single(self._read[-1]))
            if problem is not None and most_entries < math.inf:
                entries += entries_of(problem)
        self._listed_labels |= {
            i: each for i, each in enumerate(map(labels_of, self._read), first) if any(each)
        }
        return Listed(*self._head(range(first, first + len(problems))), problems)

    def _head(self, indices: range) -> tuple[range, Any, Options]:
        return (
            indices,
            None if self._start_for is None else list(map(self._start_for, indices)),
            self._options,
        )


class Runner(Protocol):
    def run(self, ledger: Ledger) -> Answers:
        """Yield one result for each instance, in any order."""

    def salvage(self) -> Iterable[tuple[Any, Result]]:
        """After `run` was interrupted: whatever is known about the instances that it had taken."""


def deliver(ledger: Ledger, runner: Runner, progress: bool | None, *, is_logged: bool = True) -> Answers:
    """Yield the answers for all the instances. After Ctrl-C, the unfinished ones are `INTERRUPTED`."""
    try:
        with (
            display(progress, "problems", ledger.count, is_logged=is_logged) as shown,
            contextlib.closing(runner.run(ledger)) as answers,
        ):
            for index, result in answers:
                ledger.is_answered[index] = True
                yield index, result
                if shown is not None:
                    shown.update(shown.count + np.size(index))
            if shown is not None:
                shown.update(shown.count, is_last=True)
    except KeyboardInterrupt:
        yield from ledger.close(runner.salvage())
