"""Bounding rectangles by MILPs, where it is the integers that keep them open.

Each MILP is exact at the points that the earlier ones have found. So it finds a new one, or closes the node.
"""

import numpy as np

from jaxmp.base.tolerances import ACCEPTED, HORIZON, LP_FEASIBILITY
from jaxmp.form.form import ImageProblem, concavity, phi_slope, times
from jaxmp.form.reduction import with_tighter_box
from jaxmp.form.relaxation import largest_chord_error
from jaxmp.lp.highs import State
from jaxmp.lp.milp.relaxation import Grid, IntegerRelaxation
from jaxmp.lp.relaxation import Relaxed
from jaxmp.search.bounders.milp.lattices import lattices_of
from jaxmp.search.frontier import Node
from jaxmp.search.heuristics.polish import Polisher, first_spread, inner_point
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.subproblem import Subproblem

_WIDEST_CHORDS = 10  # times the gap: the most that a rectangle's chords may hide for a MILP to pay
_ROUGH_GAPS = 1e4  # times the allowed gap: enough for a MILP that only looks for a good point
_MOST_BREAKS = 4  # inside a concave edge; each costs a binary variable
_SECANTS = 8  # on a lattice, a convex term is exact at this many values to each side of the LP's
_TANGENTS = np.concatenate([-(0.6 ** np.arange(12)), [0], 0.6 ** np.arange(12)])  # as shares of the spread
_TOWARD_ZERO = 400  # the factor by which a logarithm's lowest tangent moves, after a point at 0


def is_for_milp(gap: float, hidden: float, most_hidden: float) -> bool:
    """Whether the chords' error at the relaxed point leaves the gap unexplained, on edges that are short."""
    return not (gap < hidden or _WIDEST_CHORDS * gap < most_hidden)


