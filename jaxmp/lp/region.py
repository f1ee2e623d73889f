"""A polyhedron, and verified linear optimisation over it."""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, Index
from jaxmp.base.budget import Budget, Stop
from jaxmp.base.lazy import cached_property
from jaxmp.base.polyhedron import Polyhedron, affine_range, rounding_of
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import ACCEPTED, FAR, LP_FEASIBILITY, NOISE, ROUNDING
from jaxmp.form.bound import dual_bound, far_beyond, signed, with_cleaned
from jaxmp.lp.highs import ATTEMPTS, LinearProgram, State

# Relative and absolute, for an LP's point. They are wide because clipping it to the bounds moves the rows.
_ROW_TOLERANCES = 5 * ACCEPTED, 5 * LP_FEASIBILITY
_SURROGATE_MULTIPLES = 0.7 ** np.arange(12)  # of another cost's duals; the best is unknown, so many are tried


class Empty(Exception):
    """The region is proven to have no point. Where its rows show that, `ray` has their multipliers."""

    def __init__(self, ray: np.ndarray | None = None) -> None:
        self.ray = ray


class Extreme(NamedTuple):
    """The least value of a linear function. Where it has none, `x` is None and `bound` is −∞."""

    x: np.ndarray | None
    bound: float  # proven from the duals
    duals: np.ndarray


