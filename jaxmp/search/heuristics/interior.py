"""A primal-dual interior-point method for convex problems with many terms, where tangents need many LPs.

It works on z = (x, s) with s = Mx + offset, so that the Hessian is diagonal and a step costs one
factorisation of size p + m. Its multipliers are checked by the Lagrangian bound like any others.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.tolerances import EPS, FAR, TINY
from jaxmp.form.atoms.log import Log
from jaxmp.form.atoms.square import Square
from jaxmp.search.subproblem import Subproblem

_FEWEST_TERMS = 12  # below this, a few LPs and Newton steps are quicker
_MOST_STEPS = 80  # several times what convergence takes; past this the LPs take over
_FARTHEST_BOUND = FAR**2  # a limit beyond this is left out, since its barrier would push z far away
_RESIDUAL = 1e-11  # of the size of z: small enough for the multipliers to prove the least tol
_GAP_PER_RESIDUAL = 100  # the gap is a sum over all the bounds, so it may be this much larger
_BINDING = 1e3  # times its slack: a bound with a larger dual is one that the optimum lies on
_LEAST_BEND = 1e-9  # keeps the step finite for a variable with no bound and no curvature
_TO_THE_BOUND = 0.995  # the share of the way that a step may go, so that slacks and duals stay positive
_CENTRING_POWER = 3  # Mehrotra's choice: the more the predictor closes the gap, the less centring is needed
_LEAST_CENTRING = 1e-3  # with none, some slacks would reach 0 long before the others
_OUTWARD = np.array([[-1.0], [1.0]])  # at the lower and the upper bound


class _Iterate(NamedTuple):
    z: np.ndarray  # (n + k,), where k = p + m
    pi: np.ndarray  # (k,): the multipliers of s = Mx + offset
    dual: np.ndarray  # (2, n + k): the multipliers of the bounds


class _Conditions(NamedTuple):
    """The parts of the optimality conditions at an iterate."""

    gradient: np.ndarray  # of the Lagrangian in z, without the bounds
    slack: np.ndarray  # (2, n + k): the distance to each bound
    residual: np.ndarray  # Mx + offset − s
    gap: float  # Σ slack·dual over the barriers


def interior_solution(subproblem: Subproblem) -> tuple[np.ndarray, np.ndarray] | None:
    """A nearly optimal x and multipliers (w, y), or None if the method does not apply or converge."""
    atom = subproblem.form.atom
    has_known_atoms = np.all(atom.are(Log) | atom.are(Square))
    if len(subproblem.d) < _FEWEST_TERMS or subproblem.constrained or not has_known_atoms:
        return None
    method = _InteriorPoint(subproblem)
    now, found = method.start(), None
    for _ in range(_MOST_STEPS):
        subproblem.region.budget.time_left()
        conditions = method.conditions(now)
        if method.has_converged(now, conditions):
            found = method.solution(now, conditions)
            if method.has_settled(now, conditions):
                break
        elif found is not None:  # rounding has begun to undo it
            break
        if (after := method.step(now, conditions)) is None:
            break
        now = after
    return found


class _InteriorPoint:
    """The problem in z, with an objective of size 1. A *bound* here is a finite limit on an entry of z.

    At the optimum, slack·dual is 0 at a *barrier*, which is a bound that only limits z. For a logarithm
    a·ln t, the bound at 0 *is* the term, and slack·dual is |a| there.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        """Lay out the bounds, and the terms' weights and curvatures, along z."""
        form = self._form = subproblem.form
        p, (k, n) = len(subproblem.d), form.matrix.shape
        is_log = np.broadcast_to(form.atom.are(Log), p)
        self._n, self._t = n, slice(n, n + p)
        self._offset = np.concatenate([subproblem.d, np.zeros(k - p)])
        lower = np.concatenate([form.x_lower, np.where(is_log, 0.0, -np.inf), form.row_lower])
        upper = np.concatenate([form.x_upper, np.full(p, np.inf), form.row_upper])
        self._ends, self._moving = np.array([lower, upper]), upper > lower
        self._is_bounded = (np.abs(self._ends) < _FARTHEST_BOUND) & self._moving
        self._size = max(np.abs(form.on_z).mean(), np.abs(form.cost).mean())
        weights, self._linear = form.on_z[0] / self._size, form.cost / self._size
        self._bend, self._log_weights = np.zeros(n + k), np.zeros((2, n + k))
        self._bend[self._t] = np.where(is_log, 0.0, 2 * weights)
        self._log_weights[0, self._t] = np.where(is_log, -weights, 0.0)
        self._barriers = self._is_bounded & (self._log_weights == 0)

    def start(self) -> _Iterate:
        """A point near 0 and clear of the bounds, with slack·dual = 1 at each."""
        n, ends = self._n, self._ends
        x = _inside(np.zeros(n), *ends[:, :n])
        z = np.concatenate([x, _inside(self._form.matrix @ x + self._offset, *ends[:, n:])])
        return _Iterate(z, np.zeros(len(z) - n), np.where(self._is_bounded, 1 / (_OUTWARD * (ends - z)), 0.0))

    def conditions(self, now: _Iterate) -> _Conditions:
        (z, pi, dual), M, n = now, self._form.matrix, self._n
        gradient = np.concatenate([self._linear + pi @ M, -pi]) + self._bend * z
        slack = np.where(self._is_bounded, np.maximum(_OUTWARD * (self._ends - z), EPS * abs(z)), 1.0)
        residual = M @ z[:n] + self._offset - z[n:]
        return _Conditions(gradient, slack, residual, (slack * dual)[self._barriers].sum())

    def has_converged(self, now: _Iterate, conditions: _Conditions) -> bool:
        gradient, slack, residual, gap = conditions
        imbalance = self._moving * (gradient + (_OUTWARD * now.dual).sum(axis=0))
        of_logarithms = (slack * now.dual - self._log_weights)[self._log_weights > 0]
        errors = (np.abs(error).max(initial=0) for error in (imbalance, residual, of_logarithms))
        return max(gap / _GAP_PER_RESIDUAL, *errors) < _RESIDUAL * (1 + np.abs(now.z).max())

    def has_settled(self, now: _Iterate, conditions: _Conditions) -> bool:
        """Whether each bound clearly binds or clearly does not, as the marginals need."""
        return np.minimum(conditions.slack, now.dual)[self._barriers].max(initial=0) < _RESIDUAL

    def solution(self, now: _Iterate, conditions: _Conditions) -> tuple[np.ndarray, np.ndarray]:
        """x, exactly on the bounds that bind, and the multipliers for the objective as given."""
        binds = self._is_bounded & (now.dual > _BINDING * conditions.slack)
        z = np.where(binds[0], self._ends[0], np.where(binds[1], self._ends[1], now.z))
        return z[: self._n], now.pi * self._size

    def step(self, now: _Iterate, conditions: _Conditions) -> _Iterate | None:
        """Mehrotra's predictor and then his corrector, on one factorisation. None if that breaks down."""
        slack, gap, barriers = conditions.slack, conditions.gap, self._barriers
        inverse_hessian = self._moving / (self._bend + (now.dual / slack).sum(axis=0) + _LEAST_BEND)
        solve = matrices.normal_solver(self._form.matrix, *np.split(inverse_hessian, [self._n]))
        if solve is None:
            return None
        move, d_slack, length = self._newton_move(now, conditions, inverse_hessian, solve, self._log_weights)
        reached = ((slack + length * d_slack) * (now.dual + length * move.dual))[barriers].sum()
        centring = max(min(1.0, reached / (gap + TINY)) ** _CENTRING_POWER, _LEAST_CENTRING)
        mean = gap / max(1, barriers.sum())
        target = self._log_weights + barriers * (centring * mean - length * d_slack * move.dual)
        move, _, length = self._newton_move(now, conditions, inverse_hessian, solve, target)
        after = _Iterate(*(part + length * change for part, change in zip(now, move, strict=True)))
        return after if np.isfinite(after.z.sum() + after.pi.sum()) else None

    def _newton_move(
        self,
        now: _Iterate,
        conditions: _Conditions,
        inverse_hessian: np.ndarray,
        solve: matrices.Solve,
        target: np.ndarray,
    ) -> tuple[_Iterate, np.ndarray, float]:
        """The move toward slack·dual = `target`, its change of the slacks, and the share of it to take.

        `inverse_hessian` is the inverse of the Hessian's diagonal, and `solve` is for the normal equations.
        """
        (gradient, slack, residual, _), M, n = conditions, self._form.matrix, self._n
        right = gradient + (_OUTWARD * target / slack).sum(axis=0)
        d_pi = solve(residual - M @ (inverse_hessian * right)[:n] + (inverse_hessian * right)[n:])
        dz = -inverse_hessian * (right + np.concatenate([d_pi @ M, -d_pi]))
        d_slack = -_OUTWARD * dz * self._is_bounded
        d_dual = (target - now.dual * d_slack) / slack - now.dual
        fastest = max(TINY, (-d_slack / slack).max(), (-d_dual / now.dual)[self._is_bounded].max(initial=0))
        return _Iterate(dz, d_pi, d_dual), d_slack, min(1.0, _TO_THE_BOUND / fastest)


def _inside(z: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    margin = np.minimum((upper - lower) / 2, 1.0)
    return np.clip(z, lower + margin, upper - margin)
