"""Bounding nodes by MILPs, where it is the integers that keep them open.

Each MILP is exact at the points that the earlier ones have found. So it finds a new one, or closes the node.
"""

import dataclasses

import numpy as np

from jaxmp.base.flow import times
from jaxmp.base.tolerances import ACCEPTED, HORIZON, LP_FEASIBILITY
from jaxmp.form.form import Ends
from jaxmp.form.reduction import Reduced, tighten_x
from jaxmp.lp.highs import State
from jaxmp.lp.relaxation import Relaxed
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.bounders.milp.relaxation import Grid, IntegerRelaxation
from jaxmp.search.heuristics.integers import offer_integer_point
from jaxmp.search.heuristics.polish import first_spread, inner_point
from jaxmp.search.node import Next, Node, Report
from jaxmp.search.subproblem import Subproblem

_WIDEST_CHORDS = 10  # times the gap: the most that a rectangle's chords may hide for a MILP to pay
_TANGENTS = np.concatenate([-(0.6 ** np.arange(12)), [0], 0.6 ** np.arange(12)])  # as shares of the spread


def is_for_milp(gap: float, hidden: float, most_hidden: float) -> bool:
    """Whether the chords' error at the relaxed point leaves the gap unexplained, on edges that are short."""
    return not (gap < hidden or _WIDEST_CHORDS * gap < most_hidden)


@dataclasses.dataclass
class Visited:
    points: np.ndarray  # the coordinates of the MILPs' points
    rounded_value: float = np.inf  # of the last fractional point near which an integer one was sought


