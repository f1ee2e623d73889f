"""Bounding rectangles by LPs: chords under the concave terms, and moving tangents under the convex ones."""

import numpy as np

from jaxmp.base.tolerances import ACCEPTED, HORIZON, LP_FEASIBILITY
from jaxmp.form.bound import far_beyond, with_cleaned
from jaxmp.form.form import concavity, phi, times
from jaxmp.form.reduction import tighten
from jaxmp.form.relaxation import chord_error
from jaxmp.lp.highs import ATTEMPTS, State
from jaxmp.lp.relaxation import Relaxed
from jaxmp.search.bounders.milp.bounder import MilpBounds
from jaxmp.search.branching import choose_split
from jaxmp.search.frontier import Node, Split
from jaxmp.search.heuristics.interior import interior_solution
from jaxmp.search.heuristics.polish import (
    PROGRESS,
    WIDEST_LOG_SPREAD,
    Polisher,
    first_guess,
    first_spread,
    inner_point,
)
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.root import bound_variables, root_rectangle
from jaxmp.search.subproblem import Subproblem

_MOST_REFINEMENTS = 60  # LPs that move the tangents within one rectangle
_MOST_FAILURES = 4  # generations without a usable LP, before splitting them is given up

# Tangents are moved until their error is under a share of what the chords hide, or of the allowed gap.
# Where integers keep a rectangle open, it is a share of that wider gap.
_TANGENT_SHARE_OF_CHORDS, _TANGENT_SHARE_OF_GAP = 0.3, 0.02
_STEEPER = 30  # widens the spread of a square's tangents, while they leave the LP unbounded
_LONGEST_MOVE = 400  # a factor by which a logarithm's anchor may move at once; it must stay clear of 0
_SPREAD_PER_MOVE, _FASTEST_NARROWING = 6, 9  # the next spread covers another such move, and shrinks gradually

# Duals may prove less than HiGHS reports by a share of the allowed gap, or of the distance to the cut-off.
_SHORTFALL_OF_GAP, _SHORTFALL_OF_DISTANCE = 0.05, 0.1
_END_ZONE = 0.15  # of an edge: a split nearer to its end would leave one half nearly as long
_NEGLIGIBLE = 1e-3  # of the allowed gap or violation: chords that hide no more are not worth splitting
_LEAST_POSITION = 1e-3 / HORIZON  # an edge that starts at 0 is not split below this
_CEILING_MARGIN = 1e-3  # relative, and far above any rounding
_VIOLATION_SHARE = 0.25  # of `ACCEPTED`: what tangents may hide of a violation. LPs resolve no less


