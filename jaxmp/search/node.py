"""A node of the search, and what a bounder reports on one. Both are immutable."""

import enum
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.form.form import Box, Ends
from jaxmp.form.reduction import Reduced


class Split(NamedTuple):
    """One edge of a box, of x or of t, and the pieces that it is cut into."""

    part: Literal["x", "t"]
    entry: int
    pieces: tuple[tuple[float, float], ...]

    def boxes(self, box: Box) -> list[Box]:
        halves = []
        for low, high in self.pieces:
            (lower, upper), j = map(np.copy, getattr(box, self.part)), self.entry
            lower[j], upper[j] = max(low, lower[j]), min(high, upper[j])
            if lower[j] <= upper[j]:  # the box may have shrunk since the split was chosen
                halves.append(box._replace(**{self.part: Ends(lower, upper)}))
        return halves


class Disjunction(Protocol):
    """A `Split`, or any other way to cover a box's feasible points by smaller boxes."""

    @property
    def part(self) -> str: ...

    def boxes(self, box: Box) -> list[Box]: ...


def split_at(part: Literal["x", "t"], entry: Array, position: Array) -> Split:
    return Split(part, int(entry), ((-np.inf, float(position)), (float(position), np.inf)))


class Next(enum.Enum):
    """What is to become of a node, if it stays open."""

    PASS = enum.auto()  # to the next bounder, and after the last as for SPLIT
    SPLIT = enum.auto()  # without a `split` it is *stuck*: no work can close it
    REPEAT = enum.auto()  # bound it again whole, in a later round


class Report(NamedTuple):
    """A bounder's word on one node. None leaves the node's own box or point."""

    bound: float = -np.inf  # on the points of the node that are under the cut-off
    box: Box | None = None  # around those points
    evidence: Any = None  # what proves that: multipliers, as a rule
    point: Array = None  # the relaxation's solution, in t
    memory: tuple = ()  # for the same bounder to find in the node and its descendants
    next: Next = Next.PASS
    split: Disjunction | None = None
    repeats: int = 0  # further times that it has bounded the node, which count as nodes too
    forgets: bool = False  # whether the other bounders' memories no longer fit the node
    steps: bytes = b""  # of a certificate, if one is being recorded


class Node(NamedTuple):
    """A box, with what the reports on it and its ancestors have said."""

    box: Box
    bound: float = -np.inf
    point: Array = None
    memory: Mapping[str, tuple] = MappingProxyType({})  # by the bounders' names
    last: Report = Report()  # in this round
    depth: int = 0  # the splits that have led to it
    place: Any = None  # in a certificate

    @property
    def rectangle(self) -> Reduced:
        return Reduced(self.bound, *self.box.t)

    @property
    def is_stuck(self) -> bool:
        return self.last.next is not Next.REPEAT and self.last.split is None

    def with_rectangle(self, rectangle: Reduced) -> Box:
        return Box(self.box.x, Ends(rectangle.lower, rectangle.upper))

    def after(self, bounder: str, report: Report) -> "Node":
        point = self.point if report.point is None else report.point
        memory = {**({} if report.forgets else self.memory), bounder: report.memory}
        bound = max(self.bound, float(report.bound))
        return Node(report.box or self.box, bound, point, memory, report, self.depth, self.place)

    def children(self) -> list["Node"]:
        """Those for the next round. A node that is to be repeated is its own."""
        split = None if self.last.next is Next.REPEAT else self.last.split
        boxes = [self.box] if split is None else split.boxes(self.box)
        return [
            Node(box, self.bound, self.point, self.memory, depth=self.depth + (split is not None))
            for box in boxes
        ]
