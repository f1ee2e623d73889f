"""One steep row or column in a moderate box, so that a variable or a factor has a tiny but decisive range."""

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.convex import planted_convex
from experiments.instances.hard.geometric import planted_program
from experiments.instances.hard.restating import admitting, substituted, substituted_objective, with_rows
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case

STEEPNESS = (6, 12)  # powers of ten

# A difference of two variables times more than this would be lost in their rounding.
SHEAR_STEEPNESS = (6, 9)


def steep_column(rng: Generator) -> Case:
    """Some columns are steep throughout, and only a row confines their variables."""
    base = draws.polytope_problem(rng, draws.few_variables(rng))
    slopes, bounds = _slopes(rng, len(base.bounds)), base.bounds.copy()
    problem = substituted(base, np.diag(slopes), bounds)
    if rng.random() < 0.25:  # the tiny range is in the middle of the box, with a row on each side
        steepest = np.argmax(slopes)
        bounds[steepest, 0] = -1
        problem = with_rows(problem.replace(bounds=bounds), -np.diag(slopes)[steepest], 0)
    return draws.enumerated(problem)


def steep_objective(rng: Generator) -> Case:
    """Only the objective is steep, so it alone decides whether a variable stays tiny."""
    n = draws.few_variables(rng)
    objective, maximize = draws.enumerable_objective(rng, n, None)
    objective = substituted_objective(objective, np.diag(_slopes(rng, n)))
    return draws.enumerated(draws.polytope_problem(rng, n).replace(objective=objective, maximize=maximize))


def big_m_row(rng: Generator) -> Case:
    """A row x₁ ≤ M·x₀ or M·x₀ ≤ x₁ among moderate ones. Either way a tiny x₀ decides x₁."""
    n = int(rng.integers(2, 4))
    base = draws.polytope_problem(rng, n)
    row = np.zeros(n)
    row[:2] = draws.magnitude(rng, *STEEPNESS), -1
    # Only the first row is kept, since it admits the origin and the steep one does too.
    base = base.replace(A_ub=base.A_ub[:1], b_ub=base.b_ub[:1], A_eq=None, b_eq=None)
    return draws.enumerated(with_rows(base, draws.pick(rng, (1, -1)) * row, 0))


def steep_difference(rng: Generator) -> Case:
    """A steep multiple of x₀ − x₁ takes the place of a variable, so the region is a thin diagonal slab."""
    n = int(rng.integers(2, 4))
    base = draws.polytope_problem(rng, n, draws.FACTORED)
    shear = np.eye(n)
    shear[0, :2] = draws.magnitude(rng, *SHEAR_STEEPNESS) * np.array([1, -1])
    return draws.enumerated(with_rows(substituted(base, shear, base.bounds), -shear[0], 0))


def steep_convex(rng: Generator) -> Case:
    """Steep columns in a convex problem, mostly under product constraints."""
    case = planted_convex(rng)
    return _steepened(rng, case, case.problem.bounds)


def steep_geometric(rng: Generator) -> Case:
    """Steep columns in a geometric program, whose product constraints need not be convex, in a box."""
    case = planted_program(rng, spread=0.5, most_variables=4, with_bounds=False)
    return _steepened(rng, case, (0, 10))


def _steepened(rng: Generator, case: Case, bounds: np.ndarray | tuple[float, float]) -> Case:
    """The case with steep columns, in a box that must hold its optimum without touching it."""
    assert case.point is not None
    slopes = _slopes(rng, len(case.point))
    return admitting(substituted(case.problem, np.diag(slopes), bounds), case.point / rational(slopes))


def _slopes(rng: Generator, n: int) -> np.ndarray:
    """What each column is multiplied by. Mostly one is steep; if several are, so is most of a row."""
    slopes = np.ones(n)
    count = 1 if rng.random() < 0.7 else rng.integers(1, n + 1)
    slopes[rng.permutation(n)[:count]] = draws.magnitude(rng, *STEEPNESS)
    return slopes


VARIANTS = (
    steep_column,
    steep_convex,
    steep_objective,
    steep_column,
    big_m_row,
    steep_convex,
    steep_difference,
    steep_column,
    steep_geometric,
)
