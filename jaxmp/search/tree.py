"""The loop of the synchronous best-first branch and bound. Nothing else changes a node.

The caller runs it, so that it can look at the tree between rounds:

    tree = Tree(search, bounders, roots, memory_limit)
    while not tree.is_finished():
        tree.step()
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmp.base.budget import Tally
from jaxmp.search.bounder import Bounder
from jaxmp.search.frontier import Frontier
from jaxmp.search.node import Next, Node, Report
from jaxmp.search.recording.recorder import Place

DEFAULT_BATCH_SIZE = 8  # on a CPU, larger rounds gain little and bound nodes that a better point would close
_PLUNGE_SHARE = 0.5  # of the way from the tree's bound to the cut-off, past which a plunge ends
_NODES_PER_PLACE = 8  # open nodes for each further place in a round, so that a small tree mostly plunges
_MOST_STUCK = 50  # nodes that rounding keeps open, before the rest is not worth searching


class Round(NamedTuple):
    """The nodes that one round has bounded, for whoever is watching."""

    nodes: Sequence[Node] = ()
    used_highs: Sequence[bool] = ()


class Tree:
    """`search` is what the bounders work with. The loop needs only its `cutoff`, `budget` and `scribe`."""

    def __init__(
        self,
        search: Any,
        bounders: Sequence[Bounder],
        roots: Sequence[Node],
        batch_size: int = 1,
        memory_limit: float = math.inf,
        *,
        plunges: bool = False,
    ) -> None:
        """Between them the roots hold every point under the cut-off.

        A tree that `plunges` also follows one line of descent, since good integer points lie deep.
        """
        self._plunges, self._diver = plunges, list[Node]()
        self._search, self._batch_size = search, batch_size
        self._states = [(bounder, bounder.start(search, roots[0])) for bounder in bounders]
        self.place = Place()  # of a certificate's root
        self._roots, self._frontier = (
            [root._replace(place=self.place) for root in roots],
            Frontier(memory_limit),
        )
        self._stuck: list[float] = []  # the bounds of such nodes
        self.bound = min(root.bound for root in roots)  # proven so far

    def is_finished(self) -> bool:
        cutoff = self._search.cutoff
        is_hopeless = sum(bound < cutoff for bound in self._stuck) > _MOST_STUCK
        return not self._roots and (not self._open_bound() < cutoff or is_hopeless)

    def step(self) -> Round:
        """One round: split the best nodes, pass them down the list of bounders, and keep the survivors."""
        search, budget = self._search, self._search.budget
        nodes = list(self._roots) or self._split_the_best()
        budget.start_round(len(nodes))
        used_highs = [False] * len(nodes)
        for bounder, state in self._states:
            for place in self._apply(bounder, state, nodes):
                used_highs[place] |= bounder.uses_highs
            if self._roots:  # a limit may end the round
                self.bound = min(search.cutoff, *(node.bound for node in nodes))
        budget.screened += used_highs.count(False)
        budget.enter("other")

        survivors = [node for node in nodes if node.bound < search.cutoff]
        self._stuck += [node.bound for node in survivors if node.is_stuck]
        self._keep(nodes)
        self._roots, self.bound = [], min(self._open_bound(), search.cutoff, *self._stuck)
        return Round(nodes, used_highs)

    def _keep(self, nodes: list[Node]) -> None:
        """The first two are the diver's children. The better goes on, unless it is far from the best."""
        cutoff = self._search.cutoff
        kept = [
            (i < 2, _without_evidence(node))
            for i, node in enumerate(nodes)
            if node.bound < cutoff and not node.is_stuck
        ]
        diver = min((node for is_child, node in kept if is_child), key=lambda node: node.bound, default=None)
        if diver and self._plunges and not diver.bound - self.bound > _PLUNGE_SHARE * (cutoff - self.bound):
            self._diver = [diver]
        self._frontier.push([node for _, node in kept if not self._diver or node is not diver])

    def _open_bound(self) -> float:
        return min([self._frontier.bound(), *(node.bound for node in self._diver)])

    def _split_the_best(self) -> list[Node]:
        budget = self._search.budget
        room = max(1, (budget.node_limit - budget.nodes) // 2) if budget.node_limit < math.inf else math.inf
        parents, self._diver = [node for node in self._diver if node.bound < self._search.cutoff], []
        count = min(
            self._batch_size, room, 1 + len(self._frontier) // _NODES_PER_PLACE if self._plunges else room
        )
        parents += self._frontier.take(count - len(parents), self._search.cutoff)
        budget.splits += sum(parent.last.next is not Next.REPEAT for parent in parents)
        return [child for parent in parents for child in self._children(parent)]

    def _children(self, parent: Node) -> list[Node]:
        children, scribe = parent.children(), self._search.scribe
        if scribe is None:
            return children
        places = [parent.place]
        if parent.last.next is not Next.REPEAT and parent.last.split is not None:
            step, pieces = scribe.as_step(parent.last.split)
            pairs = zip(scribe.recorder.divide(parent.place, step), pieces, strict=True)
            places = [place for place, piece in pairs if piece.boxes(parent.box)]
        return [child._replace(place=place) for child, place in zip(children, places, strict=True)]

    def _apply(self, bounder: Bounder, state: Any, nodes: list[Node]) -> list[int]:
        """Update the nodes that have been passed on to it. Returns the places that it reported on."""
        search, budget = self._search, self._search.budget
        places = [
            i for i, node in enumerate(nodes) if node.last.next is Next.PASS and node.bound < search.cutoff
        ]
        if not places:
            return []
        budget.enter("lp" if bounder.uses_highs else "kernel")
        start, reported, closures = budget.working_seconds(), [], 0
        try:
            for i, report in zip(
                places, bounder.bound(search, state, [nodes[i] for i in places]), strict=True
            ):
                if report is not None:
                    if search.scribe is not None:
                        search.scribe.recorder.keep(nodes[i].place, report.steps)
                    nodes[i] = nodes[i].after(bounder.name, report)
                    reported.append(i)
                    closures += nodes[i].bound >= search.cutoff
                    budget.nodes += report.repeats
                    budget.screened += report.repeats
        finally:  # a limit may end it
            budget.count(bounder.name, Tally(len(reported), budget.working_seconds() - start, closures))
        return reported


def _without_evidence(node: Node) -> Node:
    return node._replace(last=Report(next=node.last.next, split=node.last.split))
