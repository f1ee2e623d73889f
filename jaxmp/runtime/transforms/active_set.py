"""The optimality conditions at a solution, in float64: what binds, the multipliers, and KKT solves.

The constraints are numbered as the entries of c(x) = (x, A_ub x, A_eq x, ln of each constrained product).
With f the objective (ln of it for a `Product`), the multipliers λ satisfy ∇f + ∇cᵀλ = 0.

The same formulas serve NumPy and JAX arrays. In NumPy they keep only the free variables and the binding
rows, so matrices have n rows or columns at most once. JAX needs fixed shapes, and keeps zeros for the rest.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.arrays import Array, dense, namespace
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
    unit: Array  # the solver's for each variable, in which ranks are decided


def products(problem: Problem) -> list[Product]:
    """The constrained products, then the objective if it is one."""
    last = [problem.objective] if isinstance(problem.objective, Product) else []
    return [constraint.product for constraint in problem.product_constraints] + last


def placeholder(problem: Problem) -> Stationary:
    n = len(problem.bounds)
    zeros = np.zeros(n + len(problem.b_ub) + len(problem.b_eq) + len(problem.product_constraints))
    ones = tuple(np.ones(len(product.d)) for product in products(problem))
    return Stationary(np.zeros(n), zeros, zeros, zeros, ones, np.float64(0), np.ones(n))


def stationary(problem: Problem, x: np.ndarray) -> Stationary:
    """The active set and the multipliers at the optimum x, from x alone."""
    shift, unit = scale(problem, Budget())[0][:2]
    point = _without_multipliers(problem, x, shift, unit)
    signs = (-1 if problem.maximize else 1) * (point.at_upper - point.at_lower)
    multipliers = _Face(problem, point).multipliers(_gradient(problem.objective, x, point.factors), signs)
    return (
        _with_multipliers(problem, point, multipliers)
        if np.isfinite(multipliers).all()
        else placeholder(problem)
    )


def stationary_from(problem: Problem, x: Array, unit: Array, on_rows: Array) -> Stationary:
    """The same from the multipliers of the rows, for a problem without product constraints."""
    xp = namespace(x)
    point = _without_multipliers(problem, x, xp.zeros_like(x), unit)
    force = _gradient(problem.objective, x, point.factors) + on_rows @ xp.concatenate(
        [problem.A_ub, problem.A_eq]
    )
    multipliers = xp.where(point.at_lower + point.at_upper > 0, xp.concatenate([-force, on_rows]), 0.0)
    return _with_multipliers(problem, point, multipliers)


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


def _without_multipliers(problem: Problem, x: Array, shift: Array, unit: Array) -> Stationary:
    """Here a constraint may still bind at both its limits."""
    xp = namespace(x)
    factors = tuple(xp.where(t > 0, t, 1.0) for t in (_factors(each, x) for each in products(problem)))
    at_lower, at_upper = _binding(problem, x, shift, unit)
    return Stationary(x, None, 1.0 * at_lower, 1.0 * at_upper, factors, np.float64(1), unit)


def _with_multipliers(problem: Problem, point: Stationary, multipliers: Array) -> Stationary:
    """Where both limits bind, the multiplier tells which of them holds x back."""
    pushes_up = multipliers <= 0 if problem.maximize else multipliers >= 0
    upper = point.at_upper * ((point.at_lower == 0) | pushes_up)
    return point._replace(multipliers=multipliers, at_lower=point.at_lower * (1 - upper), at_upper=upper)


class _Face:
    """The constraints that bind. `along` spans the moves of the free variables that keep them binding."""

    def __init__(self, problem: Problem, point: Stationary) -> None:
        """Factorise the gradients of the binding constraints, in the variables that are not on a bound."""
        xp, x, unit, n = namespace(point.x), point.x, point.unit, len(point.x)
        self.active, self._unit = point.at_lower + point.at_upper > 0, xp.where(unit > 0, unit, 1.0)
        self.free, self.rows = _indices(~self.active[:n]), _indices(self.active[n:])
        constraints = zip(problem.product_constraints, point.factors, strict=False)
        slopes = [_gradient(constraint.product, x, (t,))[None] for constraint, t in constraints]
        normals = matrices.vstack([problem.A_ub, problem.A_eq, *slopes])[self.rows]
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
        self.along, self._dependent = _columns_from(right.T, rank), _columns_from(left, rank)

    def balance(self, force: Array) -> Array:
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
        weights[len(gradient) + self.rows] *= self._lengths
        signed = weights != 0
        step = _shortest((weights[:, None] * choices)[signed], -(weights * least)[signed] / size - ROUNDING)
        return least + size * choices @ step

    def _with_bounds(self, on_rows: Array, force: Array) -> Array:
        xp, n = namespace(force), len(force)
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


def _binding(problem: Problem, x: Array, shift: Array, unit: Array) -> tuple[Array, Array]:
    """Which constraints are at their lower limit, and which at their upper, within the solver's accuracy."""
    xp, near = namespace(x), LP_FEASIBILITY * unit + ROUNDING * abs(x)
    lower, upper = [x - problem.bounds[:, 0] <= near], [problem.bounds[:, 1] - x <= near]
    slack = problem.b_ub - problem.A_ub @ x
    upper.append(slack <= abs(problem.A_ub) @ (near + FEASIBILITY * abs(x - shift)))
    lower.append(np.zeros(len(slack), dtype=bool))
    for side in lower, upper:
        side.append(np.ones(len(problem.b_eq), dtype=bool))
    for constraint in problem.product_constraints:
        product = constraint.product
        value = product.gamma @ np.log(np.where(product.gamma == 0, 1.0, _factors(product, x)))
        for side, limit in (lower, constraint.lb), (upper, constraint.ub):
            side.append(np.abs([value - np.log(limit)]) <= 2 * FEASIBILITY)
    return xp.concatenate(lower), xp.concatenate(upper)


