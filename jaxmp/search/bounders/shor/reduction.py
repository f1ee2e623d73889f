"""Shrinking a box of x by the paraboloid of its Shor bound.

With the other variables left free, the paraboloid is at least value + h·(zᵢ − centreᵢ)² + λᵢ·(1 − zᵢ²),
where 1/h is the i-th diagonal entry of (RRᵀ)⁻¹. An edge loses the ends on which that is over the cut-off.
"""

import numpy as np
from scipy.linalg import lapack

from jaxmp.base.tolerances import EPS
from jaxmp.form.reduction import moved_inward
from jaxmp.search.bounders.shor.bound import Paraboloid

_SURELY = 0.999  # far more than rounding can take, since R was factored with a margin
_ROUNDING = 8 * EPS  # of the few operations in each coefficient
_MOST_CUT = 0.75  # of an edge from one end. A deeper cut spoils the warm start, and saves no time


def narrowed(
    paraboloid: Paraboloid, lower: np.ndarray, upper: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """A box around the points under the cut-off, which must be over the paraboloid's value.

    If there are none, some lower end may come out over its upper end.
    """
    shares = np.zeros((2, len(lower)))
    shares[:, lower < upper] = np.minimum(_excluded_shares(paraboloid, cutoff), _MOST_CUT)
    from_lower, from_upper = shares * (upper - lower)
    return moved_inward(lower, from_lower), -moved_inward(-upper, from_upper)


def _excluded_shares(paraboloid: Paraboloid, cutoff: float) -> np.ndarray:
    """(2, free), from the lower and the upper ends.

    At a distance y from an end, the paraboloid is over the cut-off by excess − 2·fall·y + (h − λ)·y².
    """
    value, centre, root, lam = paraboloid
    h = _SURELY / (lapack.dtrtri(root, lower=True)[0] ** 2).sum(axis=0)
    distances = 1 + np.array([centre, -centre])
    room = (cutoff - value) / _SURELY + _ROUNDING * (h * distances**2 + np.abs(lam))
    excess, fall = h * distances**2 - room, h * distances - lam
    divisor = fall + np.sqrt(np.maximum(fall**2 - (h - lam) * excess, 0))
    shares = np.where(divisor <= 0, 1.0, _SURELY * excess / (2 * divisor))
    return np.where((excess > 0) & (shares > 0), shares, 0.0)