class MilpBounds:
    """Raises a node's bound to HiGHS's own, less a margin. No duals prove that one."""

    def __init__(self, subproblem: Subproblem, incumbent: Incumbent, polisher: Polisher) -> None:
        self._subproblem, self._incumbent, self._polisher = subproblem, incumbent, polisher
        self._lattices = lattices_of(subproblem)
        self._rounded_value = np.inf  # of the last fractional point near which a whole one was sought
        self._found = np.zeros((0, len(subproblem.d)))  # the coordinates of the MILPs' points

    def find_point(self, cost: np.ndarray, gap: float = 1.0) -> None:
        """Offer a whole point of the polyhedron at which cost·x is least, to within a share of the gap."""
        subproblem, image = self._subproblem, self._subproblem.image
        bare = image._replace(weights=0 * image.weights[:1], constants=np.zeros(1), slopes=None, linear=cost)
        relaxation = IntegerRelaxation(bare, subproblem.steps, subproblem.lower, subproblem.upper, [])
        if (x := relaxation.minimize(np.inf, gap, subproblem.region.budget).x) is not None:
            self._incumbent.offer(x)

    def narrow(self, node: Node) -> None:
        """Round the node's ends. A denominator of the objective is positive wherever that is finite."""
        image = self._subproblem.image
        least = np.where(~image.square & (image.weights[0] < 0), self._lattices.least, -np.inf)
        lower, upper = self._lattices.inward(np.maximum(node.lower, least), node.upper)
        if (lower > upper).any():
            node.bound = max(node.bound, self._incumbent.cutoff)
        else:
            node.lower, node.upper = lower, upper

    def relax(self, node: Node, image: ImageProblem, lp: Relaxed) -> None:
        """Follow up the LP that has left the node open."""
        subproblem, incumbent = self._subproblem, self._incumbent
        self.narrow(node)
        if incumbent.x is None and lp.state is State.SOLVED:
            incumbent.offer(subproblem.rounded_safely(lp.x))
        if node.bound >= incumbent.cutoff or not (node.stuck or self._is_due(node, lp)):
            return
        allowance = incumbent.allowance
        if lp.state is State.SOLVED:
            allowance = incumbent.allowance_near(lp.value, lp.x)
            image = with_tighter_box(image, node.lower, node.upper, lp.multipliers, lp.mu, incumbent.cutoff)
        relaxation = IntegerRelaxation(image, subproblem.steps, node.lower, node.upper, self._grids(node))
        before = incumbent.cutoff
        x, bound = relaxation.minimize(before, allowance, subproblem.region.budget)
        node.bound = max(node.bound, bound)
        node.stuck &= not subproblem.region.budget.is_spent()
        if x is None:
            return
        if subproblem.region.budget.is_spent():
            incumbent.offer(x)
            return
        t = subproblem.coordinates(subproblem.rounded(x))
        is_new = self._remember(t) and relaxation.has_objective
        if not np.array_equal(x, settled := self._polisher.settle(x)[0]):
            self._remember(subproblem.coordinates(settled))
        values = subproblem.values(x, t)
        if values[0] < incumbent.cutoff and (values[1:] <= ACCEPTED).all():
            node.stuck = True  # the point owes its value to HiGHS's tolerance, which no split changes
        elif node.stuck and (is_new or incumbent.cutoff < before):  # a split, where there is one, gains more
            node.split, node.stuck = None, False

    def _is_due(self, node: Node, lp: Relaxed) -> bool:
        """Whether a MILP is needed even after looking for a better incumbent near the LP's point."""
        subproblem, incumbent, image = self._subproblem, self._incumbent, self._subproblem.image
        if lp.state is not State.SOLVED:
            return False
        t, mu = subproblem.coordinates(lp.x), np.maximum(lp.mu, 0)
        value = times(mu, subproblem.values(lp.x, t)).sum()
        errors = times(
            mu @ concavity(image.square, image.weights),
            largest_chord_error(image.square, node.lower, node.upper),
        )

        def is_due() -> bool:
            return is_for_milp(incumbent.cutoff - node.bound, value - node.bound, errors.sum())

        if not is_due():
            return False
        self._polisher.descend(t)  # on a network, for one, every vertex is whole
        if not is_due():
            return False
        halfway = value + (incumbent.value - value) / 2
        if not subproblem.curved and (halfway < self._rounded_value or self._rounded_value == np.inf):
            self._rounded_value, slopes = value, image.weights[0] * phi_slope(image.square, t)
            gap = min(incumbent.value - value, _ROUGH_GAPS * incumbent.allowance)
            self.find_point(image.linear + slopes @ subproblem.C, gap)
        return is_due()

    def _remember(self, t: np.ndarray) -> bool:
        """Whether the point is new. In place of a factor's 0, which has no tangent, a small value counts."""
        lowest = np.min(np.where(self._found > 0, self._found, 1.0), axis=0, initial=1.0)
        t = np.where(
            self._subproblem.image.square | (t > 0), t, np.maximum(lowest / _TOWARD_ZERO, 1 / HORIZON)
        )
        is_new = not np.isclose(self._found, t, rtol=LP_FEASIBILITY, atol=0).all(axis=1).any()
        if is_new:
            self._found = np.vstack([self._found, t])
        return is_new

    def _grids(self, node: Node) -> list[Grid]:
        subproblem, best, lower, upper = self._subproblem, self._incumbent.x, node.lower, node.upper
        known = self._found if best is None else np.vstack([self._found, subproblem.coordinates(best)])
        anchor = inner_point(subproblem, node.point, lower, upper)
        moves = first_spread(subproblem, anchor, lower, upper) * _TANGENTS[:, None]
        around = np.where(subproblem.image.square, anchor + moves, anchor * np.exp(moves))
        inside = known[((known >= lower) & (known <= upper)).all(axis=1)][-_MOST_BREAKS:]
        return [
            Grid(
                np.unique([lower[j], *inside[:, j], upper[j]]),
                *self._lines(j, anchor[j], np.append(around[:, j], known[:, j]), lower[j], upper[j]),
            )
            for j in range(len(lower))
        ]

    def _lines(
        self, j: int, anchor: float, points: np.ndarray, lower: float, upper: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tangents at the points. On a lattice, the lines through neighbouring values lie higher."""
        origin, step = self._lattices.origin[j], self._lattices.step[j]
        left = np.clip(points, lower, upper)
        if step > 0:
            left = np.append(left, np.clip(anchor + step * np.arange(-_SECANTS, _SECANTS + 1), lower, upper))
            left = origin + step * np.round((left - origin) / step)
        left = np.unique(left if self._subproblem.image.square[j] else np.where(left > 0, left, left + step))
        left = left if self._subproblem.image.square[j] else left[left > 0]
        return left, left + step
