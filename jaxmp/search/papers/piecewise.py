"""method="piecewise": the algorithm of Jiao, Wang and Shen (2022). See docs/papers.md."""

import numpy as np

from jaxmp.search.frontier import Node
from jaxmp.search.padding import pad, pad_terms, padded
from jaxmp.search.papers.bisection import GROUP, Bisection
from jaxmp.search.papers.piecewise_program import PiecewiseRelaxation
from jaxmp.search.papers.two_pieces import Pieces, screen_two_pieces


class Piecewise(Bisection):
    """Each logarithm is estimated by two linear pieces, so a node is a small mixed-integer program."""

    def root(self) -> Node:
        subproblem = self.subproblem
        # A product has no linear term, so one compiled kernel serves any number of variables.
        on_x = dict.fromkeys(("linear", "x_lower", "x_upper", "column_sums"), np.zeros(1))
        terms = pad_terms(subproblem.image._replace(**on_x))
        self._kernel = self.rounds.kernel(screen_two_pieces, terms, GROUP)
        self._relaxation = PiecewiseRelaxation(subproblem.image, subproblem.region)
        bound, lower, upper = self.factor_ranges()
        if not (np.isfinite(upper).all() and lower.all()):
            self.find_incumbent(lower)
        return Node(lower, upper, float(bound))

    def screen(self, nodes: list[Node]) -> list[Node]:
        p = len(self.subproblem.d)
        boxes = [pad(np.array([node.lower, node.upper]), (2, padded(p)), 1) for node in nodes]
        pieces = np.zeros((len(nodes), len(Pieces._fields), padded(p)))
        results = self.rounds.run(self._kernel, boxes, np.full(len(nodes), self.incumbent.cutoff), pieces)
        for node, box, bound, found in zip(nodes, *results, strict=True):
            node.narrow(bound, *box[:, :p].copy())
            node.carried = Pieces(*found[:, :p])
        return nodes

    def relax(self, node: Node) -> None:
        assert node.carried is not None
        x, bound = self._relaxation.solve(node.lower, node.upper, node.carried, self.incumbent.value)
        self.conclude(node, x, bound, self.subproblem.units)
