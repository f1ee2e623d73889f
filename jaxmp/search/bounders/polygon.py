"""Cuts in the plane, for a product of two factors with positive exponents.

An LP with the cost w·t proves a cut w·t ≥ β that holds everywhere. The objective is concave, so over the
rectangle less its cuts it is least at a corner, and the LP with the gradient there either cuts that corner
off or finds a point as good. Only costs change, and x needs no bounds, so a few warm LPs end the search.
"""

import numpy as np

from jaxmp.base.tolerances import ROUNDING
from jaxmp.form.bound import lagrangian
from jaxmp.form.form import ImageProblem
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.subproblem import Subproblem

_PROOF_SHORTFALL = 0.3  # of the allowed gap: a cut that is proved less tightly is solved again
_SHALLOWEST_CUT = 0.1  # of the allowed gap: one that removes less has stalled


def suits_polygon(subproblem: Subproblem) -> bool:
    image = subproblem.image
    is_concave_product = not (subproblem.curved or image.square.any() or image.linear.any())
    return len(subproblem.d) == 2 and is_concave_product and bool((subproblem.lower > 0).all())


class Polygon:
    """What is left of the root rectangle after the cuts so far."""

    def __init__(self, subproblem: Subproblem, image: ImageProblem, incumbent: Incumbent, node: Node) -> None:
        self._subproblem, self._image, self._incumbent = subproblem, image, incumbent
        (left, bottom), (right, top) = node.lower, node.upper
        self._corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])

    def cut(self, node: Node) -> bool:
        """Solve one LP, and raise the bound of the node, which is the whole polygon. False if it stalls."""
        subproblem, image, incumbent = self._subproblem, self._image, self._incumbent
        weights = image.weights[0]
        corner = self._corners[np.argmin(np.log(self._corners) @ weights)]
        w = weights / corner
        for careful in (False, True):  # the duals of a warm start can be too coarse to prove the cut
            x, _, duals = subproblem.region.minimize(w @ subproblem.C, prove=careful)
            if x is None:
                return False
            incumbent.offer(x)
            # Without the objective, and for the rectangle {0}, the Lagrangian bound is the least of w·t.
            beta = lagrangian(image, np.zeros(2), np.zeros(2), np.concatenate([w, duals]), np.zeros(1)).value
            if w @ (subproblem.C @ x + subproblem.d) - beta < _PROOF_SHORTFALL * incumbent.allowance:
                break
        self._corners = _clipped(self._corners, w, float(beta))
        if not len(self._corners):
            node.bound = max(node.bound, incumbent.cutoff)
            return True
        terms = np.log(self._corners) * weights
        margin = ROUNDING * (np.abs(terms).sum(axis=1) + weights.sum() + abs(image.constants[0]))
        node.bound = max(node.bound, float((terms.sum(axis=1) - margin).min() + image.constants[0]))
        return bool(beta - w @ corner > _SHALLOWEST_CUT * incumbent.allowance)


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
