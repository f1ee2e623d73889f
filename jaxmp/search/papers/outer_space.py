"""method="outer-space": the algorithm of Jiao et al. (2020). Its nodes are rectangles of α = Dx + g."""

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.arrays import dense
from jaxmp.base.tolerances import EPS
from jaxmp.lowering.scaling import Scaling
from jaxmp.lp.extent import is_bounded_above, variable_ends
from jaxmp.lp.node import solve_node
from jaxmp.problem import SumOfProducts
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.padding import pad, padded
from jaxmp.search.papers.bisection import GROUP, Bisection, Refusal
from jaxmp.search.papers.direct import Bilinear, relax_directly
from jaxmp.search.strategy import Rounds
from jaxmp.search.subproblem import Subproblem


class OuterSpace(Bisection):
    """Minimises `sign` times `objective`. The subproblem's squares only serve to evaluate points."""

    def __init__(
        self,
        subproblem: Subproblem,
        incumbent: Incumbent,
        rounds: Rounds,
        *,
        objective: SumOfProducts,
        sign: float,
        scaling: Scaling,
        refusal: Refusal,
    ) -> None:
        """Restate the factors in scaled variables. `refusal` makes the error for an unbounded region."""
        super().__init__(subproblem, incumbent, rounds)
        self._D, self._g = scaling.affine(objective.D, objective.g)
        self._cofactors = scaling.affine(sign * objective.C, sign * objective.e)
        self._rest = scaling.affine(sign * objective.linear[None], sign * objective.constant[None])
        self._refusal = refusal

    def root(self) -> Node:
        """The range of each α over the polyhedron. It also builds the LP in (x, α) that all nodes share."""
        region, D, g = self.subproblem.region, self._D, self._g
        origin = variable_ends(region, -1)
        if origin is None or not is_bounded_above(region):
            raise self._refusal()
        lower, upper = (np.array([region.end(D, g, i, side) for i in range(len(g))]) for side in (-1, 1))

        # The LP's last columns are (α − g)/units, so that its rows are scaled like the region's.
        self._units = matrices.power_of_two(matrices.row_maxima(D))
        links = matrices.hstack(
            [matrices.scaled(D, rows=1 / self._units), -sp.eye_array(len(g), format="csr")]
        )
        self._lifted = region.with_columns(lower, upper).with_rows(links, 0 * g, 0 * g)

        (C, e), (linear, constant) = self._cofactors, self._rest
        p, n = padded(len(g)), padded(len(origin))
        f = Bilinear(
            pad(dense(C), (p, n)), pad(e, (p,)), pad(linear[0], (n,)), constant[0], pad(origin, (n,))
        )
        self._kernel = self.rounds.kernel(relax_directly, f, GROUP)
        return Node(lower, upper)

    def screen(self, nodes: list[Node]) -> list[Node]:
        p, n = padded(len(self._g)), padded(len(self.subproblem.region.lower))
        boxes = [pad(np.array([node.lower, node.upper]), (2, p)) for node in nodes]
        outputs = (np.zeros((len(nodes), *shape)) for shape in ((n,), (p,), ()))
        _, *lines = self.rounds.run(self._kernel, boxes, *outputs)
        for node, *line in zip(nodes, *lines, strict=True):
            node.carried = line
        return nodes

    def relax(self, node: Node) -> None:
        """Minimise the line that `screen` left in the node, with α held in the node's rectangle."""
        assert node.carried is not None
        region, g, units = self.subproblem.region, self._g, self._units
        n = len(region.lower)
        on_x, on_alpha, level = node.carried
        on_x, on_alpha = on_x[:n], on_alpha[: len(g)]
        lower, upper = (node.lower - g) / units, (node.upper - g) / units
        self._lifted.set_bounds(
            np.append(region.lower, np.nextafter(lower, -np.inf)),
            np.append(region.upper, np.nextafter(upper, np.inf)),
        )
        z, bound = solve_node(self._lifted, np.append(on_x, on_alpha * units))
        if np.isfinite(bound):
            terms = np.append(on_alpha * g, [level, bound])
            bound = terms.sum() - EPS * len(terms) * np.abs(terms).sum()
        self.conclude(node, None if z is None else z[:n], bound, 1.0)
