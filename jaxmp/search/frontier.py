"""The open rectangles."""

import dataclasses
import heapq
import itertools

import numpy as np

from jaxmp.arrays import Array

_NODE_OVERHEAD = 800  # bytes of Python objects around a node's arrays


@dataclasses.dataclass(slots=True)
class Node:
    """A rectangle. Its arrays are never written to, so children share them."""

    lower: np.ndarray
    upper: np.ndarray
    bound: float = -np.inf
    point: Array = None  # the relaxed point, once there is one
    state: np.ndarray | None = None  # the ascent's warm start
    failures: int = 0  # generations in a row without a usable LP
    coordinate: int | None = None  # where to split it; None to bound it again whole
    position: float = np.nan
    needs_lp: bool = True
    relaxed: bool = False  # whether HiGHS bounded it in its last round
    stalls: int = 0  # sweeps in a row that neither shrank it nor converged
    stuck: bool = False  # no split or further work can raise its bound

    def nbytes(self) -> int:
        return _NODE_OVERHEAD + 3 * self.lower.nbytes + (0 if self.state is None else self.state.nbytes)

    def children(self) -> list["Node"]:
        if self.coordinate is None:
            return [self]
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.coordinate] = upper[self.coordinate] = self.position
        inherited = self.bound, self.point, self.state, self.failures
        return [Node(self.lower, upper, *inherited), Node(lower, self.upper, *inherited)]


class Frontier:
    """Best-first within the memory budget. Past it, new nodes go on a stack that is emptied first."""

    def __init__(self, budget: float) -> None:
        self._budget, self._bytes = budget, 0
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
            if self._stack or self._bytes + node.nbytes() > self._budget:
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
