"""method="piecewise": the algorithm of Jiao, Wang and Shen (2022). See docs/papers.md."""

import numpy as np

from jaxmp.kernels.two_pieces import Pieces, screen_two_pieces
from jaxmp.lp.piecewise import PiecewiseRelaxation
from jaxmp.search.bisection import Bisection
from jaxmp.search.dispatch import Kernel
from jaxmp.search.frontier import Node
from jaxmp.search.padding import pad, pad_terms, padded
from jaxmp.search.strategy import Steps


class Piecewise(Bisection):
    def root(self) -> Node:
        form = self.form
        # A product has no linear term, so one compiled kernel serves any number of variables.
        on_x = dict.fromkeys(("linear", "x_lower", "x_upper", "column_sums"), np.zeros(1))
        terms = pad_terms(form.image._replace(**on_x))
        self._kernel = Kernel(screen_two_pieces, terms, 2 * self.batch_size, 2)
        self._relaxation = PiecewiseRelaxation(form.image, form.region)
        bound, lower, upper = self.factor_ranges()
        if not (np.isfinite(upper).all() and lower.all()):
            self.find_incumbent(lower)
        return Node(lower, upper, float(bound))

    def screen(self, nodes: list[Node]) -> Steps[None]:
        p = len(self.form.d)
        edges = [pad(np.array([node.lower, node.upper]), (6, padded(p)), 1) for node in nodes]
        edges, bounds = yield self._kernel.request(edges, np.full((len(nodes), 1), self.incumbent.cutoff))
        for node, found, (bound,) in zip(nodes, edges, bounds, strict=True):
            self.narrow(node, bound, *found[:2, :p].copy())
            node.state = found[2:, :p]

    def relax(self, node: Node) -> None:
        assert node.state is not None
        x, bound = self._relaxation.solve(node.lower, node.upper, Pieces(*node.state), self.incumbent.value)
        self.conclude(node, x, bound, self.form.units)
