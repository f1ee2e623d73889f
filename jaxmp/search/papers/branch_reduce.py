"""method="branch-reduce": the algorithm of Wang, Liu and Zheng (2011). Its nodes are boxes of x."""

import numpy as np

from jaxmp.base.arrays import dense
from jaxmp.base.tolerances import EPS
from jaxmp.form.reduction import tighten_closed_form
from jaxmp.lp.extent import is_bounded_above, variable_ends
from jaxmp.lp.node import solve_node
from jaxmp.lp.region import Empty, Region
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.padding import pad, padded
from jaxmp.search.papers.bisection import GROUP, Bisection, Refusal
from jaxmp.search.papers.linearisation import Factors, screen_box
from jaxmp.search.strategy import Rounds
from jaxmp.search.subproblem import Subproblem


class BranchReduce(Bisection):
    """`units` are the sizes of the scaled variables in the user's own."""

    def __init__(
        self,
        subproblem: Subproblem,
        incumbent: Incumbent,
        rounds: Rounds,
        *,
        units: np.ndarray,
        refusal: Refusal,
    ) -> None:
        super().__init__(subproblem, incumbent, rounds)
        n = len(subproblem.region.lower)
        self._units = units if len(units) == n else np.ones(n)  # projective variables have no units
        self._refusal = refusal

    def root(self) -> Node:
        """The box around the region or, if that is unbounded, around the points that beat a local optimum."""
        subproblem, region, image = self.subproblem, self.subproblem.region, self.subproblem.image
        bound, least, most = self.factor_ranges()
        box = _enclosing_box(region)
        if box is None:
            self.find_incumbent(least)
            bound, least, most = tighten_closed_form(image, least, most, self.incumbent.cutoff)
            try:
                if bound < self.incumbent.cutoff:
                    box = _enclosing_box(
                        region.with_rows(subproblem.C, least - subproblem.d, most - subproblem.d)
                    )
                    if box is None:
                        raise self._refusal()
            except Empty:
                bound = self.incumbent.cutoff
        lower, upper = np.zeros((2, len(region.lower))) if box is None else box

        p, n = padded(len(subproblem.d)), padded(len(lower))
        d, least, most = (pad(array, (p,), 1) for array in (subproblem.d, least, most))
        weights = pad(image.weights, (len(image.weights), p))
        factors = Factors(pad(dense(subproblem.C), (p, n)), d, least, most, weights, image.constants)
        self._kernel = self.rounds.kernel(screen_box, factors, GROUP)
        self._rows = Region(region.A, region.row_lower, region.row_upper, lower, upper, self.budget)
        return Node(lower, upper, float(bound))

    def screen(self, nodes: list[Node]) -> list[Node]:
        n, count = len(self._units), len(nodes)
        functions = len(self.subproblem.image.constants)
        results = self.rounds.run(
            self._kernel,
            [pad(np.array([node.lower, node.upper]), (2, padded(n))) for node in nodes],
            np.full(count, self.incumbent.cutoff),
            np.zeros((count, functions, padded(n))),
            np.zeros((count, functions)),
        )
        for node, box, bound, slopes, levels in zip(nodes, *results, strict=True):
            node.narrow(bound, *box[:, :n].copy())
            node.carried = slopes[:, :n], levels
        return nodes

    def relax(self, node: Node) -> None:
        assert node.carried is not None
        slopes, levels = node.carried
        region = self._rows
        region.set_bounds(node.lower, node.upper)
        limited = 1 + np.flatnonzero(np.isfinite(levels[1:]))
        if limited.size:
            region = region.with_rows(slopes[limited], np.full(len(limited), -np.inf), -levels[limited])
        x, least = solve_node(region, slopes[0])
        bound = least + levels[0] - EPS * abs(levels[0]) if np.isfinite(least) else least
        self.incumbent.offer((node.lower + node.upper) / 2)
        self.conclude(node, x, bound, self._units)


def _enclosing_box(region: Region) -> np.ndarray | None:
    lower = variable_ends(region, -1)
    upper = variable_ends(region, 1) if lower is not None and is_bounded_above(region) else None
    return None if upper is None else np.array([lower, upper])
