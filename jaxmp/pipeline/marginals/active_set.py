"""Solving the optimality conditions of `conditions`, differentiated, on the face of what binds.

The same formulas serve NumPy and JAX arrays. In NumPy they keep only the free variables and the binding
rows, so matrices have n rows or columns at most once. JAX needs fixed shapes, and keeps zeros for the rest.
"""

import numpy as np

from jaxmp.base.arrays import Array, dense, namespace
from jaxmp.base.tolerances import LP_FEASIBILITY, ROUNDING
from jaxmp.pipeline.marginals.conditions import Stationary, curved_at, normals_at
from jaxmp.problem import Problem


def solve_kkt(problem: Problem, point: Stationary, right: Array) -> Array:
    """Solve K (dx, dλ) = `right`, a column at a time. K is the Hessian of the Lagrangian in (x, λ).

    A constraint that does not bind has a row of the identity. If K is singular, this is a least-squares
    solution, and still a symmetric linear map.
    """
    xp, n, face = namespace(right), len(point.x), _Face(problem, point)
    free, active, pull, moves = face.free, face.active[:, None], right[:n], right[n:]

    dx = xp.where(active[:n], moves[:n], 0.0)
    dx += _spread(face.inverse.T @ (moves[n:][face.rows] - face.normals @ dx), free, n)
    if face.along.size:
        curvature = _curvature(problem, point, _spread(xp.eye(len(free)), free, n))
        step = _inverse_along(face.along, curvature[free]) @ (pull[free] - curvature.T @ dx)
        dx += _spread(step, free, n)

    rest = pull - _curvature(problem, point, dx)
    return xp.concatenate([dx, xp.where(active, face.balance(rest), moves)])


class _Face:
    """The constraints that bind. `along` spans the moves of the free variables that keep them binding."""

    def __init__(self, problem: Problem, point: Stationary) -> None:
        """Factorise the gradients of the binding constraints, in the variables that are not on a bound."""
        xp, unit, n = namespace(point.x), point.unit, len(point.x)
        self.active, self._unit = point.at_lower + point.at_upper > 0, xp.where(unit > 0, unit, 1.0)
        self.free, self.rows = _indices(~self.active[:n]), _indices(self.active[n:])
        normals = normals_at(problem, point)[self.rows]
        self.normals = dense(normals) * self.active[n:][self.rows, None]

        # Ranks are decided in the solver's units, and for rows of length 1.
        scaled, is_free = self.normals * self._unit, ~self.active[:n][self.free]
        lengths = xp.linalg.norm(scaled * (unit > 0), axis=1)
        self._lengths = xp.where(lengths > 0, lengths, 1.0)
        matrix = scaled[:, self.free] * is_free / self._lengths[:, None]
        if xp is not np:  # rows of the identity keep the other variables still
            matrix = xp.concatenate([matrix, xp.diag(1.0 * ~is_free)])
        left, values, right = xp.linalg.svd(matrix, full_matrices=xp is np)
        left = left[: len(self.rows)] / self._lengths[:, None]
        right = xp.where(is_free & (abs(right) > ROUNDING), right, 0) * unit[self.free]
        rank, count = xp.sum(values > LP_FEASIBILITY), len(values)
        self.inverse = left[:, :count] / xp.where(values > LP_FEASIBILITY, values, xp.inf) @ right[:count]
        self.along = _columns_from(right.T, rank)

    def balance(self, force: Array) -> Array:
        """For each column of `force`, λ with ∇cᵀλ = force, as nearly as the binding constraints allow."""
        xp, n, on_rows = namespace(force), len(force), self.inverse @ force[self.free]
        on_bounds = xp.where(self.active[:n, None], force - self.normals.T @ on_rows, 0.0)
        return xp.concatenate([on_bounds, _spread(on_rows, self.rows, len(self.active) - n)])


def _indices(mask: Array) -> np.ndarray:
    """The places to keep: in NumPy those of the mask, and in JAX all."""
    return np.flatnonzero(mask) if isinstance(mask, np.ndarray) else np.arange(len(mask))


def _spread(rows: Array, indices: np.ndarray, count: int) -> Array:
    """`count` rows, of which these are at the `_indices` and the others are zero."""
    if len(indices) == count:
        return rows
    whole = np.zeros((count, rows.shape[1]))
    whole[indices] = rows
    return whole


def _columns_from(matrix: Array, first: Array) -> Array:
    return (
        matrix[:, first:]
        if isinstance(matrix, np.ndarray)
        else matrix * (np.arange(matrix.shape[1]) >= first)
    )


def _curvature(problem: Problem, point: Stationary, moves: Array) -> Array:
    """The Hessian of the Lagrangian in x, times the columns of `moves`."""
    total = problem.objective.hessian_times(moves, point.factors[-1])
    for span, block, factors in curved_at(problem, point):
        total += block.curvature(point.multipliers[span], moves, factors)
    return total


def _inverse_along(along: Array, hessian: Array) -> Array:
    """Z (ZᵀHZ)⁺ Zᵀ. Curvature that is rounding error beside its own terms counts as none."""
    xp = namespace(along)
    sizes = xp.sqrt((abs(along) * (abs(hessian) @ abs(along))).sum(axis=0))
    along = along / xp.where(sizes > 0, sizes, 1.0)
    curvatures, directions = xp.linalg.eigh(along.T @ hessian @ along)
    directions = along @ directions
    return (
        directions / xp.where(abs(curvatures) > ROUNDING * len(curvatures), curvatures, xp.inf) @ directions.T
    )