def _factors(product: Product, x: Array) -> Array:
    t = product.C @ x + product.d
    return namespace(x).where(t > ROUNDING * (abs(product.C) @ abs(x) + abs(product.d)), t, 0.0)


def _gradient(f: Objective, x: Array, factors: tuple[Array, ...]) -> Array:
    if isinstance(f, Product):
        return f.C.T @ (f.gamma / factors[-1])
    if isinstance(f, Quadratic):
        return (f.Q @ x + f.Q.T @ x) / 2 + f.q
    return f.C.T @ (f.D @ x + f.g) + f.D.T @ (f.C @ x + f.e) + f.linear


def _curvature(problem: Problem, point: Stationary, moves: Array) -> Array:
    """The Hessian of the Lagrangian in x, times the columns of `moves`."""
    f, total = problem.objective, namespace(moves).zeros(moves.shape)
    weights = [*point.multipliers[len(point.multipliers) - len(problem.product_constraints) :], 1.0]
    for product, t, weight in zip(products(problem), point.factors, weights, strict=False):
        total -= product.C.T @ ((weight * product.gamma / t / t)[:, None] * (product.C @ moves))
    if isinstance(f, Quadratic):
        total += (f.Q @ moves + f.Q.T @ moves) / 2
    elif not isinstance(f, Product):
        total += f.C.T @ (f.D @ moves) + f.D.T @ (f.C @ moves)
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


def _shortest(G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The shortest u with G u ≥ h, or 0 if there is none, through its dual: nonnegative least squares."""
    if not (h > 0).any():
        return np.zeros(G.shape[1])
    from scipy.optimize import nnls  # slow to import, and needed only at degenerate vertices

    matrix, target = np.vstack([G.T, h]), np.append(np.zeros(G.shape[1]), 1.0)
    residual = matrix @ nnls(matrix, target)[0] - target
    return residual[:-1] / -residual[-1] if residual[-1] < -ROUNDING else np.zeros(G.shape[1])