class LpBounds:
    """Finds the root rectangle, and bounds nodes by HiGHS's duals. Points go to the incumbent.

    `image` is the subproblem's, with any bounds on x that the root rectangle implies.
    """

    def __init__(self, subproblem: Subproblem, incumbent: Incumbent, polisher: Polisher) -> None:
        self._subproblem, self._incumbent, self._polisher = subproblem, incumbent, polisher
        self.image = subproblem.image
        self._milps = None if subproblem.steps is None else MilpBounds(subproblem, incumbent, polisher)
        self._anchored = np.nan  # the value of the incumbent that the tangents last touched

    def root(self, *, ends_by_lps: bool) -> Node:
        """Find a first incumbent, and then the rectangle around the points that are better.

        Without `ends_by_lps`, only ends that would be infinite or very far cost an LP.
        """
        subproblem, incumbent, polisher = self._subproblem, self._incumbent, self._polisher
        is_convex = not subproblem.concave.any()
        if not is_convex:
            polisher.descend(first_guess(subproblem, incumbent.x))
        elif (found := interior_solution(subproblem)) is not None:
            incumbent.note_multipliers(found[1], polisher.settle(found[0])[1])
            polisher.multipliers = found[1]
        if incumbent.x is None:
            incumbent.offer(subproblem.region.point())
        if self._milps is not None and incumbent.x is None and not subproblem.region.is_boxed():
            self._milps.find_point(0 * self.image.linear)  # its cut-off can make the rectangle finite

        # The cut-off pulls in a logarithm's upper end by itself.
        wanted = np.array([subproblem.concave, subproblem.concave & subproblem.image.square])
        wanted &= ends_by_lps and len(subproblem.region.row_lower) > 0
        bound, lower, upper = root_rectangle(subproblem, incumbent.cutoff, wanted)
        incumbent.cutoff = min(incumbent.cutoff, _ceiling(subproblem, lower, upper))
        self.image = bound_variables(subproblem, lower, upper, use_lps=False)
        point = None if incumbent.x is None else subproblem.coordinates(incumbent.x)
        node = Node(lower, upper, float(bound), point)
        if self._milps is not None:
            self._milps.narrow(node)
        if is_convex and polisher.multipliers is not None:
            self._certify(node, polisher.multipliers, np.eye(len(self.image.constants))[0], incumbent.x)
        return node

    def relax(self, node: Node) -> None:
        """Solve the LP, moving the tangents to its point until they are no longer what limits the bound."""
        subproblem, square = self._subproblem, self.image.square
        anchor = inner_point(subproblem, node.point, node.lower, node.upper)
        spread = first_spread(subproblem, anchor, node.lower, node.upper)
        mu, attempt = None, 0
        for _ in range(_MOST_REFINEMENTS):
            relaxed = self._polisher.relaxation.solve(node.lower, node.upper, anchor, spread, attempt=attempt)
            if relaxed.state is State.UNBOUNDED and 0 < spread[square].max(initial=0) < HORIZON:
                spread = np.where(square, _STEEPER * spread, spread)
                continue
            lower, upper = node.lower, node.upper
            if relaxed.state in (State.SOLVED, State.INFEASIBLE):
                self._certify(node, relaxed.multipliers, relaxed.mu, relaxed.x)
            if relaxed.state is State.SOLVED:
                mu, node.point = np.maximum(relaxed.mu, 0), subproblem.coordinates(relaxed.x)
                self._offer(relaxed, node)
            if node.bound >= self._incumbent.cutoff:
                return
            if relaxed.state is State.SOLVED and self._tangents_are_loose(relaxed, node, lower, upper):
                anchor, spread = self._moved_tangents(node, anchor, spread)
            elif attempt == ATTEMPTS - 1 or self._agrees(relaxed, node):
                break
            else:
                attempt += 1
            anchor = inner_point(subproblem, anchor, node.lower, node.upper)
        node.failures = 0 if self._agrees(relaxed, node) else node.failures + 1
        self._choose_split(node, mu)
        if self._milps is not None:
            self._milps.relax(node, self.image, relaxed)

    def _certify(self, node: Node, multipliers: np.ndarray, mu: np.ndarray, x: np.ndarray | None) -> None:
        image = self.image if x is None else self.image._replace(far=far_beyond(x))
        sets = multipliers[None] if self.image.magnitudes is None else with_cleaned(multipliers)
        mu = np.broadcast_to(mu, (len(sets), len(mu)))
        node.narrow(*tighten(image, node.lower, node.upper, sets, mu, self._incumbent.cutoff))

    def _offer(self, relaxed: Relaxed, node: Node) -> None:
        """Offer the LP's point; pull it onto the product constraints if that may pay."""
        subproblem, incumbent, polisher = self._subproblem, self._incumbent, self._polisher
        before, is_convex = incumbent.value, not subproblem.concave.any()
        value = incumbent.offer(x := relaxed.x)
        if is_convex:  # the duals of chords say little about the optimum
            incumbent.note_multipliers(relaxed.multipliers, value)
        if node.bound < incumbent.cutoff and subproblem.curved:
            if is_convex:
                polisher.settle(x)
            elif value == np.inf and polisher.is_due():
                polisher.settle(x)
                polisher.record(incumbent.value < before - incumbent.allowance)
        has_improved = incumbent.value < before - PROGRESS * incumbent.allowance
        if has_improved and incumbent.x is not None and not is_convex:
            polisher.propose(incumbent.value, subproblem.coordinates(incumbent.x))

    def _tangents_are_loose(self, relaxed: Relaxed, node: Node, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Whether the tangents' error at the LP's point matters, beside the chords' on (lower, upper)."""
        subproblem, image, incumbent = self._subproblem, self.image, self._incumbent
        if not subproblem.curved:
            return False
        t = np.clip(node.point, lower, upper)
        errors = times(concavity(image.square, image.weights), chord_error(image.square, lower, upper, t))
        hidden = np.nan_to_num(errors, nan=np.inf, posinf=np.inf).sum(axis=1)
        values = subproblem.values(relaxed.x, t) - hidden  # with chords, but with the true convex terms
        if (values[1:] > np.maximum(_VIOLATION_SHARE * ACCEPTED, hidden[1:])).any():
            return True
        if relaxed.value == -np.inf:
            return False
        error = values[0] - relaxed.value + times(relaxed.mu[1:], np.fmax(values[1:], 0)).sum()
        is_decisive = relaxed.value + error >= incumbent.cutoff  # exact tangents might close the node
        by_chords = 0.0 if is_decisive else hidden[0] + times(relaxed.mu[1:], hidden[1:]).sum()
        is_for_integers = self._milps is not None and not is_decisive and incumbent.x is not None
        gap = max(incumbent.allowance, incumbent.cutoff - relaxed.value if is_for_integers else 0.0)
        return not error <= max(_TANGENT_SHARE_OF_CHORDS * by_chords, _TANGENT_SHARE_OF_GAP * gap)

    def _moved_tangents(self, node: Node, anchor: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, ...]:
        """The next anchor and spread: at the LP's point, or in a convex problem at a new incumbent."""
        subproblem, incumbent, square = self._subproblem, self._incumbent, self.image.square
        t = node.point
        if incumbent.x is not None and not subproblem.concave.any() and incumbent.value != self._anchored:
            best = subproblem.coordinates(incumbent.x)
            if not np.allclose(best, anchor, rtol=LP_FEASIBILITY, atol=0):
                t, self._anchored = best, incumbent.value
        t = np.where(square, t, np.clip(t, anchor / _LONGEST_MOVE, anchor * _LONGEST_MOVE))
        move = np.abs(np.where(square, t - anchor, np.log(t / anchor)))
        spread = np.fmax(spread / _FASTEST_NARROWING, _SPREAD_PER_MOVE * move)
        return t, np.where(square, spread, np.minimum(spread, WIDEST_LOG_SPREAD))

    def _agrees(self, relaxed: Relaxed, node: Node) -> bool:
        """Whether the duals prove about what HiGHS reports, as far as it matters."""
        if relaxed.state is not State.SOLVED:
            is_open = np.isinf(node.upper - node.lower)[self._subproblem.concave].any()
            return relaxed.state is State.UNBOUNDED and is_open
        distance = self._incumbent.cutoff - relaxed.value
        shortfall = max(_SHORTFALL_OF_GAP * self._incumbent.allowance, _SHORTFALL_OF_DISTANCE * distance)
        return bool(node.bound >= relaxed.value - shortfall)

    def _choose_split(self, node: Node, mu: np.ndarray | None) -> None:
        """Set the node's split, and mark it as stuck if splitting cannot help."""
        subproblem, incumbent, lower, upper = self._subproblem, self._incumbent, node.lower, node.upper
        if not subproblem.concave.any() or node.failures > _MOST_FAILURES:
            node.stuck = True
            return
        mu = np.ones(len(self.image.constants)) if mu is None else mu
        t, gap = inner_point(subproblem, node.point, lower, upper), incumbent.cutoff - node.bound
        j, position, error, violation_error = choose_split(self.image, lower, upper, t, mu, gap)
        if incumbent.x is not None:
            # Chords are exact at the ends, so a split through the optimum closes its neighbours soonest.
            best = subproblem.coordinates(incumbent.x)[j]
            if _END_ZONE < (best - lower[j]) / (upper[j] - lower[j]) < 1 - _END_ZONE:
                position = best
        node.split = Split(int(j), float(position))
        is_exact = error <= _NEGLIGIBLE * incumbent.allowance
        is_exact &= violation_error <= _NEGLIGIBLE * incumbent.accepted
        is_too_far = np.isinf(upper[j] - lower[j]) and abs(position) > HORIZON
        is_too_near_0 = not self.image.square[j] and lower[j] == 0 and position < _LEAST_POSITION
        node.stuck = bool(is_exact or is_too_far or is_too_near_0 or not lower[j] < position < upper[j])


def _ceiling(subproblem: Subproblem, lower: np.ndarray, upper: np.ndarray) -> float:
    """More than the objective can be in the rectangle: a bound above it proves a part infeasible."""
    if not subproblem.constrained:
        return np.inf
    image = subproblem.image
    ends = np.array([lower, upper, np.clip(0, lower, upper)])
    terms = times(image.weights[0], phi(image.square, ends)).max(axis=0)
    linear = subproblem.region.intervals(image.linear[None], image.constants[:1])[1][0]
    ceiling = linear + terms.sum() + _CEILING_MARGIN * (abs(linear) + np.abs(terms).sum()) + _CEILING_MARGIN
    return float(ceiling) if np.isfinite(ceiling) else np.inf
