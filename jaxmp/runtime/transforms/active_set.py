"""The optimality conditions at a solution, in NumPy float64: what binds, the multipliers, and KKT solves.

The constraints are numbered as the entries of c(x) = (x, A_ub x, A_eq x, ln of each constrained product).
With f the objective (ln of it for a `Product`), the multipliers λ satisfy ∇f + ∇cᵀλ = 0. Matrices have n
rows or columns at most once: their other size is the number of free variables or of binding rows.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, dense
from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import FEASIBILITY, LP_FEASIBILITY, ROUNDING
from jaxmp.formulation.scaling import scale
from jaxmp.problem import Objective, Problem, Product, Quadratic


class Stationary(NamedTuple):
    """A solution as its derivatives need it. Where there is none, every entry is a harmless number."""

    x: Array
    multipliers: Array
    at_lower: Array  # 1 for a constraint that binds at its lower limit, else 0
    at_upper: Array  # likewise; an equality counts as one or the other
    factors: tuple[Array, ...]  # Cx + d for each of `products`, with 1 in place of 0
    is_smooth: Array  # 1 if the derivatives exist


def products(problem: Problem) -> list[Product]:
    """The constrained products, then the objective if it is one."""
    last = [problem.objective] if isinstance(problem.objective, Product) else []
    return [constraint.product for constraint in problem.product_constraints] + last


def placeholder(problem: Problem) -> Stationary:
    n = len(problem.bounds)
    zeros = np.zeros(n + len(problem.b_ub) + len(problem.b_eq) + len(problem.product_constraints))
    ones = tuple(np.ones(len(product.d)) for product in products(problem))
    return Stationary(np.zeros(n), zeros, zeros, zeros, ones, np.float64(0))


def stationary(problem: Problem, x: np.ndarray) -> Stationary:
    """The active set and the multipliers at the optimum x."""
    shift, unit = scale(problem, Budget())[0][:2]
    factors = tuple(np.where(t > 0, t, 1.0) for t in (_factors(each, x) for each in products(problem)))
    at_lower, at_upper = _binding(problem, x, shift, unit)
    face = _Face(problem, x, factors, at_lower | at_upper, unit)
    sense = -1 if problem.maximize else 1
    signs = sense * (at_upper.astype(float) - at_lower)
    multipliers = face.multipliers(_gradient(problem.objective, x, factors), signs)
    # Where both limits bind, the multiplier tells which of them holds x back.
    upper = at_upper & (~at_lower | (sense * multipliers >= 0))
    if not np.isfinite(multipliers).all():
        return placeholder(problem)
    return Stationary(x, multipliers, 1.0 * (at_lower & ~upper), 1.0 * upper, factors, np.float64(1))


def solve_kkt(problem: Problem, point: Stationary, right: np.ndarray) -> np.ndarray:
    """Solve K (dx, dλ) = `right`, a column at a time. K is the Hessian of the Lagrangian in (x, λ).

    A constraint that does not bind has a row of the identity. If K is singular, this is a least-squares
    solution, and still a symmetric linear map.
    """
    n, active = len(point.x), point.at_lower + point.at_upper > 0
    face = _Face(problem, point.x, point.factors, active, scale(problem, Budget())[0].unit)
    free, rows, pull, moves = face.free, face.rows, right[:n], right[n:]

    dx = np.where(active[:n, None], moves[:n], 0.0)
    dx[free] = face.inverse.T @ (moves[rows] - face.normals @ dx)
    if face.along.size:
        basis = np.zeros((n, len(free)))
        basis[free, np.arange(len(free))] = 1
        curvature = _curvature(problem, point, basis)
        dx[free] += _inverse_along(face.along, curvature[free]) @ (pull[free] - curvature.T @ dx)

    rest = pull - _curvature(problem, point, dx)
    dual = np.where(active[:, None], face.balance(rest), moves)
    return np.concatenate([dx, dual])


class _Face:
    """The constraints that bind. `along` spans the moves of the free variables that keep them binding."""

    def __init__(
        self,
        problem: Problem,
        x: np.ndarray,
        factors: tuple[Array, ...],
        active: np.ndarray,
        unit: np.ndarray,
    ) -> None:
        """Factorise the gradients of the `active` constraints, in the variables that are not on a bound."""
        n = len(x)
        self._active, self._unit = active, np.where(unit > 0, unit, 1.0)
        self.free, self.rows = np.flatnonzero(~active[:n]), n + np.flatnonzero(active[n:])
        constraints = zip(problem.product_constraints, factors, strict=False)
        slopes = [_gradient(constraint.product, x, (t,))[None] for constraint, t in constraints]
        self.normals = dense(matrices.vstack([problem.A_ub, problem.A_eq, *slopes])[self.rows - n])

        # Ranks are decided in the solver's units, and for rows of length 1.
        scaled = self.normals * self._unit
        self._lengths = np.linalg.norm(scaled * (unit > 0), axis=1)
        self._lengths[self._lengths == 0] = 1
        left, values, right = np.linalg.svd(scaled[:, self.free] / self._lengths[:, None])
        rank = int((values > LP_FEASIBILITY).sum())
        left, right = (
            left / self._lengths[:, None],
            np.where(abs(right) > ROUNDING, right, 0) * unit[self.free],
        )
        self.inverse = (left[:, :rank] / values[:rank]) @ right[:rank]
        self.along, self._dependent = right[rank:].T, left[:, rank:]

    def balance(self, force: np.ndarray) -> np.ndarray:
        """For each column of `force`, λ with ∇cᵀλ = force, as nearly as the binding constraints allow."""
        return self._with_bounds(self.inverse @ force[self.free], force)

    def multipliers(self, gradient: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """λ for `gradient`. Where it is not unique, the shortest on the rows for which signs·λ ≥ 0."""
        least = self.balance(-gradient[:, None])[:, 0]
        size = np.abs(gradient * self._unit).max()
        if not self._dependent.size or not size > 0:
            return least
        choices = self._with_bounds(self._dependent, np.zeros((len(gradient), self._dependent.shape[1])))
        weights = signs.copy()
        weights[: len(gradient)] *= self._unit
        weights[self.rows] *= self._lengths
        signed = weights != 0
        step = _shortest((weights[:, None] * choices)[signed], -(weights * least)[signed] / size - ROUNDING)
        return least + size * choices @ step

    def _with_bounds(self, on_rows: np.ndarray, force: np.ndarray) -> np.ndarray:
        n, whole = len(force), np.zeros((len(self._active), force.shape[1]))
        whole[:n] = np.where(self._active[:n, None], force - self.normals.T @ on_rows, 0.0)
        whole[self.rows] = on_rows
        return whole


def _binding(
    problem: Problem, x: np.ndarray, shift: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which constraints are at their lower limit, and which at their upper, within the solver's accuracy."""
    near = LP_FEASIBILITY * unit + ROUNDING * np.abs(x)
    lower, upper = [x - problem.bounds[:, 0] <= near], [problem.bounds[:, 1] - x <= near]
    slack = problem.b_ub - problem.A_ub @ x
    upper.append(slack <= abs(problem.A_ub) @ (near + FEASIBILITY * np.abs(x - shift)))
    lower.append(np.zeros(len(slack), dtype=bool))
    for side in lower, upper:
        side.append(np.ones(len(problem.b_eq), dtype=bool))
    for constraint in problem.product_constraints:
        product = constraint.product
        value = product.gamma @ np.log(np.where(product.gamma == 0, 1.0, _factors(product, x)))
        for side, limit in (lower, constraint.lb), (upper, constraint.ub):
            side.append(np.abs([value - np.log(limit)]) <= 2 * FEASIBILITY)
    return np.concatenate(lower), np.concatenate(upper)


