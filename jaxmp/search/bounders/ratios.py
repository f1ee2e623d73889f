"""A search over the ratios of a product's factors, for the far parts of an unbounded region.

A limit on tⱼ/tₖ is a linear row at any distance, and the least ratio on a polyhedron is one LP, after
Charnes and Cooper. In s = ln t each least ratio is a row sⱼ − sₖ ≥ ln ρⱼₖ, and the objective is linear, so a
second LP gives a bound. The constant 1 counts as one more factor. The bound is only of the first order, but
unlike a chord it does not weaken where the factors grow without end.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import dense, without_noise
from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.form import Box, Ends
from jaxmp.lp.region import Region
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.node import Node, Report, split_at
from jaxmp.search.subproblem import Subproblem
from jaxmp.search.tree import Tree

_DISTANCES = 10.0 ** np.arange(1, 10)  # at which a ray is sampled; the last is within 1e-9 of its limit


class Homogenised(NamedTuple):
    """As linear functions of (y, τ) = (x, 1)·τ, with the rows in their logarithms. The last is τ itself."""

    matrix: np.ndarray
    on_z: np.ndarray
    constants: np.ndarray
    cone: Region


@dataclasses.dataclass(frozen=True)
class Ratios(Bounder[Homogenised]):
    """In its nodes, the matrix of all ln(tⱼ/tₖ), flattened, takes the place of t."""

    name = "ratios"
    uses_highs = True
    most_factors: int = 6  # a node costs an LP for each ordered pair of them
    # An optimum at a vertex or along a ray needs a few for each digit; others too many.
    most_splits: int = 200
    longest_step: float = 2.0  # in logarithms: how far from its lower end a long or infinite range is split
    near_enough: float = 0.1  # of the allowed gap: what a point may lose for being less far out along a ray

    def suits(self, subproblem: Subproblem) -> bool:
        return len(subproblem.d) <= self.most_factors and subproblem.lower[subproblem.form.on_z[0] > 0].all()

    def beyond(self, search: Search, limits: np.ndarray) -> float:
        """A bound on the points at which some factor is over its limit."""
        if not self.suits(search.subproblem):
            return -np.inf
        count = len(limits) + 1
        whole = Box(search.subproblem.box.x, Ends(np.full(count**2, -np.inf), np.full(count**2, np.inf)))
        finite = np.flatnonzero(np.isfinite(limits))
        parts = (split_at("t", j * count + count - 1, np.log(limits[j]) - ROUNDING) for j in finite)
        tree = Tree(search, [self], [Node(split.boxes(whole)[1]) for split in parts])
        for _ in range(self.most_splits):
            if tree.is_finished():
                break
            tree.step()
        return tree.bound

    def start(self, search: Search, root: Node) -> Homogenised:
        """A nonlinear row with a factor that may be zero has no logarithm, and is left out."""
        subproblem, form, n = search.subproblem, search.subproblem.form, len(root.box.x.lower)
        is_safe = ~form.on_z[:, subproblem.lower == 0].any(axis=1) & np.isfinite(form.constants)
        is_safe[0] = True
        matrix = np.vstack([np.column_stack([dense(subproblem.C), subproblem.d]), np.eye(1, n + 1, n)])
        on_z = np.pad(form.on_z[is_safe], ((0, 0), (0, 1)))
        return Homogenised(matrix, on_z, form.constants[is_safe], subproblem.region.homogenised())

    def bound_one(self, search: Search, state: Homogenised, node: Node) -> Report:
        """Find the least of each ratio in the node, and then the least objective that those allow."""
        least = self._least_log_ratios(search, state, _cone_of(state, node.box.t))
        if least is None:
            return Report(np.inf)
        (top, bottom), identity = np.nonzero(np.isfinite(least)), np.eye(len(least))
        rows = np.vstack([identity[bottom] - identity[top], state.on_z[1:]])
        limits = -np.append(least[top, bottom], state.constants[1:])
        reach = np.where(identity[-1], 0.0, np.inf)
        relaxation = Region(rows, np.full(len(rows), -np.inf), limits, -reach, reach, search.budget)
        s, bound, duals = relaxation.least(state.on_z[0])
        if s is None:  # order two factors of which either can outgrow the other
            unordered = np.flatnonzero(np.triu(np.isinf(least) & np.isinf(least.T), 1))
            return Report(bound, split=split_at("t", unordered[0], 0.0) if len(unordered) else None)
        bound += state.constants[0] - ROUNDING * (abs(bound) + abs(state.constants[0]))

        # Split the widest of the ratios that hold the bound down.
        steps = np.minimum((-least[bottom, top] - least[top, bottom]) / 2, self.longest_step)
        i = np.argmax(np.abs(duals[: len(top)]) * steps)
        split = split_at("t", top[i] * len(least) + bottom[i], least[top[i], bottom[i]] + steps[i])
        return Report(bound, evidence=duals, split=split if duals[i] and steps[i] > ROUNDING else None)

    def _least_log_ratios(self, search: Search, state: Homogenised, cone: Region) -> np.ndarray | None:
        """Proven lower ends of ln(tⱼ/tₖ) at [j, k], or None if the node has no point."""
        count = len(state.matrix)
        least, extremes = np.zeros((count, count)), []
        for k in reversed(range(count)):
            section = cone.with_rows(state.matrix[k, None], np.ones(1), np.ones(1))
            for j in np.flatnonzero(np.arange(count) != k):
                y, least[j, k], _ = section.least(state.matrix[j])
                if least[j, k] == np.inf and k == count - 1:
                    return None
                extremes += [] if y is None else [without_noise(y)]
        self._offer(search, state, extremes)
        return np.log(np.where((least > 0) & (least < np.inf), least, 0.0)) - ROUNDING

    def _offer(self, search: Search, state: Homogenised, extremes: list[np.ndarray]) -> None:
        """Offer the points among them, and points along the rays among them, no further out than pays."""
        incumbent = search.incumbent
        points = np.unique([y[:-1] / y[-1] for y in extremes if y[-1] > 0], axis=0)
        rays = np.unique([y[:-1] / np.abs(y).max() for y in extremes if y[-1] == 0], axis=0)
        for x in points:
            incumbent.offer(x)
        for x, ray in itertools.product(points, rays):
            far = np.column_stack([x + _DISTANCES[:, None] * ray, np.ones(len(_DISTANCES))])
            values = np.log(far @ state.matrix.T) @ state.on_z[0] + state.constants[0]
            nearest = np.argmax(values <= values.min() + self.near_enough * incumbent.allowance)
            if values[nearest] < incumbent.value:
                incumbent.offer(far[nearest, :-1])


def _cone_of(homogenised: Homogenised, ends: Ends) -> Region:
    """Each finite end of a ratio is a row ≥ 0."""
    sides, entries = np.nonzero(np.isfinite(ends))
    top, bottom = np.divmod(entries, len(homogenised.matrix))
    rows = homogenised.matrix[top] - np.exp(np.array(ends)[sides, entries, None]) * homogenised.matrix[bottom]
    return homogenised.cone.with_rows(
        (1 - 2 * sides[:, None]) * rows, np.zeros(len(rows)), np.full(len(rows), np.inf)
    )
