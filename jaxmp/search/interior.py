"""A primal-dual interior-point method for convex problems with many terms, where tangents need many LPs.

It works on z = (x, s) with s = Mx + offset, so that the Hessian is diagonal and a step costs one
factorisation of size p + m. Its multipliers are checked by the Lagrangian bound like any others.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import FAR
from jaxmp.formulation.subproblem import Subproblem

_FEWEST_TERMS = 12  # below this, a few LPs and Newton steps are quicker
_MOST_STEPS = 80


def interior_solution(subproblem: Subproblem) -> tuple[np.ndarray, np.ndarray] | None:
    """A nearly optimal x and multipliers (w, y), or None if the method does not apply or converge."""
    image = subproblem.image
    p, (k, n) = len(subproblem.d), image.matrix.shape
    if p < _FEWEST_TERMS or subproblem.constrained:
        return None
    M, offset = image.matrix, np.concatenate([subproblem.d, np.zeros(k - p)])
    lower = np.concatenate([image.x_lower, np.where(image.square, -np.inf, 0.0), image.row_lower])
    upper = np.concatenate([image.x_upper, np.full(p, np.inf), image.row_upper])
    size = max(np.abs(image.weights).mean(), np.abs(image.linear).mean())
    weights, linear = image.weights[0] / size, image.linear / size

    moving = upper > lower
    ends, outward = np.array([lower, upper]), np.array([[-1.0], [1.0]])
    walls = (np.abs(ends) < FAR**2) & moving
    z = _inside(np.zeros(n), image.x_lower, image.x_upper)
    z = np.concatenate([z, _inside(M @ z + offset, lower[n:], upper[n:])])
    pi, pressure = np.zeros(k), np.where(walls, 1 / (outward * (ends - z)), 0.0)

    for _ in range(_MOST_STEPS):
        subproblem.region.budget.time_left()
        t = z[n : n + p]
        # For a logarithm, the wall at 0 with the barrier weight |a| *is* the term.
        own = np.zeros_like(pressure)
        own[0, n : n + p] = np.where(image.square, 0.0, -weights)
        barriers = walls & (own == 0)
        gradient = np.concatenate([linear + pi @ M, -pi])
        gradient[n : n + p] += np.where(image.square, 2 * weights * t, 0.0)
        bend = np.zeros(n + k)
        bend[n : n + p] = np.where(image.square, 2 * weights, 0.0)
        slack = np.where(walls, outward * (ends - z), 1.0)
        residual = M @ z[:n] + offset - z[n:]
        gap = (slack * pressure)[barriers].sum()
        errors = (
            moving * (gradient + (outward * pressure).sum(axis=0)),
            residual,
            (slack * pressure - own)[own > 0],
        )
        if max(gap / 100, *(np.abs(error).max(initial=0) for error in errors)) < 1e-11 * (
            1 + np.abs(z).max()
        ):
            return _snapped(z, ends, walls & (pressure > 1e3 * slack))[:n], pi * size

        ease = moving / (bend + (pressure / slack).sum(axis=0) + 1e-9)
        solve = _factorised(M, ease)
        if solve is None:
            return None
        mean = gap / max(1, barriers.sum())
        target = own
        for _ in range(2):  # Mehrotra's predictor, then his corrector
            force = gradient + (outward * target / slack).sum(axis=0)
            d_pi = solve(residual - M @ (ease * force)[:n] + (ease * force)[n:])
            dz = -ease * (force + np.concatenate([d_pi @ M, -d_pi]))
            d_slack = -outward * dz * walls
            d_pressure = (target - pressure * d_slack) / slack - pressure
            length = min(
                1.0,
                0.995 / max(1e-9, (-d_slack / slack).max(), (-d_pressure / pressure)[walls].max(initial=0)),
            )
            reached = ((slack + length * d_slack) * (pressure + length * d_pressure))[barriers].sum()
            centring = max(min(1.0, reached / (gap + 1e-300)) ** 3, 1e-3)
            target = own + barriers * (centring * mean - length * d_slack * d_pressure)
        z, pi, pressure = z + length * dz, pi + length * d_pi, pressure + length * d_pressure
        if not np.isfinite(z.sum() + pi.sum()):
            return None
    return None


def _inside(z: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    margin = np.minimum((upper - lower) / 2, 1.0)
    return np.clip(z, lower + margin, upper - margin)


def _snapped(z: np.ndarray, ends: np.ndarray, pressed: np.ndarray) -> np.ndarray:
    return np.where(pressed[0], ends[0], np.where(pressed[1], ends[1], z))


def _factorised(M: Array, ease: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
    """A solver for M·diag(ease of x)·Mᵀ + diag(ease of s), nudged so that dependent rows do no harm."""
    n = M.shape[1]
    normal = matrices.scaled(M, columns=ease[:n]) @ M.T
    diagonal = ease[n:] + 1e-14 * normal.diagonal() + 1e-30
    try:
        if sp.issparse(normal):
            return sp.linalg.splu(sp.csc_array(normal + sp.diags_array(diagonal))).solve
        factor = scipy.linalg.cho_factor(normal + np.diag(diagonal))
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None
    return lambda vector: scipy.linalg.cho_solve(factor, vector, check_finite=False)
