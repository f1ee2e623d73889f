"""Bounding by LPs: chords under the concave terms, and moving tangents under the convex ones.

This is the bounder that suits every form. The bound is the Lagrangian of HiGHS's duals, never its value.
"""

import dataclasses

import numpy as np

from jaxmp.base.flow import times
from jaxmp.base.tolerances import ACCEPTED, HORIZON, LP_FEASIBILITY
from jaxmp.form.form import Form
from jaxmp.form.reduction import Reduced, tighten_by_duals
from jaxmp.lp.highs import ATTEMPTS, State
from jaxmp.lp.relaxation import Relaxed
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.branching import useful_split
from jaxmp.search.heuristics.polish import first_spread, inner_point
from jaxmp.search.node import Node, Report


@dataclasses.dataclass
class Touched:
    value: float = np.nan  # of the incumbent that tangents were last laid at


@dataclasses.dataclass(frozen=True)
class Lp(Bounder[Touched]):
    """Its evidence is the last `Relaxed`. It remembers for how many generations no LP has been usable."""

    name = "lp"
    uses_highs = True
    most_refinements: int = 60  # LPs that move the tangents within one node
    most_failures: int = 4  # generations without a usable LP, before splitting them is given up
    # Tangents are moved until their error is under a share of what the chords hide, or of the allowed gap.
    # Where integers keep a node open, it is a share of that wider gap.
    share_of_chords: float = 0.3
    share_of_gap: float = 0.02
    share_of_violation: float = 0.25  # of `ACCEPTED`, for a nonlinear row. LPs resolve no less
    widening: float = 30  # of the tangents' spread, while they leave the LP unbounded
    spread_per_move: float = 6  # so that the next spread covers another such move
    fastest_narrowing: float = 9  # of the spread, at one move
    # Duals may prove less than HiGHS reports by a share of the allowed gap, or of the way to the cut-off.
    shortfall_of_gap: float = 0.05
    shortfall_of_distance: float = 0.1

    def start(self, search: Search, root: Node) -> Touched:
        return Touched()

    def bound_one(self, search: Search, state: Touched, node: Node) -> Report:
        rectangle, point, relaxed, mu = self._refined(search, state, node)
        report = Report(rectangle.bound, node.with_rectangle(rectangle), relaxed, point)
        if rectangle.bound >= search.cutoff:
            return report
        failures = 0 if self._agrees(search, relaxed, rectangle) else self.recall(node, 0)[0] + 1
        split = None if failures > self.most_failures else useful_split(search, rectangle, point, mu)
        return report._replace(memory=(failures,), split=split)

    def _refined(
        self, search: Search, state: Touched, node: Node
    ) -> tuple[Reduced, np.ndarray, Relaxed, np.ndarray]:
        """Solve the LP, moving the tangents to its point until they are no longer what limits the bound.

        Returns what is left of the rectangle, and the last point, answer and μ.
        """
        subproblem, rectangle, point = search.subproblem, node.rectangle, node.point
        form, mu, attempt = subproblem.form.within(node.box.x), np.ones(len(subproblem.constants)), 0
        anchor = inner_point(subproblem, point, *node.box.t)
        spread, may_widen = first_spread(subproblem, anchor, *node.box.t), np.isinf(form.atom.reach)
        for _ in range(self.most_refinements):
            _, lower, upper = rectangle
            relaxed = subproblem.relaxation.solve(lower, upper, anchor, spread, attempt=attempt)
            if relaxed.state is State.UNBOUNDED and 0 < np.max(spread * may_widen, initial=0) < HORIZON:
                spread = np.where(may_widen, self.widening * spread, spread)
                continue
            if relaxed.state in (State.SOLVED, State.INFEASIBLE):
                rectangle = self.tightened(search, form, rectangle, relaxed)
            if relaxed.state is State.SOLVED:
                mu, point = np.maximum(relaxed.mu, 0), subproblem.coordinates(relaxed.x)
                search.polisher.follow_lp(relaxed, rectangle.bound)
            if rectangle.bound >= search.cutoff:
                break
            if relaxed.state is State.SOLVED and self._tangents_are_loose(
                search, relaxed, point, lower, upper
            ):
                anchor, spread = self._moved_tangents(search, state, point, anchor, spread)
            elif attempt == ATTEMPTS - 1 or self._agrees(search, relaxed, rectangle):
                break
            else:
                attempt += 1
            anchor = inner_point(subproblem, anchor, rectangle.lower, rectangle.upper)
        return rectangle, point, relaxed, mu

    def tightened(self, search: Search, form: Form, rectangle: Reduced, relaxed: Relaxed) -> Reduced:
        return tighten_by_duals(form, rectangle, relaxed.multipliers, relaxed.mu, relaxed.x, search.cutoff)

    def _tangents_are_loose(
        self, search: Search, relaxed: Relaxed, point: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> bool:
        """Whether the tangents' error at the LP's point matters, beside the chords' on (lower, upper)."""
        subproblem, incumbent, form = search.subproblem, search.incumbent, search.subproblem.form
        if not subproblem.curved:
            return False
        t = np.clip(point, lower, upper)
        errors = times(form.concavity, form.atom.error(lower, upper, t))
        hidden = np.nan_to_num(errors, nan=np.inf, posinf=np.inf).sum(axis=1)
        values = subproblem.values(relaxed.x, t) - hidden  # with chords, but with the true convex terms
        if (values[1:] > np.maximum(self.share_of_violation * ACCEPTED, hidden[1:])).any():
            return True
        if relaxed.value == -np.inf:
            return False
        error = values[0] - relaxed.value + times(relaxed.mu[1:], np.fmax(values[1:], 0)).sum()
        is_decisive = relaxed.value + error >= incumbent.cutoff  # exact tangents might close the node
        by_chords = 0.0 if is_decisive else hidden[0] + times(relaxed.mu[1:], hidden[1:]).sum()
        is_for_integers = subproblem.steps is not None and not is_decisive and incumbent.x is not None
        gap = max(incumbent.allowance, incumbent.cutoff - relaxed.value if is_for_integers else 0.0)
        return not error <= max(self.share_of_chords * by_chords, self.share_of_gap * gap)

    def _moved_tangents(
        self, search: Search, state: Touched, t: np.ndarray, anchor: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next anchor and spread: at the LP's point t, or in a convex problem at a new incumbent."""
        subproblem, incumbent, atom = search.subproblem, search.incumbent, search.subproblem.form.atom
        if incumbent.x is not None and not subproblem.concave.any() and incumbent.value != state.value:
            best = subproblem.coordinates(incumbent.x)
            if not np.allclose(best, anchor, rtol=LP_FEASIBILITY, atol=0):
                t, state.value = best, incumbent.value
        t = np.clip(t, atom.moved(anchor, -atom.reach), atom.moved(anchor, atom.reach))
        spread = np.fmax(
            spread / self.fastest_narrowing, self.spread_per_move * np.abs(atom.distance(anchor, t))
        )
        return t, np.minimum(spread, atom.reach)

    def _agrees(self, search: Search, relaxed: Relaxed, rectangle: Reduced) -> bool:
        """Whether the duals prove about what HiGHS reports, as far as it matters."""
        if relaxed.state is not State.SOLVED:
            is_open = np.isinf(rectangle.upper - rectangle.lower)[search.subproblem.concave].any()
            return relaxed.state is State.UNBOUNDED and is_open
        of_distance = self.shortfall_of_distance * (search.cutoff - relaxed.value)
        return rectangle.bound >= relaxed.value - max(
            self.shortfall_of_gap * search.incumbent.allowance, of_distance
        )
