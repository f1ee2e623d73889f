"""The Shor bound. It holds for any weights μ ≥ 0 of the cuts, and any vectors.

The objective less Σ μ·cuts is a form vᵀSv. With λ on z² ≤ 1, for which H = S_zz + Λ is positive definite,

    L = constant − μ·(the cuts' constants) + S₀₀ − Σ λ + min (zᵀHz + 2 S₀z·z).

λ must not be negative, except for a variable that may be taken to lie on a bound.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base.definite import cholesky, solve_definite
from jaxmp.base.tolerances import EPS, TINY
from jaxmp.search.bounders.shor.ascent import extended, weighted
from jaxmp.search.bounders.shor.cuts import Cuts
from jaxmp.search.bounders.shor.form import Homogeneous

_SHIFTS = np.geomspace(1e-10, 1, 41)  # of |S|: what is tried on top of the least shift that makes H definite
_SAFETY = 4


class LessCuts(NamedTuple):
    """constant + vᵀ·matrix·v is at most the objective at every feasible point."""

    constant: float
    matrix: np.ndarray


def lagrangian_of(form: Homogeneous, cuts: Cuts, weights: np.ndarray) -> LessCuts:
    weights, lift = np.maximum(weights, 0), extended(form.slacks, np.eye(len(form.matrix)))
    matrix = form.matrix - lift.T @ weighted(cuts, weights, np.zeros((len(lift),) * 2)) @ lift
    reach = np.abs(lift).sum(axis=1)
    sizes = cuts._replace(signs=np.abs(cuts.signs)).values(np.outer(reach, reach))
    size = weights @ sizes + np.abs(form.matrix).sum() + abs(form.constant)
    rounding = EPS * (len(weights) + _SAFETY * len(lift))
    return LessCuts(form.constant - weights @ cuts.constant - rounding * size, (matrix + matrix.T) / 2)


class Paraboloid(NamedTuple):
    """The objective is at least value + (z − centre)ᵀ·RRᵀ·(z − centre) + Σ lam·(1 − z²), in the free z."""

    value: float
    centre: np.ndarray
    root: np.ndarray  # R
    lam: np.ndarray


NO_PARABOLOID = Paraboloid(-np.inf, np.zeros(0), np.zeros((0, 0)), np.zeros(0))


def certify(
    lagrangian: LessCuts, vectors: np.ndarray, is_free: np.ndarray, is_binary: np.ndarray
) -> Paraboloid:
    """L, with λ from how hard S pulls each vector outward. The other variables must not appear in S."""
    constant, S = lagrangian
    if not (np.isfinite(S).all() and np.isfinite(vectors).all() and np.isfinite(constant)):
        return NO_PARABOLOID
    free = 1 + np.flatnonzero(is_free)
    n, slope, scale = len(free), S[0, free], np.abs(S).max() + TINY
    rounding = _SAFETY * EPS * (n + 2)
    if n == 0:
        return NO_PARABOLOID._replace(value=constant + S[0, 0] - rounding * scale)
    lam = -((S @ vectors) * vectors).sum(axis=1)[free]
    lam = np.where(is_binary[is_free], lam, np.maximum(lam, 0))
    values, axes = np.linalg.eigh(S[np.ix_(free, free)] + np.diag(lam))
    shifts = max(-values[0], 0) + scale * _SHIFTS
    losses = ((slope @ axes) ** 2 / (values + shifts[:, None])).sum(axis=1) + n * shifts
    lam += shifts[losses.argmin()]

    H = S[np.ix_(free, free)] + np.diag(lam)
    root = cholesky(H - rounding * np.abs(H).trace() * np.eye(n))
    if not (root.diagonal() > 0).all():
        return NO_PARABOLOID
    # The tangent plane at any z is under the convex form, and is nearly level at its least point.
    z = -solve_definite(H, slope)
    value = constant + S[0, 0] - lam.sum() - z @ H @ z - 2 * np.abs(H @ z + slope).sum()
    reach = 1 + np.abs(z)
    size = (
        abs(constant) + abs(S[0, 0]) + np.abs(lam).sum() + reach @ np.abs(H) @ reach + 2 * np.abs(slope).sum()
    )
    if not np.isfinite(value + size):
        return NO_PARABOLOID
    return Paraboloid(float(value - rounding * size), z, root, lam)
