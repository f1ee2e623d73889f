"""The input of a batch, cut into chunks: runs of consecutive instances that are handled together."""

import abc
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxmp.base.arrays import Array, dense, real_array
from jaxmp.base.lazy import cached_property
from jaxmp.base.statuses import Reason
from jaxmp.first_stage.constants import without_constants
from jaxmp.pipeline.options import Options
from jaxmp.pipeline.state import HeadStart
from jaxmp.problem import Problem, arrays_of, concrete, instance, is_plain, stack_size, structure_of
from jaxmp.result import Result, blank, stack
from jaxmp.runtime.tasks import Answers, Task, entries_of, task_for, without_padding

Starts = list[np.ndarray | None] | None  # an x0 for each instance, if any has one


class Chunk(abc.ABC):
    """The instances with these `indices` in the batch. Its methods take *places*, which count from 0.

    It is a plain object, so that an executor's scheduler does not search it for a graph.
    """

    def __init__(self, indices: range, starts: Starts, options: Options, problems: Any) -> None:
        self.indices, self.starts, self.options = indices, starts, options
        self.problems = problems  # as `solve_batch` takes them

    def __len__(self) -> int:
        return len(self.indices)

    def __dask_tokenize__(self) -> str:
        """Dask would otherwise hash all the data, and answer an equal chunk with an earlier job's result."""
        return uuid.uuid4().hex

    @abc.abstractmethod
    def problem(self, place: int) -> Any:
        """The `Problem`, or None for an entry that is not a single one."""

    @abc.abstractmethod
    def groups(self) -> Iterable[np.ndarray]:
        """The places of the problems, in groups of one kind and exact shape."""

    @abc.abstractmethod
    def stack(self, places: np.ndarray) -> Problem:
        """Some problems of one group, stacked."""

    @abc.abstractmethod
    def any(self, test: Callable[[Problem], bool], places: np.ndarray) -> bool:
        """Whether the test holds for one of these problems. It must accept a stack too."""

    @abc.abstractmethod
    def alone(self, place: int) -> "Chunk":
        """The chunk of just that instance."""

    @abc.abstractmethod
    def entries(self) -> int:
        """The numbers that its problems hold."""

    def entry(self, place: int, head_start: HeadStart | None = None) -> Task | Result:
        """The instance's task, or its refusal."""
        if (problem := self.problem(place)) is None:
            return blank(None, Reason.BAD_INSTANCE)
        return task_for(problem, self.starts[place] if self.starts else None, self.options, head_start)

    def start_rows(self, places: np.ndarray, n: int) -> np.ndarray:
        """The starts as one array: NaN where there is none, and infinite for one of the wrong shape."""
        rows = np.full((len(places), n), np.nan)
        for row, place in zip(rows, places if self.starts else (), strict=False):
            if self.starts and (x0 := self.starts[place]) is not None:
                x0 = without_padding(x0, n)
                row[:] = x0 if x0.shape == (n,) else np.inf
        return rows

    def interrupted(self, places: np.ndarray) -> Answers:
        """The answers for instances that were never started."""
        for place in places:
            entry = self.entry(place)
            yield self.indices[place], entry.unstarted() if isinstance(entry, Task) else entry

    def _head_of(self, place: int) -> tuple[range, Starts, Options]:
        return self.indices[place : place + 1], self.starts and self.starts[place : place + 1], self.options


class Listed(Chunk):
    """Separate problems, of any kinds and shapes."""

    def problem(self, place: int) -> Problem | None:
        return self.problems[place]

    def groups(self) -> Iterable[np.ndarray]:
        groups: dict[Any, list[int]] = {}
        for place, (problem, arrays) in enumerate(zip(self._alike, self._arrays, strict=True)):
            if problem is not None:
                groups.setdefault((structure_of(problem), *[array.shape for array in arrays]), []).append(
                    place
                )
        return map(np.array, groups.values())

    def stack(self, places: np.ndarray) -> Problem:
        columns = zip(*(self._arrays[place] for place in places.tolist()), strict=True)
        leaves = [np.array(list(map(dense, each)) if each[0].ndim else each) for each in columns]
        return jax.tree.unflatten(jax.tree.structure(self._alike[places[0]]), leaves)

    @cached_property
    def _alike(self) -> list[Any]:
        return [problem and without_constants(problem) for problem in self.problems]

    @cached_property
    def _arrays(self) -> list[list[Array]]:
        return [[] if problem is None else arrays_of(problem) for problem in self._alike]

    def any(self, test: Callable[[Problem], bool], places: np.ndarray) -> bool:
        return any(test(self.problems[place]) for place in places.tolist())

    def alone(self, place: int) -> Chunk:
        return Listed(*self._head_of(place), [self.problems[place]])

    def entries(self) -> int:
        return sum(entries_of(problem) for problem in self.problems if problem is not None)


class Stacked(Chunk):
    """A slice of one stacked problem. Only an instance that the first stage leaves open becomes an object."""

    def problem(self, place: int) -> Problem:
        return instance(self.problems, place)

    def groups(self) -> Iterable[np.ndarray]:
        return [np.arange(len(self))]

    def stack(self, places: np.ndarray) -> Problem:
        return instance(self.problems, places)

    def any(self, test: Callable[[Problem], bool], places: np.ndarray) -> bool:
        return test(self.problems)

    def alone(self, place: int) -> Chunk:
        return Stacked(*self._head_of(place), instance(self.problems, slice(place, place + 1)))

    def entries(self) -> int:
        return len(self) * entries_of(self.problems)

    def interrupted(self, places: np.ndarray) -> Answers:
        for _, result in super().interrupted(places[:1]):
            yield self.indices.start + places, stack([result])[np.zeros(len(places), int)]


def require_sequence(problems: Any) -> None:
    if not isinstance(problems, Iterable) or isinstance(problems, str | bytes | dict):
        raise ValueError(f"problems must be a Problem or a sequence of them, not a {type(problems).__name__}")


def single(item: Any) -> Problem | None:
    """`item` in float64, if it is one problem."""
    if not isinstance(item, Problem):
        return None
    if is_plain(item):
        return item
    try:
        return problem if stack_size(problem := concrete(item)) is None else None
    except ValueError:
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
