"""The points among which a tiny problem's optimum must be, found by trying every face."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxmp import Problem, Product, Quadratic

MOST_VARIABLES = 4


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
