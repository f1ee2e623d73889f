"""A search over the ratios of a product's factors, for the far parts of an unbounded region.

A limit on tⱼ/tₖ is a linear row at any distance, and the least ratio on a polyhedron is one LP, after
Charnes and Cooper. In s = ln t each least ratio is a row sⱼ − sₖ ≥ ln ρⱼₖ, and the objective is linear, so a
second LP gives a bound. The constant 1 counts as one more factor. The bound is only of the first order, but
unlike a chord it does not weaken where the factors grow without end.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.tolerances import ROUNDING
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lp.node import solve_node
from jaxmp.lp.region import Region
from jaxmp.pipeline.cases.rays import without_noise
from jaxmp.search.incumbent import Incumbent

_MOST_FACTORS = 6  # a cell costs an LP for each ordered pair of them
_MOST_CELLS = 400  # an optimum at a vertex or along a ray needs a few for each digit; others need too many
_LONGEST_STEP = 2.0  # in logarithms: how far from its lower end a long or infinite range is split
_DISTANCES = 10.0 ** np.arange(1, 10)  # at which a ray is sampled; the last is within 1e-9 of its limit
_NEAR_ENOUGH = 0.1  # of the allowed gap: what a point may lose for being less far out along a ray


class _Cell(NamedTuple):
    """A part of the homogenised region, with its bound and the row that splits it."""

    bound: float
    cone: Region
    split: np.ndarray | None = None


def bound_by_ratios(parts: list[Region], logs: Logarithms, incumbent: Incumbent) -> float:
    """A bound on the objective over the parts. Better points that turn up go to the incumbent."""
    if logs.weights.any(axis=0).sum() > _MOST_FACTORS or not logs.lower[logs.weights[0] > 0].all():
        return -np.inf
    ratios, order = _Ratios(logs, incumbent), itertools.count()
    cells = [ratios.bounded(part.homogenised(), -np.inf) for part in parts]
    heap = sorted((cell.bound, next(order), cell) for cell in cells)
    for _ in range(_MOST_CELLS // 2):
        bound, _, (_, cone, split) = heap[0]
        if bound >= incumbent.cutoff or split is None:
            break
        heapq.heappop(heap)
        for row in (split, -split):
            child = ratios.bounded(cone.with_rows(row[None], np.zeros(1), np.full(1, np.inf)), bound)
            heapq.heappush(heap, (child.bound, next(order), child))
    return heap[0][0]


class _Ratios:
    """The factors as linear functions of (y, τ) = (x, 1)·τ. The last is τ, the constant's."""

    def __init__(self, logs: Logarithms, incumbent: Incumbent) -> None:
        # A constraint with a factor that may be zero has no logarithm, and is left out.
        is_safe = ~logs.weights[:, logs.lower == 0].any(axis=1) & np.isfinite(logs.constants)
        is_safe[0] = True
        used = np.flatnonzero(logs.weights[is_safe].any(axis=0))
        n = logs.C.shape[1]
        rows = [np.append(matrices.row(logs.C, j), logs.d[j]) for j in used]
        self._factors = np.array([*rows, np.eye(1, n + 1, n)[0]])
        self._weights = np.pad(logs.weights[is_safe][:, used], ((0, 0), (0, 1)))
        self._constants = (logs.constants - logs.margins)[is_safe]
        self._incumbent = incumbent

    def bounded(self, cone: Region, inherited: float) -> _Cell:
        """The cell of this cone, whose bound is at least `inherited`."""
        cone.budget.start_round(1)
        least = self._least_log_ratios(cone)
        if least is None:
            return _Cell(np.inf, cone)
        top, bottom = np.nonzero(np.isfinite(least))
        identity = np.eye(len(least))
        rows = np.vstack([identity[bottom] - identity[top], self._weights[1:]])
        limits = -np.append(least[top, bottom], self._constants[1:])
        reach = np.where(identity[-1], 0.0, np.inf)
        relaxation = Region(rows, np.full(len(rows), -np.inf), limits, -reach, reach, cone.budget)
        s, bound = solve_node(relaxation, self._weights[0])
        if s is None:
            return _Cell(max(inherited, bound), cone, self._ordering_row(least))
        bound += self._constants[0] - ROUNDING * (abs(bound) + abs(self._constants[0]))

        # Split the widest of the ratios that hold the bound down.
        duals = relaxation.minimize(self._weights[0], prove=False).duals[: len(top)]
        steps = np.minimum((-least[bottom, top] - least[top, bottom]) / 2, _LONGEST_STEP)
        i = np.argmax(np.abs(duals) * steps)
        split = self._factors[top[i]] - np.exp(least[top[i], bottom[i]] + steps[i]) * self._factors[bottom[i]]
        return _Cell(max(inherited, bound), cone, split if duals[i] and steps[i] > ROUNDING else None)

    def _ordering_row(self, least: np.ndarray) -> np.ndarray | None:
        """The row tⱼ − tₖ for two factors of which either can outgrow the other, if there are such."""
        unordered = np.argwhere(np.triu(np.isinf(least) & np.isinf(least.T), 1))
        return self._factors[unordered[0, 0]] - self._factors[unordered[0, 1]] if len(unordered) else None

    def _least_log_ratios(self, cone: Region) -> np.ndarray | None:
        """Proven lower ends of ln(tⱼ/tₖ) at [j, k], or None if the cell has no point."""
        count = len(self._factors)
        least, extremes = np.zeros((count, count)), []
        for k in reversed(range(count)):
            section = cone.with_rows(self._factors[k, None], np.ones(1), np.ones(1))
            for j in np.flatnonzero(np.arange(count) != k):
                y, least[j, k] = solve_node(section, self._factors[j])
                if least[j, k] == np.inf and k == count - 1:
                    return None
                extremes += [] if y is None else [without_noise(y)]
        self._offer(extremes)
        return np.log(np.where((least > 0) & (least < np.inf), least, 0.0)) - ROUNDING

    def _offer(self, extremes: list[np.ndarray]) -> None:
        """Offer the points among them, and points along the rays among them, no further out than pays."""
        incumbent = self._incumbent
        points = np.unique([y[:-1] / y[-1] for y in extremes if y[-1] > 0], axis=0)
        rays = np.unique([y[:-1] / np.abs(y).max() for y in extremes if y[-1] == 0], axis=0)
        for x in points:
            incumbent.offer(x)
        for x, ray in itertools.product(points, rays):
            far = np.column_stack([x + _DISTANCES[:, None] * ray, np.ones(len(_DISTANCES))])
            values = np.log(far @ self._factors.T) @ self._weights[0] + self._constants[0]
            nearest = np.argmax(values <= values.min() + _NEAR_ENOUGH * incumbent.allowance)
            if values[nearest] < incumbent.value:
                incumbent.offer(far[nearest, :-1])
