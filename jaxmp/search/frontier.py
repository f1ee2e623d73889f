"""The open rectangles."""

import dataclasses
import heapq
import itertools
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array

_NODE_OVERHEAD = 800  # bytes of Python objects around a node's arrays


class Split(NamedTuple):
    coordinate: int
    position: float


@dataclasses.dataclass(slots=True, eq=False)
class Node:
    """A rectangle. Its arrays are never written to, so children share them."""

    lower: np.ndarray
    upper: np.ndarray
    bound: float = -np.inf
    point: Array = None  # the relaxation's solution, once there is one
    carried: Array = None  # what a kernel hands on: the ascents' warm start, or a paper's relaxation
    failures: int = 0  # generations in a row without a usable LP
    may_lift: bool = True  # until the lifted bound has gained too little on it or an ancestor
    is_lifted: bool = False  # whether `carried` is for the lifted sweeps
    stalls: int = 0  # sweeps in a row that did not shrink it
    split: Split | None = None  # None to bound it again whole
    stuck: bool = False  # no split or further work can raise its bound

    def narrow(self, bound: float, lower: np.ndarray, upper: np.ndarray) -> None:
        """Take on a reduction's result."""
        self.bound, self.lower, self.upper = max(self.bound, float(bound)), lower, upper

    def nbytes(self) -> int:
        return _NODE_OVERHEAD + 3 * self.lower.nbytes + (0 if self.carried is None else self.carried.nbytes)

    def children(self) -> list["Node"]:
        if self.split is None:
            return [self]
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.split.coordinate] = upper[self.split.coordinate] = self.split.position
        inherited = self.bound, self.point, self.carried, self.failures, self.may_lift, self.is_lifted
        return [Node(self.lower, upper, *inherited), Node(lower, self.upper, *inherited)]


class Frontier:
    """Best-first within the memory limit. Past it, new nodes go on a stack that is emptied first."""

    def __init__(self, memory_limit: float) -> None:
        self._memory_limit, self._bytes = memory_limit, 0
        self._heap: list[tuple[float, int, Node]] = []
        self._stack: list[Node] = []
        self._order = itertools.count()

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    def bound(self) -> float:
        return min([self._heap[0][0] if self._heap else np.inf, *(node.bound for node in self._stack)])

    def push(self, nodes: list[Node]) -> None:
        overflow = []
        for node in nodes:
            if self._stack or self._bytes + node.nbytes() > self._memory_limit:
                overflow.append(node)
            else:
                self._bytes += node.nbytes()
                heapq.heappush(self._heap, (node.bound, next(self._order), node))
        self._stack += sorted(overflow, key=lambda node: -node.bound)

    def take(self, count: float, cutoff: float) -> list[Node]:
        """Up to `count` nodes. Those that the cut-off has overtaken are dropped on the way."""
        taken: list[Node] = []
        while self._stack and len(taken) < count:
            if (node := self._stack.pop()).bound < cutoff:
                taken.append(node)
        if taken:
            return taken
        while self._heap and len(taken) < count:
            if self._heap[0][0] >= cutoff:
                self._heap, self._bytes = [], 0
            else:
                taken.append(heapq.heappop(self._heap)[2])
                self._bytes -= taken[-1].nbytes()
        return taken
