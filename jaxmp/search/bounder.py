"""What the loop asks of a way to bound nodes, and what such a bounder gets to work with."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from jaxmp.base.budget import Budget
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.kernel_calls import Kernels
from jaxmp.search.node import Node, Report
from jaxmp.search.subproblem import Subproblem

State = TypeVar("State")


class Search(NamedTuple):
    """What all the bounders of one search share."""

    subproblem: Subproblem
    incumbent: Incumbent
    polisher: Polisher
    kernels: Kernels
    scribe: Any = None  # if a certificate is being recorded

    @property
    def budget(self) -> Budget:
        return self.kernels.budget

    @property
    def cutoff(self) -> float:
        return self.incumbent.cutoff


@dataclasses.dataclass(frozen=True)
class Bounder(Generic[State]):
    """Its fields are its settings. What it learns during a search is in a `State`, which the loop keeps.

    It never changes a node, but reports on it. It may offer points to the incumbent and to the polisher.
    Its `search` is a `Search`, or for the factorable form a `Context`, which is its own subproblem too.
    """

    name: ClassVar[str]  # one of `BOUNDERS`
    uses_highs: ClassVar[bool] = False

    def suits(self, subproblem: Any) -> bool:
        """Whether it takes part in that search at all."""
        return True

    def finds_ends(self, subproblem: Subproblem) -> bool:
        """Whether it will find the root's ends more cheaply than LPs for each would."""
        return False

    def start(self, search: Any, root: Node) -> State:
        return None  # type: ignore[return-value]

    def bound(self, search: Any, state: State, nodes: Sequence[Node]) -> Iterable[Report | None]:
        """A report on each node, or None where it has none. A kernel takes them all at once.

        Otherwise they are taken in turn, since the point of one may close the next.
        """
        return (self.bound_one(search, state, node) if node.bound < search.cutoff else None for node in nodes)

    def bound_one(self, search: Any, state: State, node: Node) -> Report | None:
        raise NotImplementedError

    def recall(self, node: Node, *default: Any) -> tuple:
        """The `memory` of its last report on the node or an ancestor."""
        return node.memory.get(self.name, default)
