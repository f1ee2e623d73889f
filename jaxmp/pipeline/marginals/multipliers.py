"""The multipliers at an optimum that the best-first search has found. Each candidate must pass their test.

The search's own are for a nearby point, so least squares correct them. At a degenerate vertex that can give
some the wrong sign, and then an LP decides.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxmp.base.budget import Budget, Stop
from jaxmp.base.tolerances import FEASIBILITY, ROUNDING, STRICT
from jaxmp.lp.region import Empty
from jaxmp.pipeline.marginals.conditions import Stationary, placeholder, with_multipliers, without_multipliers
from jaxmp.pipeline.marginals.linearisation import Linearisation
from jaxmp.pipeline.state import Attempt
from jaxmp.problem import Problem, constraint_counts, is_polyhedral


def stationary(
    problem: Problem, x: np.ndarray, unit: np.ndarray, budget: Budget, attempt: Attempt | None = None
) -> Stationary:
    """The active set and the multipliers at x, or a `placeholder`. The `attempt` that found x can help."""
    known = _from_search(problem, attempt, attempt and attempt.findings.duals)
    with contextlib.suppress(Stop):
        for point in _active_sets(problem, x, unit, known):
            for on_rows in _candidates(problem, point, known, budget, attempt):
                if (priced := with_multipliers(problem, point, on_rows)).is_smooth:
                    return priced
    return placeholder(problem)


def _active_sets(problem: Problem, x: np.ndarray, unit: np.ndarray, known: np.ndarray) -> list[Stationary]:
    """Far from the origin, a row with room to spare can pass for binding. So the closest come first.

    That is, unless the search's multipliers show that they lack a row.
    """
    closest, near = (without_multipliers(problem, x, unit, accuracy) for accuracy in (STRICT, ROUNDING))
    differs = (closest.at_lower != near.at_lower) | (closest.at_upper != near.at_upper)
    if not differs.any():
        return [closest]
    is_priced = np.abs(known) > FEASIBILITY * np.abs(known).max(initial=0)
    return [near, closest] if (is_priced & differs[len(x) :]).any() else [closest, near]


def _candidates(
    problem: Problem, point: Stationary, known: np.ndarray, budget: Budget, attempt: Attempt | None
) -> Iterator[np.ndarray]:
    """Multipliers of all but the bounds, the cheapest first."""
    linearisation = Linearisation(problem, point)
    yield linearisation.balanced(known)
    if attempt is not None and is_polyhedral(problem):
        with contextlib.suppress(Empty, Stop):  # its basis is near the optimum already
            duals = attempt.region.minimize(linearisation.gradient, prove=False).duals
            yield _from_search(problem, attempt, duals)
    for on_rows in linearisation.steepest_descents(budget):
        yield on_rows
        yield linearisation.balanced(on_rows)


def _from_search(problem: Problem, attempt: Attempt | None, duals: np.ndarray | None) -> np.ndarray:
    """A search's region begins with the user's rows."""
    counts = constraint_counts(problem)
    on_rows, m = np.zeros(sum(counts)), sum(counts[:2])
    if attempt is not None and duals is not None and len(duals) >= m:
        on_rows[:m] = duals[:m] * attempt.scaling.rows[:m]
    return -on_rows if problem.maximize else on_rows
