"""Local search by repeated linearisation: each step is one LP."""

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import HORIZON
from jaxmp.lp.highs import State
from jaxmp.lp.relaxation import Relaxed
from jaxmp.search.heuristics.newton import newton_points
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.subproblem import Subproblem

_PROGRESS = 0.01  # of the allowed gap: a smaller improvement is none
_MOST_STEPS = 25  # LPs in one descent; one that takes longer is left to the search
# Each failure in a row, up to a most, lets more chances pass. A step of a descent costs several sweeps.
_WAIT_PER_STEP, _MOST_FAILURES = 0.5, 60
_MOST_STEPS_BEHIND = 10  # at its present pace, for a descent that is still worse than the incumbent
_WIDEST_SPREAD = 8  # times the size of t, for an atom whose tangents have any reach
_SPREAD_PER_MOVE, _NARROWEST = 6, 1e-3  # the second as a share of the first step's spread
# Of the allowed gap: what a later Newton iterate may lose, for being more exactly feasible.
_SLACK, _SLACK_WITH_CONSTRAINTS = 1e-3, 0.05


class Polisher:
    """Improves the incumbent by descents from points in t, and by Newton's method where they end."""

    def __init__(self, subproblem: Subproblem, incumbent: Incumbent) -> None:
        self._subproblem, self._incumbent = subproblem, incumbent
        self.multipliers: np.ndarray | None = None  # (w, y) of the last step, a warm start for the ascent
        self._failures = self._skipped = 0
        self._steps = 1  # of the last descent
        self._local = np.inf  # the value of the best point that a descent has ended at
        self._settled: np.ndarray | None = None
        self._proposal: tuple[float, np.ndarray] | None = None  # an estimated value, and its point in t

    def propose(self, value: float, t: np.ndarray) -> None:
        """Put a point in t forward for the end of the round. The one with the least value is kept."""
        if self._proposal is None or value < self._proposal[0]:
            self._proposal = value, t

    def has_proposal(self) -> bool:
        return self._proposal is not None

    def follow_up(self) -> None:
        """Descend from the round's proposal, if there was one."""
        if self._proposal is not None:
            self.descend(self._proposal[1])
            self._proposal = None

    def is_due(self, sweeps: int = 1) -> bool:
        """Whether to try a point that is only estimated to be good. Costly failures make that rarer.

        The point has cost as much as that many `sweeps` with chords.
        """
        self._skipped += sweeps
        return self._skipped > min(self._failures, _MOST_FAILURES) * self._steps * _WAIT_PER_STEP

    def descend(self, t: np.ndarray) -> None:
        """Descend from the point t, which need not be feasible."""
        subproblem, incumbent = self._subproblem, self._incumbent
        before, last, previous, move = incumbent.value, np.inf, None, np.inf
        for steps in range(1, _MOST_STEPS + 1):
            self._steps = steps
            t = inner_point(subproblem, t, subproblem.lower, subproblem.upper)
            x = self._linearised_step(t, move)
            if x is None:
                break
            if previous is not None and not subproblem.curved and (x == previous).all():
                incumbent.note_multipliers(self.multipliers, last, len(self._subproblem.d))
                break
            previous, (x, value) = x, self.settle(x)
            incumbent.note_multipliers(self.multipliers, value, len(self._subproblem.d))
            if not value < last - _PROGRESS * incumbent.allowance:
                break
            if value == -np.inf or abs(value - self._local) <= _PROGRESS * incumbent.allowance:
                break  # back at the known optimum
            if value - incumbent.value > _MOST_STEPS_BEHIND * (last - value):
                break  # too slow to catch up
            reached = subproblem.coordinates(x)
            t, last, move = reached, value, np.abs(subproblem.form.atom.distance(t, reached))
            if np.abs(t).max(initial=0) > HORIZON:
                break
        self._local = incumbent.value
        self._record(incumbent.value < before - incumbent.allowance)

    def follow_lp(self, relaxed: Relaxed, bound: float) -> None:
        """Offer an LP's point. Pull it onto the nonlinear rows, or descend from it, if that may pay."""
        subproblem, incumbent = self._subproblem, self._incumbent
        before, is_convex = incumbent.value, not subproblem.concave.any()
        value = incumbent.offer(relaxed.x)
        if is_convex:  # the duals of chords say little about the optimum
            incumbent.note_multipliers(relaxed.multipliers, value, len(self._subproblem.d))
        if bound < incumbent.cutoff and subproblem.curved:
            if is_convex:
                self.settle(relaxed.x)
            elif value == np.inf and self.is_due():
                self.settle(relaxed.x)
                self._record(incumbent.value < before - incumbent.allowance)
        has_improved = incumbent.value < before - _PROGRESS * incumbent.allowance
        if has_improved and incumbent.x is not None and not is_convex:
            self.propose(incumbent.value, subproblem.coordinates(incumbent.x))

    def _record(self, success: bool) -> None:
        self._failures, self._skipped = 0 if success else self._failures + 1, 0

    def settle(self, x: np.ndarray, final: bool = False) -> tuple[np.ndarray, float]:
        """Offer x and its Newton iterates. Returns the best of them, and its value or ∞."""
        subproblem, incumbent = self._subproblem, self._incumbent
        before, value = incumbent.x, incumbent.offer(x)
        if subproblem.curved:
            x = subproblem.rounded(x)
            slack = (_SLACK_WITH_CONSTRAINTS if subproblem.constrained else _SLACK) * incumbent.allowance
            for iterate in newton_points(subproblem, x):
                found = incumbent.offer(iterate, slack if final or incumbent.x is not before else 0.0)
                if found < value + slack or value == np.inf:
                    x, value = iterate, found
        if incumbent.x is not before:
            self._settled = incumbent.x
        return x, value

    def finish(self) -> None:
        """Make x as accurate as its value: a point within tol of the optimum can be far from it."""
        x = self._incumbent.x
        if x is not None and (x is not self._settled or self._subproblem.constrained):
            self.settle(x, final=True)

    def _linearised_step(self, t: np.ndarray, move: Array) -> np.ndarray | None:
        """The tangents draw together as the last `move` in t shrinks, or the descent would stop short."""
        subproblem, form = self._subproblem, self._subproblem.form
        if subproblem.curved:
            spread = first_spread(subproblem, t, subproblem.lower, subproblem.upper)
            spread = np.clip(
                _SPREAD_PER_MOVE * np.nan_to_num(move, nan=np.inf).max(), _NARROWEST * spread, spread
            )
            relaxed = subproblem.relaxation.solve(subproblem.lower, subproblem.upper, t, spread, local=True)
            if relaxed.state is not State.SOLVED:
                return None
            self.multipliers = relaxed.multipliers
            return relaxed.x
        slopes = form.on_z[0] * form.atom.slope(t)
        x, _, duals = subproblem.region.minimize(form.cost + slopes @ subproblem.C, prove=False)
        if x is not None:
            self.multipliers = np.concatenate([slopes, duals])
        return x


def first_guess(subproblem: Subproblem, x: np.ndarray | None) -> np.ndarray:
    """The coordinates of x, or for None those of a point within a unit of the origin."""
    if x is None:
        region = subproblem.region
        x = np.clip(0, region.lower, region.upper)
        x = (np.maximum(region.lower, x - 1) + np.minimum(region.upper, x + 1)) / 2
    return subproblem.C @ x + subproblem.d


def inner_point(
    subproblem: Subproblem, t: np.ndarray | None, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """t moved into the rectangle and off zero, where a logarithm has no tangent; its middle for None."""
    atom = subproblem.form.atom
    if t is None:
        return atom.split(lower, upper)
    usable = atom.is_defined(t := np.clip(t, lower, upper))
    return t if usable.all() else np.where(usable, t, atom.split(lower, upper))


def first_spread(subproblem: Subproblem, t: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """How far from t to lay tangents when nothing is known about the distance to the optimum."""
    atom = subproblem.form.atom
    widest = np.where(np.isinf(atom.reach), _WIDEST_SPREAD * (1 + np.abs(t)), atom.reach)
    return np.fmin(atom.distance(lower, upper), widest) / 2
