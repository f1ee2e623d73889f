"""Cuts in the plane, for a product of two factors with positive exponents.

An LP with the cost w·t proves a cut w·t ≥ β that holds everywhere. The objective is concave, so over the
rectangle less its cuts it is least at a corner, and the LP with the gradient there either cuts that corner
off or finds a point as good. Only costs change, and x needs no bounds, so a few warm LPs end the search.
"""

import numpy as np

from jaxmp.formulation.form import Form
from jaxmp.kernels.bound import lagrangian
from jaxmp.kernels.terms import Image
from jaxmp.search.frontier import Node
from jaxmp.search.incumbent import Incumbent
from jaxmp.tolerances import ROUNDING


def suits_polygon(form: Form) -> bool:
    image = form.image
    planar = len(form.d) == 2 and not form.curved and not image.square.any() and not image.linear.any()
    return planar and bool((form.lower > 0).all())


class Polygon:
    def __init__(self, form: Form, image: Image, incumbent: Incumbent, node: Node) -> None:
        self._form, self._image, self._incumbent = form, image, incumbent
        (left, bottom), (right, top) = node.lower, node.upper
        self._corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])

    def cut(self, node: Node) -> bool:
        """Solve one LP, and raise the bound of the node, which is the whole polygon. False if it stalls."""
        form, image, incumbent = self._form, self._image, self._incumbent
        weights = image.weights[0]
        corner = self._corners[np.argmin(np.log(self._corners) @ weights)]
        w = weights / corner
        for careful in (False, True):  # the duals of a warm start can be too coarse to prove the cut
            x, _, duals = form.region.minimize(w @ form.C, prove=careful)
            if x is None:
                return False
            incumbent.offer(x)
            # Without the objective, and for the rectangle {0}, the Lagrangian bound is the least of w·t.
            beta = lagrangian(image, np.zeros(2), np.zeros(2), np.concatenate([w, duals]), np.zeros(1)).value
            if w @ (form.C @ x + form.d) - beta < 0.3 * incumbent.allowance:
                break
        self._corners = _clipped(self._corners, w, float(beta))
        if not len(self._corners):
            node.bound = max(node.bound, incumbent.cutoff)
            return True
        terms = np.log(self._corners) * weights
        margin = ROUNDING * (np.abs(terms).sum(axis=1) + weights.sum() + abs(image.constants[0]))
        node.bound = max(node.bound, float((terms.sum(axis=1) - margin).min() + image.constants[0]))
        return bool(beta - w @ corner > 0.1 * incumbent.allowance)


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
