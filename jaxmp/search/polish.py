"""Local search by repeated linearisation: each step is one LP."""

from functools import cached_property

import numpy as np

from jaxmp.formulation.form import Form
from jaxmp.kernels.branching import midpoints
from jaxmp.kernels.terms import phi_slope
from jaxmp.lp.highs import State
from jaxmp.lp.relaxation import Relaxation
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.newton import newton_points
from jaxmp.tolerances import HORIZON

_MOST_STEPS = 25


class Polisher:
    def __init__(self, form: Form, incumbent: Incumbent) -> None:
        self._form, self._incumbent = form, incumbent
        self.multipliers: np.ndarray | None = None  # (w, y) of the last step, a warm start for the ascent
        self._failures = self._skipped = 0
        self._local = np.inf  # the value of the best point that a descent has ended at
        self._settled: np.ndarray | None = None

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self._form.image, self._form.region)

    def is_due(self) -> bool:
        """Whether to follow up a mere promise. Promises that keep failing are followed less often."""
        self._skipped += 1
        return self._skipped > min(self._failures // 2, 30)

    def descend(self, t: np.ndarray) -> None:
        """Descend from the image point t, which need not be feasible."""
        form, incumbent = self._form, self._incumbent
        before, last, previous = incumbent.value, np.inf, None
        for _ in range(_MOST_STEPS):
            x = self._linearised_step(inner_point(form, t, form.lower, form.upper))
            if x is None:
                break
            if previous is not None and not form.curved and (x == previous).all():
                break
            previous, (x, value) = x, self.settle(x)
            if not value < last - 0.01 * incumbent.allowance:
                break
            if value == -np.inf or abs(value - self._local) <= 0.01 * incumbent.allowance:
                break  # back at the known optimum
            if value - incumbent.value > 10 * (last - value):
                break  # too slow to catch up
            t, last = form.coordinates(x), value
            if np.abs(t).max(initial=0) > HORIZON:
                break
        self._local = incumbent.value
        self.record(incumbent.value < before - incumbent.allowance)

    def record(self, success: bool) -> None:
        self._failures, self._skipped = 0 if success else self._failures + 1, 0

    def settle(self, x: np.ndarray, final: bool = False) -> tuple[np.ndarray, float]:
        """Offer x and its Newton iterates. Returns the best of them, and its value or ∞."""
        form, incumbent = self._form, self._incumbent
        before, value = incumbent.x, incumbent.offer(x)
        if form.curved:
            x = form.region.clip(x)
            # A later iterate is more exactly feasible, so it may be worse by what infeasibility had gained.
            slack = (0.05 if form.constrained else 1e-3) * incumbent.allowance
            for iterate in newton_points(form, x):
                found = incumbent.offer(iterate, slack if final or incumbent.x is not before else 0.0)
                if found < value + slack or value == np.inf:
                    x, value = iterate, found
        if incumbent.x is not before:
            self._settled = incumbent.x
        return x, value

    def finish(self) -> None:
        """Make x as accurate as its value: a point within tol of the optimum can be far from it."""
        x = self._incumbent.x
        if x is not None and (x is not self._settled or self._form.constrained):
            self.settle(x, final=True)

    def _linearised_step(self, t: np.ndarray) -> np.ndarray | None:
        form, image = self._form, self._form.image
        if form.curved:
            spread = first_spread(form, t, form.lower, form.upper)
            relaxed = self.relaxation.solve(form.lower, form.upper, t, spread, local=True)
            if relaxed.state is not State.SOLVED:
                return None
            self.multipliers = relaxed.multipliers
            return relaxed.x
        slopes = image.weights[0] * phi_slope(image.square, t)
        x, _, duals = form.region.minimize(image.linear + slopes @ form.C, prove=False)
        if x is not None:
            self.multipliers = np.concatenate([slopes, duals])
        return x


def first_guess(form: Form, x: np.ndarray | None) -> np.ndarray:
    """The coordinates of x, or for None those of a point within a unit of the origin."""
    if x is None:
        region = form.region
        x = np.clip(0, region.lower, region.upper)
        x = (np.maximum(region.lower, x - 1) + np.minimum(region.upper, x + 1)) / 2
    return form.C @ x + form.d


def inner_point(form: Form, t: np.ndarray | None, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """t moved into the rectangle and off zero, where a logarithm has no tangent; its middle for None."""
    square = form.image.square
    if t is None:
        return midpoints(square, lower, upper)
    t = np.clip(t, lower, upper)
    usable = np.isfinite(t) & (square | (t > 0))
    return t if usable.all() else np.where(usable, t, midpoints(square, lower, upper))


def first_spread(form: Form, t: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """How far from t to lay tangents when nothing is known about the distance to the optimum."""
    square = form.image.square
    reach = np.where(
        square, np.minimum(upper - lower, 8 * (1 + np.abs(t))), np.fmin(np.log(upper / lower), 6)
    )
    return reach / 2
