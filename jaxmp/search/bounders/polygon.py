"""Cuts in the plane, for a product of two factors with positive exponents.

An LP with the cost w·t proves a cut w·t ≥ β that holds everywhere. The objective is concave, so over the
rectangle less its cuts it is least at a corner, and the LP with the gradient there either cuts that corner
off or finds a point as good. Only costs change, and x needs no bounds, so a few warm LPs end the search.
"""

import dataclasses

import numpy as np

from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.atoms.log import Log
from jaxmp.form.bound import lagrangian
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.node import Next, Node, Report
from jaxmp.search.subproblem import Subproblem


@dataclasses.dataclass(frozen=True)
class Polygon(Bounder[None]):
    """It remembers the corners that its cuts have left of the root, or None once it has stalled."""

    name = "polygon"
    uses_highs = True
    fewest_variables: int = 7  # with fewer, a few of the ordinary LPs end the search
    shortfall: float = 0.3  # of the allowed gap: a cut that is proved less tightly is solved again
    shallowest_cut: float = 0.1  # of the allowed gap: one that removes less has stalled

    def suits(self, subproblem: Subproblem) -> bool:
        form, is_large = subproblem.form, len(subproblem.form.cost) >= self.fewest_variables
        is_concave_product = np.all(form.atom.are(Log)) and not (subproblem.curved or form.cost.any())
        return bool(
            len(subproblem.d) == 2 and is_large and is_concave_product and (subproblem.lower > 0).all()
        )

    def finds_ends(self, subproblem: Subproblem) -> bool:
        return True

    def bound_one(self, search: Search, state: None, node: Node) -> Report | None:
        """Solve one LP, and cut the polygon by it."""
        (corners,) = self.recall(node) or (_first_corners(search, node),)
        if corners is None or np.isinf(corners).any():
            return None
        form = search.subproblem.form
        weights = form.on_z[0]
        corner = corners[np.argmin(np.log(corners) @ weights)]
        w = weights / corner
        beta, multipliers = self._least(search, node, w)
        corners = _clipped(corners, w, beta)
        if not len(corners):
            return Report(search.cutoff, evidence=multipliers)
        terms = np.log(corners) * weights
        margin = ROUNDING * (np.abs(terms).sum(axis=1) + weights.sum() + abs(form.constants[0]))
        report = Report((terms.sum(axis=1) - margin).min() + form.constants[0], evidence=multipliers)
        if beta - w @ corner > self.shallowest_cut * search.incumbent.allowance:
            return report._replace(memory=(corners,), next=Next.REPEAT)
        return report._replace(memory=(None,))

    def _least(self, search: Search, node: Node, w: np.ndarray) -> tuple[float, np.ndarray | None]:
        """A bound on w·t, and its multipliers."""
        subproblem = search.subproblem
        for careful in (False, True):  # the duals of a warm start can be too coarse to prove the cut
            x, _, duals = subproblem.region.minimize(w @ subproblem.C, prove=careful)
            if x is None:
                return -np.inf, None
            search.incumbent.offer(x)
            multipliers = np.concatenate([w, duals])
            beta = _proved_by(search, node, multipliers)
            if w @ (subproblem.C @ x + subproblem.d) - beta < self.shortfall * search.incumbent.allowance:
                break
        return beta, multipliers


def _first_corners(search: Search, node: Node) -> np.ndarray:
    """The rectangle, less the cut that the last descent's LP has proved already."""
    (left, bottom), (right, top) = node.box.t
    corners, known = (
        np.array([[left, bottom], [right, bottom], [right, top], [left, top]]),
        search.polisher.multipliers,
    )
    if known is None or np.isinf(corners).any():
        return corners
    kept = _clipped(corners, known[:2], _proved_by(search, node, known))
    return kept if len(kept) else corners


def _proved_by(search: Search, node: Node, multipliers: np.ndarray) -> float:
    """Without the objective, and for the rectangle {0}, the Lagrangian bound is the least of w·t."""
    form = search.subproblem.form.within(node.box.x)
    return float(lagrangian(form, np.zeros(2), np.zeros(2), multipliers, np.zeros(1)).value)


def _clipped(corners: np.ndarray, w: np.ndarray, beta: float) -> np.ndarray:
    """The part with w·t ≥ β. New corners are positive combinations, so they lose no digits."""
    excess = corners @ w - beta
    if not (excess < 0).any():
        return corners
    kept = []
    for i, (corner, here) in enumerate(zip(corners, excess, strict=True)):
        previous, there = corners[i - 1], excess[i - 1]
        if (here < 0) != (there < 0):
            kept.append((abs(there) * corner + abs(here) * previous) / (abs(here) + abs(there)))
        if here >= 0:
            kept.append(corner)
    return np.array(kept)
