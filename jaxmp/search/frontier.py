"""The open nodes."""

import heapq
import itertools

import numpy as np

from jaxmp.search.node import Node

_NODE_OVERHEAD = 1200  # bytes of Python objects around a node's arrays


def _bytes_of(node: Node) -> int:
    """An estimate. Most nodes share their ends of x with the root."""
    divides_x = node.last.split is not None and node.last.split.part == "x"
    remembered = sum(getattr(part, "nbytes", 0) for memory in node.memory.values() for part in memory)
    return _NODE_OVERHEAD + 3 * (node.box.x if divides_x else node.box.t).lower.nbytes + remembered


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
            if self._stack or self._bytes + _bytes_of(node) > self._memory_limit:
                overflow.append(node)
            else:
                self._bytes += _bytes_of(node)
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
                self._bytes -= _bytes_of(taken[-1])
        return taken