def _factors(product: Product, x: np.ndarray) -> np.ndarray:
    t = product.C @ x + product.d
    return np.where(t > ROUNDING * (abs(product.C) @ np.abs(x) + np.abs(product.d)), t, 0.0)


def _gradient(f: Objective, x: np.ndarray, factors: tuple[Array, ...]) -> np.ndarray:
    if isinstance(f, Product):
        return f.C.T @ (f.gamma / factors[-1])
    if isinstance(f, Quadratic):
        return (f.Q @ x + f.Q.T @ x) / 2 + f.q
    return f.C.T @ (f.D @ x + f.g) + f.D.T @ (f.C @ x + f.e) + f.linear


def _curvature(problem: Problem, point: Stationary, moves: np.ndarray) -> np.ndarray:
    """The Hessian of the Lagrangian in x, times the columns of `moves`."""
    f, total = problem.objective, np.zeros(moves.shape)
    weights = [*point.multipliers[len(point.multipliers) - len(problem.product_constraints) :], 1.0]
    for product, t, weight in zip(products(problem), point.factors, weights, strict=False):
        total -= product.C.T @ ((weight * product.gamma / t / t)[:, None] * (product.C @ moves))
    if isinstance(f, Quadratic):
        total += (f.Q @ moves + f.Q.T @ moves) / 2
    elif not isinstance(f, Product):
        total += f.C.T @ (f.D @ moves) + f.D.T @ (f.C @ moves)
    return total


def _inverse_along(along: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Z (ZᵀHZ)⁺ Zᵀ. Curvature that is rounding error beside its own terms counts as none."""
    sizes = np.sqrt((abs(along) * (abs(hessian) @ abs(along))).sum(axis=0))
    along = along / np.where(sizes > 0, sizes, 1.0)
    curvatures, directions = np.linalg.eigh(along.T @ hessian @ along)
    curved = abs(curvatures) > ROUNDING * len(curvatures)
    directions = along @ directions[:, curved]
    return directions / curvatures[curved] @ directions.T


def _shortest(G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The shortest u with G u ≥ h, or 0 if there is none, through its dual: nonnegative least squares."""
    if not (h > 0).any():
        return np.zeros(G.shape[1])
    from scipy.optimize import nnls  # slow to import, and needed only at degenerate vertices

    matrix, target = np.vstack([G.T, h]), np.append(np.zeros(G.shape[1]), 1.0)
    residual = matrix @ nnls(matrix, target)[0] - target
    return residual[:-1] / -residual[-1] if residual[-1] < -ROUNDING else np.zeros(G.shape[1])
