"""Folding back a variable that only stands for a quadratic objective, as z does in min z with f(x) ≤ z.

SCIP writes every quadratic objective so. The solver does much better with f itself.
"""

import numpy as np

from jaxmp.problem import Problem, Quadratic, QuadraticConstraint, integers_of
from jaxmp.problem.quadratics import Listed


def folded(problem: Problem) -> Problem:
    """The problem without such variables and their constraints. It must be as a `Model` makes it."""
    while (found := _stand_in(problem)) is not None:
        try:
            with np.errstate(all="raise"):
                problem = _without(problem, *found)
        except FloatingPointError:  # a coefficient would leave the range of float64
            break
    return problem


def _stand_in(problem: Problem) -> tuple[int, int, float] | None:
    """A free variable that the objective pushes against its only constraint; that one; and its limit."""
    f, constraints = _as_quadratic(problem.objective), problem.quadratic_constraints
    if not constraints:
        return None
    functions = [_as_quadratic(constraint.function).listed() for constraint in constraints]
    curved = [g.matrix[0] for g in (f.listed(), *functions)]
    elsewhere = np.bincount(
        np.concatenate([problem.A_ub.indices, problem.A_eq.indices, *curved]), minlength=f._n
    )
    owners = np.repeat(np.arange(len(functions)), [len(g.linear[0]) for g in functions])
    columns, values = map(np.concatenate, zip(*(g.linear for g in functions), strict=True))
    is_alone = np.bincount(columns, minlength=len(elsewhere)) == 1
    is_free = np.isinf(problem.bounds).all(axis=1) & ~integers_of(problem)
    costs = f.q
    places = np.flatnonzero((is_free & is_alone & (costs != 0) & (elsewhere == 0))[columns])
    for k in places[np.argsort(columns[places])].tolist():
        j, constraint = int(columns[k]), constraints[owners[k]]
        pushes_up = ((costs[j] > 0) == (values[k] > 0)) == problem.maximize
        if (
            np.isfinite(limit := constraint.ub if pushes_up else constraint.lb)
            and constraint.lb <= constraint.ub
        ):
            return j, int(owners[k]), float(limit)
    return None


def _without(problem: Problem, j: int, i: int, limit: float) -> Problem:
    """Constraint i is at its limit, which gives variable j in terms of the others."""
    f, g = _as_quadratic(problem.objective), _as_quadratic(problem.quadratic_constraints[i].function)
    ratio, kept = f.q[j] / g.q[j], np.flatnonzero(np.arange(len(f.q)) != j)

    def narrowed(h: Quadratic) -> Quadratic:
        (rows, columns, values), (places, costs), constant, _ = h.listed()
        linear = (places - (places > j))[places != j], costs[places != j]
        matrix = rows - (rows > j), columns - (columns > j), values
        return Quadratic._of(len(kept), Listed(matrix, linear, constant))

    objective = narrowed(Quadratic(f.Q - ratio * g.Q, f.q - ratio * g.q, f.r + ratio * (limit - g.r)))
    others = problem.quadratic_constraints[:i] + problem.quadratic_constraints[i + 1 :]
    return problem.replace(
        objective=Quadratic(objective.Q, objective.q, objective.r),
        A_ub=problem.A_ub[:, kept],
        A_eq=problem.A_eq[:, kept],
        bounds=problem.bounds[kept],
        quadratic_constraints=[
            QuadraticConstraint(narrowed(_as_quadratic(each.function)), each.lb, each.ub) for each in others
        ],
        integrality=integers_of(problem)[kept],
        variables=problem.variables and problem.variables[:j] + problem.variables[j + 1 :],
    )


def _as_quadratic(function: object) -> Quadratic:
    assert isinstance(function, Quadratic)
    return function
