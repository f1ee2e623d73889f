"""Convex problems under product constraints, built around their optimum from the KKT conditions."""

import numpy as np

from experiments.instances.hard.draws import pick, quarters, sparse_rows
from experiments.instances.hard.restating import Objective, admitting
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from jaxmp import Problem, Product, ProductConstraint, Quadratic


def log_gradient(product: Product, point: np.ndarray) -> np.ndarray:
    return product.gamma / (product.C @ point + product.d) @ product.C


def level(product: Product, point: np.ndarray) -> float:
    return float(np.prod((product.C @ point + product.d) ** product.gamma))


def planted_convex(rng: Generator) -> Case:
    """A concave product maximised, or a convex quadratic minimised, under lower limits on concave products.

    The multipliers are drawn, and then one active row is chosen to balance the gradients. Another row,
    which is slack, limits every variable from above, so the box may be widened at will.
    """
    n = int(rng.integers(2, 6))
    point = rng.uniform(0.2, 0.9, n)
    objective: Objective
    if maximize := bool(rng.random() < 0.6):
        objective = _concave_product(rng, n)
        balance = log_gradient(objective, point)
    else:
        roots = sparse_rows(rng, -1, 1, int(rng.integers(0, n + 1)), n)
        objective = Quadratic(roots.T @ roots, quarters(rng, -3, 3, n))
        balance = -(objective.Q @ point + objective.q)

    constraints = []
    for _ in range(pick(rng, (0, 1, 1, 2))):
        product, is_active = _concave_product(rng, n), rng.random() < 0.75
        constraints.append(ProductConstraint(product, level(product, point) * (1 if is_active else 0.5)))
        balance = balance + is_active * rng.uniform(0.3, 2) * log_gradient(product, point)

    A = np.vstack([balance, quarters(rng, 1, 2, n)])
    rows = {"A_ub": A, "b_ub": A @ point + [0, 1]}
    bounds = [(0, pick(rng, (1, 2, 10))) for _ in range(n)]
    problem = Problem(objective, **rows, bounds=bounds, product_constraints=constraints, maximize=maximize)
    return admitting(problem, rational(point))


def _concave_product(rng: Generator, n: int) -> Product:
    """Positive powers of the variables themselves, or of a few sums with positive weights."""
    if rng.random() < 0.5:
        p = int(rng.integers(2, n + 1))
        return Product(np.eye(n)[rng.permutation(n)[:p]], 0, quarters(rng, 0.25, 2, p))
    p = int(rng.integers(2, 4))
    return Product(sparse_rows(rng, 0, 2, p, n), quarters(rng, 0, 0.5, p), quarters(rng, 0.25, 2, p))
