"""method="branch-reduce": the algorithm of Wang, Liu and Zheng (2011). Its nodes are boxes of x."""

import numpy as np

from jaxmp.arrays import dense
from jaxmp.formulation.box import is_bounded_above, variable_ends
from jaxmp.formulation.form import Form
from jaxmp.kernels.linearisation import Factors, screen_box
from jaxmp.kernels.reduction import tighten_closed_form
from jaxmp.lp.node import solve_node
from jaxmp.lp.region import Empty, Region
from jaxmp.search.bisection import Bisection, Refusal
from jaxmp.search.dispatch import Kernel
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.padding import pad, padded
from jaxmp.search.strategy import Steps
from jaxmp.tolerances import EPS


class BranchReduce(Bisection):
    """`units` are the sizes of the scaled variables in the user's own."""

    def __init__(
        self, form: Form, incumbent: Incumbent, batch_size: int | None, *, units: np.ndarray, refusal: Refusal
    ) -> None:
        super().__init__(form, incumbent, batch_size)
        n = len(form.region.lower)
        self._units = units if len(units) == n else np.ones(n)  # projective variables have no units
        self._refusal = refusal

    def root(self) -> Node:
        form, region, image = self.form, self.form.region, self.form.image
        bound, least, most = self.factor_ranges()
        box = _enclosing_box(region)
        if box is None:
            self.find_incumbent(least)
            bound, least, most = tighten_closed_form(image, least, most, self.incumbent.cutoff)
            try:
                if bound < self.incumbent.cutoff:
                    box = _enclosing_box(region.with_rows(form.C, least - form.d, most - form.d))
                    if box is None:
                        raise self._refusal()
            except Empty:
                bound = self.incumbent.cutoff
        lower, upper = np.zeros((2, len(region.lower))) if box is None else box

        p, n = padded(len(form.d)), padded(len(lower))
        d, least, most = (pad(array, (p,), 1) for array in (form.d, least, most))
        weights = pad(image.weights, (len(image.weights), p))
        factors = Factors(pad(dense(form.C), (p, n)), d, least, most, weights, image.constants)
        self._kernel = Kernel(screen_box, factors, 2 * self.batch_size, 2)
        self._rows = Region(region.A, region.row_lower, region.row_upper, lower, upper, self.effort)
        return Node(lower, upper, float(bound))

    def screen(self, nodes: list[Node]) -> Steps[None]:
        n, count = len(self._units), len(nodes)
        boxes, lines, bounds = yield self._kernel.request(
            [pad(np.array([node.lower, node.upper]), (2, padded(n))) for node in nodes],
            np.zeros((count, len(self.form.image.constants), padded(n) + 1)),
            np.full((count, 1), self.incumbent.cutoff),
        )
        for node, box, found, (bound,) in zip(nodes, boxes, lines, bounds, strict=True):
            self.narrow(node, bound, *box[:, :n].copy())
            node.state = found

    def relax(self, node: Node) -> None:
        assert node.state is not None
        slopes, levels = node.state[:, : len(self._units)], node.state[:, -1]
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
