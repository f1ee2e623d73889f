"""From a point within tol of the optimum to the local optimum beside it, which alone has multipliers.

A search may end at such a point: a warm start, or one whose small costs a large one has hidden. An LP within
a trust region tells which constraints should bind, and Newton's method makes them do so.
"""

from collections.abc import Iterator

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import STRICT
from jaxmp.pipeline.marginals.active_set import solve_kkt
from jaxmp.pipeline.marginals.conditions import (
    gradient_at,
    is_for_upper,
    limits_of,
    normals_at,
    values_at,
    without_multipliers,
)
from jaxmp.pipeline.marginals.linearisation import Linearisation
from jaxmp.problem import Problem, integers_of

# Of the trust regions, in the solver's units. A small one misses constraints that should bind, and on a
# curved objective a large one takes in some that should not.
_RADII = (1e-8, 1e-5, 1e-3, 3e-2, 1.0, 1e3)
_MOST_STEPS = 12  # of Newton's method, each of which doubles the digits
_LARGEST_FACE = 1200  # free variables or binding rows; a step costs their cube


def nearby_optima(problem: Problem, x: np.ndarray, unit: np.ndarray, budget: Budget) -> Iterator[np.ndarray]:
    """Guesses at that optimum, the nearest first. They are within the bounds, but need not be feasible."""
    linearisation = Linearisation(problem, without_multipliers(problem, x, unit))
    for radius in _RADII:
        for vertex, on_rows in linearisation.best_steps(radius, budget):
            yield (vertex := np.clip(vertex, *problem.bounds.T))
            is_held = (vertex == problem.bounds.T).any(axis=0) | integers_of(problem)
            if max(np.sum(~is_held), np.count_nonzero(on_rows) + len(problem.b_eq)) <= _LARGEST_FACE:
                on_face = _newton(problem, np.where(is_held, vertex, x), unit, is_held, on_rows, budget)
                if np.isfinite(on_face).all():
                    yield np.clip(on_face, *problem.bounds.T)


def _newton(
    problem: Problem,
    x: np.ndarray,
    unit: np.ndarray,
    is_held: np.ndarray,
    on_rows: np.ndarray,
    budget: Budget,
) -> np.ndarray:
    """The stationary point where the held variables stay, and the equalities and priced rows bind."""
    n = len(x)
    lower, upper = (limits[n:] for limits in limits_of(problem))
    binds, targets = (on_rows != 0) | (lower == upper), np.where(is_for_upper(problem, on_rows), upper, lower)
    is_active, multipliers = 1.0 * np.concatenate([is_held, binds]), np.concatenate([np.zeros(n), on_rows])
    for _ in range(_MOST_STEPS):
        budget.time_left()
        point = without_multipliers(problem, x, unit)
        point = point._replace(multipliers=multipliers, at_lower=is_active, at_upper=0 * is_active)
        force = gradient_at(problem, point) + multipliers[n:] @ normals_at(problem, point)
        excess = np.where(binds, values_at(problem, x) - targets, 0.0)
        right = -np.concatenate([force + multipliers[:n], np.zeros(n), excess])
        if not np.isfinite(right).all():
            break
        step = solve_kkt(problem, point, right[:, None])[:, 0]
        x, multipliers = x + step[:n], multipliers + step[n:]
        if (np.abs(step[:n]) <= STRICT * (np.abs(x) + unit)).all():
            break
    return x
