"""The same problem in other variables, in the other sense, or with limits that admit a given point."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import affine, rational, round_down, round_up
from experiments.judges.exact.case import Case
from experiments.judges.exact.evaluation import product_value
from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, QuadraticConstraint, SumOfProducts

Objective = Product | Quadratic | SumOfProducts

_REFLECTED_SHARE = 0.2  # of the variables; most keep the sign that a modeller would give them
_OPPOSITE_SHARE = 0.3  # of the problems


def substituted_objective(f: Any, M: Any, shift: Any = 0) -> Any:
    """The objective f(u) as a function of x, where u = M·x + shift."""
    shift = np.broadcast_to(shift, M.shape[0])
    if isinstance(f, Product):
        return Product(f.C @ M, f.d + f.C @ shift, f.gamma)
    if isinstance(f, Quadratic):
        slope = (f.Q + f.Q.T) @ shift / 2 + f.q
        return Quadratic(M.T @ f.Q @ M, slope @ M, f.r + shift @ (f.Q @ shift / 2 + f.q))
    if isinstance(f, Linear):
        return Linear(f.c @ M, f.constant + f.c @ shift)
    factors = f.C @ M, f.e + f.C @ shift, f.D @ M, f.g + f.D @ shift
    return SumOfProducts(*factors, linear=f.linear @ M, constant=f.constant + f.linear @ shift)


def substituted(problem: Problem, M: Any, bounds: Any, shift: Any = 0) -> Problem:
    """The problem in x, where u = M·x + shift. It has the given bounds on x, and no integers."""
    shift = np.broadcast_to(shift, M.shape[0])
    return Problem(
        substituted_objective(problem.objective, M, shift),
        A_ub=problem.A_ub @ M,
        b_ub=problem.b_ub - problem.A_ub @ shift,
        A_eq=problem.A_eq @ M,
        b_eq=problem.b_eq - problem.A_eq @ shift,
        bounds=bounds,
        product_constraints=[
            ProductConstraint(substituted_objective(old.product, M, shift), old.lb, old.ub)
            for old in problem.product_constraints
        ],
        quadratic_constraints=[
            QuadraticConstraint(substituted_objective(old.function, M, shift), old.lb, old.ub)
            for old in problem.quadratic_constraints
        ],
        maximize=problem.maximize,
    )


def with_rows(problem: Problem, A: Any, b: Any) -> Problem:
    """The problem under A·x ≤ b as well."""
    return problem.replace(A_ub=np.vstack([problem.A_ub, A]), b_ub=np.append(problem.b_ub, b))


def admitting(problem: Problem, point: np.ndarray) -> Case:
    """The case whose optimum is the point, with each inequality loosened just enough to hold there."""
    activities, _ = affine(problem.A_ub, 0, point)
    b_ub = np.maximum(problem.b_ub, [round_up(activity) for activity in activities])
    constraints = []
    for old in problem.product_constraints:
        value = product_value(old.product, point)
        limits = min(old.lb, round_down(value)), max(old.ub, round_up(value))
        constraints.append(old if old.lb == old.ub else ProductConstraint(old.product, *limits))
    return Case(problem.replace(b_ub=b_ub, product_constraints=constraints), point)


def opposite(f: Objective) -> Objective:
    """The objective whose maximum is where f has its minimum."""
    if isinstance(f, Product):
        return Product(f.C, f.d, -f.gamma)
    if isinstance(f, Quadratic):
        return Quadratic(-f.Q, -f.q, -f.r)
    if isinstance(f, Linear):
        return Linear(-f.c, -f.constant)
    return SumOfProducts(-f.C, -f.e, f.D, f.g, linear=-f.linear, constant=-f.constant)


def disguised(case: Case, rng: Generator, *, reflect: bool) -> Case:
    """The case with its variables shuffled and some negated, perhaps in the other sense. Nothing rounds."""
    problem, n = case.problem, len(case.problem.bounds)
    order = rng.permutation(n)
    signs = np.where(rng.random(n) < _REFLECTED_SHARE * reflect, -1.0, 1.0)
    M = sp.csr_array((signs, (order, np.arange(n))), shape=(n, n))
    problem = substituted(problem, M, np.sort(signs[:, None] * problem.bounds[order], axis=1) + 0.0)
    if (integrality := case.problem.integrality) is not None:
        problem = problem.replace(integrality=np.array(integrality)[order])
    if rng.random() < _OPPOSITE_SHARE:
        problem = problem.replace(objective=opposite(problem.objective), maximize=not problem.maximize)
        case = case._replace(marginals=None if case.marginals is None else -case.marginals)
    point, ray = (None if u is None else rational(signs) * u[order] for u in (case.point, case.ray))
    x0 = None if case.x0 is None else signs * case.x0[order]
    return case._replace(problem=problem, point=point, ray=ray, x0=x0)
