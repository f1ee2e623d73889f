"""A primal-dual interior-point method for a local optimum of a smooth program. It only proposes points.

The variables w are u and a slack for each row. Where the curvature is not positive, a multiple of the
identity is added, as in Ipopt. There is no line search: a run that goes astray ends early.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import FAR
from jaxmp.search.spatial.derivatives import Smooth
from jaxmp.search.spatial.newton_system import System

EQUAL = 1e-9  # limits that are nearer make an equality
_MOST_ITERATIONS = 60
_PUSH = 0.01  # of a range or a unit: how far inside its ends the start is put
_FIRST_BARRIER, _LAST_BARRIER = 1e-2, 1e-10
_CONVERGED = 1e-8
_COMPLIANCE = 1e-8  # of an equality, so that dependent or conflicting ones leave the system regular
_FIRST_SHIFT, _SHIFT_GROWTH, _LARGEST_SHIFT = 1e-4, 8.0, 1e10
_TO_THE_BOUNDARY = 0.995
_FARTHEST = 10 * FAR  # times the start: a run that gets so far is on a ray, and would only lose digits
_PATIENCE = 12  # iterations in which the infeasibility must halve


class Local(NamedTuple):
    """Where a run has ended. Multipliers are for the cost times `weight`."""

    u: np.ndarray
    y: np.ndarray
    binds: np.ndarray  # (2, ·): for each of u and then each row, whether its lower and its upper end does
    weight: float
    iterations: int


def local_optimum(smooth: Smooth, start: np.ndarray, budget: Budget) -> Local:
    """From a start that need not be feasible."""
    n, ends, signs = len(start), np.hstack([smooth.box, smooth.limits]), np.array([[1.0], [-1.0]])
    is_equal = ends[1] - ends[0] <= EQUAL
    is_equal[:n] = False
    has_end, push = np.isfinite(ends) & ~is_equal, _PUSH * np.minimum(ends[1] - ends[0], 1)
    inner = ends + signs * push
    here = smooth.at(u := np.clip(start, *inner[:, :n]))
    w, ends = np.clip(np.append(u, here.values), *inner), np.where(has_end, ends, 0.0)
    farthest = _FARTHEST * max(np.abs(u).max(), 1)
    weight = 1 / (np.abs(here.gradient).max(initial=0) or 1.0)
    barrier, shift, history, count = _FIRST_BARRIER, 0.0, [], max(has_end.sum(), 1)
    gaps = np.where(has_end, signs * (w - ends), 1.0)
    y, z = np.zeros(len(w) - n), has_end * np.minimum(barrier / gaps, 1.0)
    for _ in range(_MOST_ITERATIONS):
        budget.time_left()
        stiffness, pull = (z / gaps).sum(axis=0), (signs * has_end * barrier / gaps).sum(axis=0)
        give = np.where(is_equal[n:], 0.0, 1 / np.maximum(stiffness[n:], _COMPLIANCE))
        force = pull[:n] - weight * here.gradient
        shortfall = w[n:] - here.values + give * pull[n:] - _COMPLIANCE * y
        H, solution = smooth.hessian(here.v, weight, y), None
        shift = shift / _SHIFT_GROWTH if shift > _FIRST_SHIFT**2 else 0.0
        while shift < _LARGEST_SHIFT:
            system = System(H, here.jacobian, stiffness[:n] + shift + _LAST_BARRIER, give + _COMPLIANCE)
            if (solution := system.solve(force, shortfall)) is not None:
                break
            shift = shift * _SHIFT_GROWTH or _FIRST_SHIFT
        if solution is None or not np.isfinite(solution[0].sum()):
            break
        step = np.append(solution[0], give * (solution[1] + pull[n:]))
        moves = signs * has_end * step
        changes = has_end * (barrier - z * moves) / gaps - z
        primal = _TO_THE_BOUNDARY / max((-moves / gaps).max(), _TO_THE_BOUNDARY)
        primal = min(primal, farthest / np.abs(step[:n]).max())
        dual = _TO_THE_BOUNDARY / max(np.fmax.reduce(-changes / z, axis=None), _TO_THE_BOUNDARY)
        w = w + primal * step
        gaps = gaps + primal * moves
        y = y + primal * (solution[1] - y)
        z = z + dual * changes
        if np.abs(w[:n]).max() > farthest:
            break
        here = smooth.at(w[:n])
        infeasibility, mean = np.abs(here.values - w[n:]).max(initial=0), np.vdot(z, gaps) / count
        imbalance = np.abs(weight * here.gradient + y @ here.jacobian - z[0, :n] + z[1, :n]).max(initial=0)
        history.append(infeasibility)
        is_stalled = len(history) > _PATIENCE and infeasibility > max(
            history[-_PATIENCE] / 2, _CONVERGED**0.5
        )
        if max(infeasibility, 10 * mean, imbalance / 100) <= _CONVERGED or is_stalled:
            break
        centring = max(0.05, (1 - min(primal, dual)) ** 2)
        barrier = max(
            min(centring * mean, 1.0), min(barrier, 1e-3 * max(infeasibility, imbalance)), _LAST_BARRIER
        )
    return Local(w[:n], y, has_end & (z > gaps) | is_equal, weight, len(history))