class Region:
    """row_lower ≤ A x ≤ row_upper and lower ≤ x ≤ upper. Its HiGHS model is built on first use."""

    def __init__(
        self, A: Array, row_lower: Array, row_upper: Array, lower: Array, upper: Array, budget: Budget
    ) -> None:
        self.A, self.row_lower, self.row_upper = A, row_lower, row_upper
        self.lower, self.upper, self.budget = lower, upper, budget
        self.magnitudes = abs(A)

    @property
    def polyhedron(self) -> Polyhedron:
        return Polyhedron(self.A, self.row_lower, self.row_upper, self.lower, self.upper)

    def is_boxed(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    def with_rows(self, rows: Array, lower: Array, upper: Array) -> "Region":
        scale = 1 / matrices.power_of_two(matrices.row_maxima(rows))
        return Region(
            matrices.vstack([self.A, matrices.scaled(rows, scale)]),
            np.concatenate([self.row_lower, lower * scale]),
            np.concatenate([self.row_upper, upper * scale]),
            self.lower,
            self.upper,
            self.budget,
        )

    def with_bounds(self, lower: np.ndarray, upper: np.ndarray) -> "Region":
        return Region(self.A, self.row_lower, self.row_upper, lower, upper, self.budget)

    def with_columns(self, lower: np.ndarray, upper: np.ndarray) -> "Region":
        """The same region with more variables, which appear in no row."""
        A = matrices.hstack([self.A, np.zeros((self.A.shape[0], len(lower)))])
        ends = np.concatenate([self.lower, lower]), np.concatenate([self.upper, upper])
        return Region(A, self.row_lower, self.row_upper, *ends, self.budget)

    def set_bounds(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Move the bounds on x and keep the basis. Only for a region that no subproblem shares."""
        self.lower, self.upper = lower, upper
        self._program.set_bounds(np.arange(len(lower)), lower, upper)

    def cone(self) -> "Region":
        """The directions in which the region is unbounded."""
        ends = self.row_lower, self.row_upper, self.lower, self.upper
        row_lower, row_upper, lower, upper = (np.where(np.isinf(end), end, 0.0) for end in ends)
        return Region(self.A, row_lower, row_upper, lower, upper, self.budget)

    def homogenised(self, most: float = np.inf) -> "Region":
        """The (y, τ) with y/τ in the region and 0 < τ ≤ `most`, and at τ = 0 the cone."""
        boxed = np.flatnonzero(np.isin(self.lower, (0, -np.inf)) * np.isin(self.upper, (0, np.inf)) == 0)
        A = matrices.vstack([self.A, matrices.unit_rows(boxed, len(self.lower))])
        lower = np.append(self.row_lower, self.lower[boxed])
        upper = np.append(self.row_upper, self.upper[boxed])
        above, below = np.flatnonzero(upper < np.inf), np.flatnonzero((lower > -np.inf) & (lower < upper))
        limits = np.append(upper[above], -lower[below])
        rows = matrices.hstack([matrices.vstack([A[above], -A[below]]), -limits[:, None]])
        floors = np.append(np.where(lower == upper, 0.0, -np.inf)[above], np.full(len(below), -np.inf))
        signs = (
            np.append(np.where(self.lower >= 0, 0, -np.inf), 0),
            np.append(np.where(self.upper <= 0, 0, np.inf), most),
        )
        nothing = np.zeros(0)
        bare = Region(np.zeros((0, rows.shape[1])), nothing, nothing, *signs, self.budget)
        return bare.with_rows(rows, floors, np.zeros(len(limits)))

    def clip(self, x: np.ndarray) -> np.ndarray:
        """x within its bounds, and exactly on those it is within rounding of."""
        x = np.where(x - self.lower <= NOISE, self.lower, x)
        return np.where(self.upper - x <= NOISE, self.upper, x)

    def satisfies_rows(self, x: np.ndarray, relative: float = ACCEPTED, absolute: float = ROUNDING) -> bool:
        values = self.A @ x
        excess = np.maximum(values - self.row_upper, self.row_lower - values)
        if excess.max(initial=0) <= absolute:
            return True
        return bool((excess <= relative * (self.magnitudes @ np.abs(x)) + absolute).all())

    def minimize(self, cost: np.ndarray, *, prove: bool = True) -> Extreme:
        """The least of cost·x; raises `Empty` if there is no x. Without `prove`, only x is wanted."""
        if (self.lower > self.upper).any():
            raise Empty
        best, unbounded = None, 0
        for attempt in range(ATTEMPTS):
            state, x, duals = self._program.solve(cost, attempt=attempt)
            if state is State.INFEASIBLE and (ray := self._refutation(duals)) is not None:
                raise Empty(ray)
            unbounded += state is State.UNBOUNDED
            if unbounded > attempt or unbounded > 1:
                return Extreme(None, -np.inf, duals)
            if state is State.SOLVED and self.satisfies_rows(x := self.clip(x), *_ROW_TOLERANCES):
                if not prove:
                    return Extreme(x, -np.inf, duals)
                found = Extreme(x, self._bound(cost, duals, far_beyond(x)), duals)
                if cost @ x - found.bound <= ACCEPTED * (np.abs(cost) @ np.abs(x) + np.abs(cost).max()):
                    return found
                best = found if best is None or found.bound > best.bound else best
        if best is None:
            ray = self._refutation(self._least_excess_duals())
            raise Stop(Reason.LP_FAILURE) if ray is None else Empty(ray)
        return best

    def least(self, cost: np.ndarray) -> Extreme:
        """The same, where failure is ordinary: the bound is +∞ if it is empty, and −∞ if nothing verifies."""
        try:
            return self.minimize(cost)
        except Empty:
            return Extreme(None, np.inf, np.empty(0))
        except Stop as stop:
            if stop.reason is not Reason.LP_FAILURE:
                raise
            return Extreme(None, -np.inf, np.empty(0))

    def surrogate_bound(self, cost: np.ndarray, duals: np.ndarray) -> float:
        """A bound on cost·x without an LP, from multiples of the duals of another cost."""
        return self._bound(cost, _SURROGATE_MULTIPLES[:, None] * duals)

    def point(self) -> np.ndarray:
        """Some point of the region; raises `Empty` if there is none."""
        x = self.minimize(np.zeros(len(self.lower)), prove=False).x
        if x is None:
            raise Stop(Reason.LP_FAILURE)
        return x

    def intervals(self, C: Array, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range of Cx + d over the bounds on x alone, rounded outward."""
        return affine_range(C, d, self.lower, self.upper)

    def end(self, C: Array, d: np.ndarray, index: Index, side: int) -> float:
        """The proven lower (side −1) or upper (side +1) end of one row of Cx + d."""
        least = self.minimize(-side * matrices.row(C, index)).bound
        return d[index] - side * (least - rounding_of(C) * (abs(least) + abs(d[index])))

    @cached_property
    def _program(self) -> LinearProgram:
        return LinearProgram(self.A, self.row_lower, self.row_upper, self.lower, self.upper, self.budget)

    @cached_property
    def _has_far_bounds(self) -> bool:
        return bool(max(-self.lower.min(), self.upper.max()) > FAR)

    def _bound(self, cost: np.ndarray, duals: np.ndarray, reach: float = FAR) -> float:
        """The best bound that any row of `duals` proves. `reach` is the `far` of `dual_bound`."""
        y, rounding = signed(np.atleast_2d(duals), self.row_lower, self.row_upper), rounding_of(self.A)
        far = reach if self._has_far_bounds else None
        if far is not None:
            y = np.concatenate(with_cleaned(y))
        size = np.abs(cost) + np.abs(y) @ self.magnitudes
        bounds = dual_bound(self.polyhedron, cost, y, size, rounding, far)
        return float(np.fmax.reduce(bounds, initial=-np.inf))

    def _least_excess_duals(self) -> np.ndarray:
        """Those of the LP for how far some row must pass a limit. They can prove what a coarse ray cannot."""
        m, n = self.A.shape
        A = matrices.hstack([matrices.vstack([self.A, -self.A]), -np.ones((2 * m, 1))])
        limits = np.full(2 * m, -np.inf), np.append(self.row_upper, -self.row_lower)
        program = LinearProgram(A, *limits, np.append(self.lower, -1), np.append(self.upper, 1), self.budget)
        state, _, duals = program.solve(np.eye(1, n + 1, n)[0])
        return duals[:m] - duals[m:] if state is State.SOLVED else np.zeros(m)

    def _refutation(self, ray: np.ndarray) -> np.ndarray | None:
        """Multipliers that prove the region empty: those of a single row, or else of HiGHS's dual ray."""
        least, most = self.intervals(self.A, np.zeros(self.A.shape[0]))
        shortfall = np.maximum(least - self.row_upper, self.row_lower - most)
        if (shortfall > 0).any():
            worst = np.arange(len(shortfall)) == np.nanargmax(shortfall)
            return worst * np.where(least > self.row_upper, 1.0, -1.0)
        rays = with_cleaned(ray)[::-1]  # the clean one first, since it blames fewer rows
        return next((y for y in rays if self._bound(np.zeros(len(self.lower)), y) > 0), None)
