"""The problem near a point, to first order: multipliers by least squares, and by an LP."""

from collections.abc import Iterator

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.budget import Budget
from jaxmp.lp.highs import ATTEMPTS, LinearProgram, State
from jaxmp.pipeline.marginals.conditions import Stationary, gradient_at, limits_of, normals_at, values_at
from jaxmp.problem import Problem, integers_of

_DAMPING, _REFINEMENTS = 1e-9, 4  # the first keeps dependent rows from drifting, and the steps undo its bias
# Of the largest cost, as the unit of an LP's tolerance. The second lets small costs count beside a large one.
_COST_UNITS = (1.0, 1e-6)


class Linearisation:
    """In the solver's units, with rows of size about 1. Multipliers come and go in the user's."""

    def __init__(self, problem: Problem, point: Stationary) -> None:
        """A variable that cannot move gets the unit 0, so that its cost does not matter."""
        self._problem, self._point = problem, point
        self._sign, self._unit = problem.sign, point.unit * ~integers_of(problem)
        self.gradient = self._sign * gradient_at(problem, point) * self._unit
        normals = matrices.scaled(normals_at(problem, point), columns=self._unit)
        self._sizes = matrices.power_of_two(matrices.row_maxima(normals))
        self._normals = matrices.scaled(normals, rows=1 / self._sizes)

    def balanced(self, on_rows: np.ndarray) -> np.ndarray:
        """The nearest multipliers of the binding rows that balance the gradient in the free variables."""
        is_binding, n = self._point.at_lower + self._point.at_upper > 0, len(self._unit)
        free, rows = np.flatnonzero(~is_binding[:n]), np.flatnonzero(is_binding[n:])
        y = (self._sign * on_rows * self._sizes)[rows]
        if len(rows) and len(free):
            face, gradient = self._normals[rows][:, free], self.gradient[free]
            solve = matrices.normal_solver(face, np.ones(len(free)), np.full(len(rows), _DAMPING))
            if solve is not None:
                for _ in range(_REFINEMENTS):
                    y = y - solve(face @ (gradient + y @ face))
        return self._for_the_user(y, rows)

    def steepest_descents(self, budget: Budget) -> Iterator[np.ndarray]:
        """The multipliers of the best direction that the binding constraints allow."""
        room = np.where([self._point.at_lower, self._point.at_upper], 0.0, np.inf)
        return (on_rows for _, on_rows in self._descents(room, budget))

    def best_steps(self, radius: float, budget: Budget) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The best point within `radius` units under all the linearised constraints, and its multipliers."""
        problem, x = self._problem, self._point.x
        values, (lower, upper) = np.concatenate([x, values_at(problem, x)]), limits_of(problem)
        lengths = radius * np.concatenate([self._unit, self._sizes])
        room = np.nan_to_num(
            np.maximum([values - lower, upper - values], 0) / lengths, nan=np.inf, posinf=np.inf
        )
        for step, on_rows in self._descents(room, budget):
            has_arrived = np.array([-step, step]) >= room[:, : len(x)]
            yield np.select(has_arrived, problem.bounds.T, x + step * lengths[: len(x)]), on_rows

    def _descents(self, room: np.ndarray, budget: Budget) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Steps within a unit box. `room` (2, ·) is how far each constraint may fall, and rise."""
        n = len(self._unit)
        box = np.where(self._unit > 0, np.minimum(room[:, :n], 1.0), 0.0)
        rows = np.flatnonzero(room[:, n:].min(axis=0) <= abs(self._normals) @ box.max(axis=0))
        falls, rises = room[:, n + rows]
        program = LinearProgram(self._normals[rows], -falls, rises, -box[0], box[1], budget)
        for share in _COST_UNITS:
            unit = share * np.abs(self.gradient).max()
            for attempt in range(ATTEMPTS):
                state, step, duals = program.solve(self.gradient, unit=unit, attempt=attempt)
                if state is State.SOLVED:
                    yield step, self._for_the_user(duals, rows)
                    break

    def _for_the_user(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        on_rows = np.zeros(len(self._sizes))
        on_rows[rows] = y
        return self._sign * on_rows / self._sizes