@dataclasses.dataclass(frozen=True)
class Milp(Bounder[Visited]):
    """It follows `Lp`. Its bound is HiGHS's own, less a margin, so it has no evidence."""

    name = "milp"
    uses_highs = True
    rough_gaps: float = 1e4  # times the allowed gap: enough for a MILP that only looks for a good point
    most_breaks: int = 4  # inside a concave edge; each costs a binary variable
    secants: int = 8  # on a lattice, a convex term is exact at this many values to each side of the LP's

    def suits(self, subproblem: Subproblem) -> bool:
        return subproblem.steps is not None

    def start(self, search: Search, root: Node) -> Visited:
        return Visited(np.zeros((0, len(search.subproblem.d))))

    def bound_one(self, search: Search, state: Visited, node: Node) -> Report:
        """Round the node's ends and the LP's point. A MILP follows if no split can help, or if it is due."""
        subproblem, incumbent, lp = search.subproblem, search.incumbent, node.last.evidence
        rectangle = subproblem.lattices.rounded(node.rectangle, search.cutoff)
        report = Report(rectangle.bound, node.with_rectangle(rectangle), split=node.last.split)
        if incumbent.x is None and lp.state is State.SOLVED:
            incumbent.offer(subproblem.rounded_safely(lp.x))
        if rectangle.bound >= search.cutoff or (
            report.split and not self._is_due(search, state, rectangle, lp)
        ):
            return report
        form, t, allowance = subproblem.form.within(node.box.x), Ends(*rectangle[1:]), incumbent.allowance
        if lp.state is State.SOLVED:
            allowance = incumbent.allowance_near(lp.value, lp.x)
            form = form.within(tighten_x(form, t, lp.multipliers, lp.mu, search.cutoff))
        relaxation = IntegerRelaxation(form, subproblem.steps, *t, self._grids(search, state, node.point, t))
        cutoff = search.cutoff
        x, bound = relaxation.minimize(cutoff, allowance, search.budget)
        report = report._replace(bound=max(bound, rectangle.bound))
        if search.budget.is_spent():
            if x is not None:
                incumbent.offer(x)
            return report._replace(next=Next.REPEAT)
        if x is None:
            return report
        is_new = _follow_up(search, state, x) and relaxation.has_objective
        values = subproblem.values(x, subproblem.coordinates(subproblem.rounded(x)))
        if values[0] < search.cutoff and (values[1:] <= ACCEPTED).all():
            return report._replace(
                split=None
            )  # the point owes its value to HiGHS's tolerance, which no split changes
        # A split, where there is one, gains more than another MILP.
        is_repeated = report.split is None and (is_new or search.cutoff < cutoff)
        return report._replace(next=Next.REPEAT if is_repeated else Next.SPLIT)

    def _is_due(self, search: Search, state: Visited, rectangle: Reduced, lp: Relaxed) -> bool:
        """Whether a MILP is needed even after looking for a better incumbent near the LP's point."""
        subproblem, incumbent, form = search.subproblem, search.incumbent, search.subproblem.form
        if lp.state is not State.SOLVED:
            return False
        t, mu, (bound, lower, upper) = subproblem.coordinates(lp.x), np.maximum(lp.mu, 0), rectangle
        value = times(mu, subproblem.values(lp.x, t)).sum()
        hidden = value - bound, form.hidden(mu, form.atom.largest_error(lower, upper))
        if is_for_milp(search.cutoff - bound, *hidden):
            search.polisher.descend(t)  # on a network, for one, every vertex is whole
        is_promising = state.rounded_value == np.inf or (value + incumbent.value) / 2 < state.rounded_value
        if is_promising and not subproblem.curved and is_for_milp(search.cutoff - bound, *hidden):
            state.rounded_value, cost = value, form.cost + form.slopes(form.atom.slope(t))[0] @ subproblem.C
            gap = min(incumbent.value - value, self.rough_gaps * incumbent.allowance)
            offer_integer_point(subproblem, incumbent, cost, gap)
        return is_for_milp(search.cutoff - bound, *hidden)

    def _grids(self, search: Search, state: Visited, point: np.ndarray, t: Ends) -> list[Grid]:
        subproblem, best, (lower, upper) = search.subproblem, search.incumbent.x, t
        known = state.points if best is None else np.vstack([state.points, subproblem.coordinates(best)])
        anchor = inner_point(subproblem, point, lower, upper)
        around = subproblem.form.atom.moved(anchor, first_spread(subproblem, anchor, *t) * _TANGENTS[:, None])
        inside = known[((known >= lower) & (known <= upper)).all(axis=1)][-self.most_breaks :]
        return [
            Grid(
                np.unique([lower[j], *inside[:, j], upper[j]]),
                *self._lines(
                    subproblem, j, anchor[j], np.append(around[:, j], known[:, j]), lower[j], upper[j]
                ),
            )
            for j in range(len(lower))
        ]

    def _lines(
        self, subproblem: Subproblem, j: int, anchor: float, points: np.ndarray, lower: float, upper: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tangents at the points. On a lattice, the lines through neighbouring values lie higher."""
        origin = subproblem.lattices.origin[j]
        step = subproblem.lattices.step[j]
        atom = subproblem.form.atom[j]
        left = np.clip(points, lower, upper)
        if step > 0:
            near = anchor + step * np.arange(-self.secants, self.secants + 1)
            left = origin + step * np.round((np.append(left, np.clip(near, lower, upper)) - origin) / step)
        left = np.unique(np.where(atom.is_defined(left), left, left + step))
        left = left[atom.is_defined(left)]
        return left, left + step


def _follow_up(search: Search, state: Visited, x: np.ndarray) -> bool:
    """Polish a MILP's point, and remember where the next must be exact. Returns whether the point is new."""
    subproblem = search.subproblem
    is_new = _remember(subproblem, state, subproblem.rounded(x))
    if not np.array_equal(x, settled := search.polisher.settle(x)[0]):
        _remember(subproblem, state, settled)
    return is_new


def _remember(subproblem: Subproblem, state: Visited, x: np.ndarray) -> bool:
    """In place of a factor's 0, which has no tangent, a value under the lowest so far counts."""
    atom, t = subproblem.form.atom, subproblem.coordinates(x)
    lowest = np.min(np.where(state.points > 0, state.points, 1.0), axis=0, initial=1.0)
    t = np.where(atom.is_defined(t), t, np.maximum(atom.moved(lowest, -atom.reach), 1 / HORIZON))
    is_new = not np.isclose(state.points, t, rtol=LP_FEASIBILITY, atol=0).all(axis=1).any()
    if is_new:
        state.points = np.vstack([state.points, t])
    return is_new
