"""The points among which a tiny problem's optimum must be, found by trying every face or whole point."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxmp import Problem, Product, Quadratic

MOST_VARIABLES = 4
_MOST_POINTS, _FARTHEST = 300_000, 8
_MOST_RETURNED = 3000  # each is judged on its own, so more are thinned out


def candidates(problem: Problem) -> Iterator[np.ndarray]:
    """Each vertex and, for a quadratic objective, each face's stationary point. Some are infeasible.

    Over a polytope, they include an optimum of any quadratic and of any product that is concave.
    """
    f, n = problem.objective, len(problem.bounds)
    rows = np.vstack([problem.A_ub, problem.A_eq, np.eye(n), np.eye(n)])
    limits = np.concatenate([problem.b_ub, problem.b_eq, *problem.bounds.T])
    if isinstance(f, Product):
        H, q = np.zeros((n, n)), np.zeros(n)
    elif isinstance(f, Quadratic):
        H, q = (f.Q + f.Q.T) / 2, f.q
    else:
        H, q = f.C.T @ f.D + f.D.T @ f.C, f.g @ f.C + f.e @ f.D + f.linear
    for count in range(0 if H.any() else n, n + 1):
        for active in map(list, itertools.combinations(np.flatnonzero(np.isfinite(limits)), count)):
            system = np.block([[H, rows[active].T], [rows[active], np.zeros((count, count))]])
            if np.linalg.cond(system) < 1e10:
                yield np.linalg.solve(system, np.concatenate([-q, limits[active]]))[:n]


def whole_points(problem: Problem) -> list[np.ndarray]:
    """If all variables are integers, and the points are few, those that meet the rows. Open ends are cut."""
    if not all(problem.integrality or [0]):
        return []
    ends = np.where(np.isinf(problem.bounds), np.sign(problem.bounds) * _FARTHEST, problem.bounds)
    ranges = [np.arange(np.ceil(lower), np.floor(upper) + 1) for lower, upper in ends]
    if math.prod(map(len, ranges)) > _MOST_POINTS:
        return []
    points = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, len(ranges))
    points = points[
        (points @ problem.A_ub.T <= problem.b_ub).all(axis=1)
        & (points @ problem.A_eq.T == problem.b_eq).all(axis=1)
    ]
    return list(points[:: 1 + len(points) // _MOST_RETURNED])
