"""Newton's method on the active face: it finds optima inside a face and on curved boundaries exactly."""

from collections.abc import Iterator

import numpy as np

from jaxmp.base.arrays import dense
from jaxmp.base.tolerances import FEASIBILITY, LP_FEASIBILITY, ROUNDING, TINY
from jaxmp.search.subproblem import Subproblem

_LARGEST_FACE = 1200  # free variables; a step costs their cube
_MOST_STEPS = 30  # each adds a constraint to the active set, or doubles the digits
_LAST_STEP = 1e-7  # of the size of x: convergence is quadratic, so the step after this one would be rounding
_LEAST_SIZE = 1e-3  # added to that size, so that the iteration also ends at x = 0
_LEAST_CURVATURE = 1e-6  # of the slope: along a flat direction the step is long but finite, until a limit
_SHARE_OF_REACH = 0.384  # of an atom's, for one step: a factor of 10 for ln. A parabola fits it no further


def newton_points(subproblem: Subproblem, x: np.ndarray) -> Iterator[np.ndarray]:
    """Iterates from x, which satisfies the rows. Constraints join the active set, but none leaves it."""
    form, region = subproblem.form, subproblem.region
    binding = np.zeros(len(form.constants), dtype=bool)
    is_continuous = True if subproblem.steps is None else subproblem.steps == 0
    for _ in range(_MOST_STEPS):
        region.budget.time_left()
        t = subproblem.coordinates(x)
        values = subproblem.values(x, t)
        binding[1:] |= values[1:] > -FEASIBILITY
        rows = region.A @ x
        near = LP_FEASIBILITY * (1 + np.abs(rows))
        at_upper = region.row_upper - rows <= near
        active = at_upper | (rows - region.row_lower <= near)
        free = np.flatnonzero((x > region.lower) & (x < region.upper) & is_continuous)
        if not 0 < len(free) <= _LARGEST_FACE or not values[0] < np.inf or np.isnan(values).any():
            return

        # A factor at zero stays there: its constraint holds because of it.
        zero = form.atom.is_positive & (t <= 0)
        slope = np.where(zero, 0.0, form.atom.slope(t))
        C = dense(subproblem.C[:, free])
        gradients = form.slopes(slope) @ C
        gradients[0] += form.cost[free]
        normals = np.concatenate(
            [gradients[binding], dense(region.A[np.flatnonzero(active)][:, free]), C[zero]]
        )
        limits = np.where(at_upper, region.row_upper, region.row_lower)
        residuals = np.concatenate([-values[binding], (limits - rows)[active], t[zero]])
        if not np.isfinite(residuals.sum() + gradients.sum()):
            return

        step = np.zeros(len(x))
        bends = np.where(zero, 0.0, form.atom.curvature(t)) * form.on_z
        step[free] = _step(normals, residuals, gradients[0], C, bends[0], bends[binding])
        length = _longest_step(subproblem, x, step, np.where(active, np.nan, rows), np.where(zero, np.nan, t))
        moved = region.clip(x + length * step)
        if not np.abs(moved - x).max() > 0:
            return
        yield moved
        if length == 1 and np.abs(step).max() <= _LAST_STEP * (np.abs(x[free]).max() + _LEAST_SIZE):
            return
        x = moved


def _step(
    normals: np.ndarray,
    residuals: np.ndarray,
    gradient: np.ndarray,
    C: np.ndarray,
    bend: np.ndarray,
    constraint_bends: np.ndarray,
) -> np.ndarray:
    """The step back onto the active constraints plus the Newton step along them.

    Negative curvature is taken by its size, so the step descends and a saddle is left.
    """
    norms = np.linalg.norm(normals, axis=1) + TINY
    left, values, right = np.linalg.svd(normals / norms[:, None])
    rank = int((values > LP_FEASIBILITY).sum())
    inverse = (left[:, :rank] / values[:rank] / norms[:, None]) @ right[:rank]
    back, along = residuals @ inverse, right[rank:]
    if not len(along):
        return back
    bend = bend - (inverse @ gradient)[: len(constraint_bends)] @ constraint_bends
    image = along @ C.T
    curvatures, directions = np.linalg.eigh((image * bend) @ image.T)
    slopes = (along @ gradient + image @ (bend * (C @ back))) @ directions
    slopes[np.abs(slopes) <= ROUNDING * np.abs(gradient).max()] = 0
    floor = LP_FEASIBILITY * np.abs(curvatures).max() + _LEAST_CURVATURE * np.abs(slopes) + TINY
    return back - directions @ (slopes / np.maximum(np.abs(curvatures), floor)) @ along


def _longest_step(
    subproblem: Subproblem, x: np.ndarray, step: np.ndarray, rows: np.ndarray, t: np.ndarray
) -> float:
    """The share of `step` within the bounds and rows and the atoms' reach. NaN marks no limit."""
    region, atom = subproblem.region, subproblem.form.atom
    now = np.concatenate([x, rows, t])
    rate = np.concatenate([step, region.A @ step, subproblem.C @ step])
    lower = np.concatenate([region.lower, region.row_lower, atom.moved(t, -_SHARE_OF_REACH * atom.reach)])
    upper = np.concatenate([region.upper, region.row_upper, atom.moved(t, _SHARE_OF_REACH * atom.reach)])
    shares = (np.where(rate > 0, upper, lower) - now) / rate
    return float(np.fmin.reduce(shares[rate != 0], initial=1.0))
