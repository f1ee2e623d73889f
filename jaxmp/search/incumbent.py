"""The best feasible point, and the cut-off that follows from it."""

import collections
from collections.abc import Callable
from typing import Protocol

import numpy as np

from jaxmp.base.tolerances import ACCEPTED, PRUNING_SHARE

_TRAIL_LENGTH = 16  # a descent can improve on a point several times within the feasibility tolerance

Allowance = Callable[[float, np.ndarray], float]


class Points(Protocol):
    """A form in n variables, as far as it judges points."""

    @property
    def n(self) -> int: ...

    def assessed(self, x: np.ndarray, accepted: float) -> tuple[np.ndarray, float]:
        """x rounded, and its value, which is ∞ unless it is feasible."""


class Trail:
    """The first and the latest incumbents of several searches in n variables. Others' points are left out."""

    def __init__(self, n: int = 0) -> None:
        self._n = n
        self.miss: np.ndarray | None = None  # the last point that was refused before there was an incumbent
        self._first: list[np.ndarray] = []
        self._latest: collections.deque[np.ndarray] = collections.deque(maxlen=_TRAIL_LENGTH)

    def add(self, x: np.ndarray) -> None:
        if len(x) == self._n:
            (self._latest if self._first else self._first).append(x)

    def add_miss(self, x: np.ndarray) -> None:
        if len(x) == self._n:
            self.miss = x

    def points(self) -> list[np.ndarray]:
        return [*self._first, *self._latest]


class Incumbent:
    """`allowance(value, x)` is the gap that may remain. A point under `target` ends the search.

    A point counts as feasible if it misses no constraint by more than `accepted`.
    """

    def __init__(
        self,
        subproblem: Points,
        allowance: Allowance,
        target: float | None = None,
        accepted: float = ACCEPTED,
        trail: Trail | None = None,
    ) -> None:
        """Each point that is kept joins the `trail`."""
        self.accepted, self._trail = accepted, trail or Trail()
        self._subproblem, self._allowance, self._target = subproblem, allowance, target
        self.x: np.ndarray | None = None
        self.duals: np.ndarray | None = None  # of the rows, from an LP whose point was about as good
        self.value = np.inf
        self.cutoff = np.inf if target is None else target
        self.allowance = allowance(0.0, np.zeros(subproblem.n))

    def offer(self, x: np.ndarray, slack: float = 0.0) -> float:
        """Keep x if it is feasible and no worse than the best plus `slack`. Returns its value, or ∞."""
        x, value = self._subproblem.assessed(x, self.accepted)
        if not value < np.inf:
            if self.x is None:
                self._trail.add_miss(x)
            return np.inf
        if value < self.value + slack:
            self.x, self.value, self.allowance = x, value, self._allowance(value, x)
            self._trail.add(x)
            if self._target is None:
                self.cutoff = min(self.cutoff, value - PRUNING_SHARE * self.allowance)
        return value

    def allowance_near(self, value: float, x: np.ndarray) -> float:
        """The allowance, or without an incumbent what it would be for this point."""
        return self._allowance(value, x) if self.x is None and np.isfinite(value) else self.allowance

    def note_multipliers(self, multipliers: np.ndarray | None, value: float, p: int) -> None:
        """For the marginals, keep the y of a (w, y) that came with this value. w has p entries."""
        if multipliers is not None and value <= self.value + self.allowance:
            self.duals = multipliers[p:]

    def hit_target(self) -> bool:
        return self._target is not None and self.value < self._target
