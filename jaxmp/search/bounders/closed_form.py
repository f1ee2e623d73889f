"""method="chord": the closed-form bound and reduction, then an LP for every survivor."""

import numpy as np

from jaxmp.search.bounders.lp import LpBounds
from jaxmp.search.bounders.sweeps.kernel import reduced_layout, screen_closed_form
from jaxmp.search.frontier import Node
from jaxmp.search.heuristics.polish import Polisher
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.padding import pad_terms, padded
from jaxmp.search.strategy import Rounds, Strategy
from jaxmp.search.subproblem import Subproblem

_GROUP = 8  # rectangles vmapped together on a CPU; the closed form is too little work for one at a time


class Chord(Strategy):
    """The baseline, in which HiGHS does nearly all of the work."""

    def __init__(self, subproblem: Subproblem, incumbent: Incumbent, rounds: Rounds) -> None:
        super().__init__(subproblem, incumbent, rounds)
        self._polisher = Polisher(subproblem, incumbent)
        self._lps = LpBounds(subproblem, incumbent, self._polisher)
        self._layout = reduced_layout(padded(len(subproblem.d)))

    def root(self) -> Node:
        node = self._lps.root(ends_by_lps=True)
        self._kernel = self.rounds.kernel(screen_closed_form, pad_terms(self._lps.image), _GROUP)
        return node

    def screen(self, nodes: list[Node]) -> list[Node]:
        p, packed = len(self.subproblem.d), np.ones((len(nodes), self._layout.width))
        cutoff, lower, upper = self._layout.unpack(packed)
        cutoff[:] = self.incumbent.cutoff
        lower[:, :p], upper[:, :p] = [node.lower for node in nodes], [node.upper for node in nodes]
        (packed,) = self.rounds.run(self._kernel, packed)
        for node, bound, lower, upper in zip(nodes, *self._layout.unpack(packed), strict=True):
            node.narrow(bound, lower[:p].copy(), upper[:p].copy())
        return nodes

    def relax(self, node: Node) -> None:
        self._lps.relax(node)

    def polish(self) -> None:
        self._polisher.follow_up()

    def finish(self) -> None:
        self._polisher.finish()
