"""Quadratics whose curvatures differ by many powers of ten, so that the small ones decide."""

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from jaxmp import Problem, Quadratic, SumOfProducts

WEIGHTS = (6, 15)  # powers of ten
BOX_SIZES = (3, 10)  # of a box that cuts a ray off, in powers of ten

# Curvature along a ray, as a share of its terms, in powers of ten. Up to 1e-12 it may count as 0.
CURVATURES = (-11, -5)


def penalty(rng: Generator) -> Case:
    """Heavy squares that stand for equalities, beside an indefinite quadratic of size 1."""
    n = draws.few_variables(rng)
    count, p = int(rng.integers(1, n)), int(rng.integers(1, 3))
    rows = draws.sparse_rows(rng, -3, 3, count, n)
    rows[0, :2] = 1, draws.pick(rng, (-1, -1, -3, 2, -0.1))  # the heaviest direction is never an axis
    targets = rows @ draws.quarters(rng, 0, 1, n) * draws.pick(rng, (0, 1))
    weights = np.array([draws.magnitude(rng, *WEIGHTS) for _ in rows])
    C, D = draws.sparse_rows(rng, -2, 2, p, n), draws.sparse_rows(rng, -2, 2, p, n)
    if rng.random() < 0.5:
        D = -C
    objective = SumOfProducts(
        np.vstack([weights[:, None] * rows, C]),
        np.append(-weights * targets, np.zeros(p)),
        np.vstack([rows, D]),
        np.append(-targets, draws.quarters(rng, -1, 1, p)),
        linear=draws.quarters(rng, -2, 2, n) * draws.pick(rng, (1, 1, 1e-3)),
    )
    return draws.enumerated(_in_box(rng, _expanded(objective) if rng.random() < 0.35 else objective))


def graded_hessian(rng: Generator) -> Case:
    """A Hessian of any signs whose rows and columns are graded, in a box that is not."""
    n = draws.few_variables(rng)
    grades = np.sqrt(draws.magnitude(rng, *WEIGHTS)) ** np.linspace(1, 0, n)
    H = draws.sparse_rows(rng, -2, 2, n, n)
    H[0, 0] = draws.quarters(rng, 0.5, 2)  # if the heaviest direction were concave, no other would matter
    slopes = draws.quarters(rng, -3, 3, n) * grades ** draws.pick(rng, (0, 1))
    return draws.enumerated(_in_box(rng, Quadratic(grades[:, None] * H * grades, slopes)))


def slight_valley(rng: Generator) -> Case:
    """Squares that vanish along a ray of x ≥ 0, and a slight curvature of either sign along it."""
    n = draws.few_variables(rng)
    ray = rng.integers(1, 4, n).astype(float)
    across = np.eye(n)[1:] * ray[0] - np.outer(ray[1:], np.eye(n)[0])
    weighted = draws.quarters(rng, 0.5, 2, n - 1, 1) * across
    terms = (np.abs(weighted) @ ray) @ (np.abs(across) @ ray)
    curvature, along = _slight(rng), draws.pick(rng, (np.eye(n)[-1], np.ones(n)))
    bend = curvature * terms / (along @ ray) ** 2 * along
    slopes = draws.quarters(rng, -2, 2, n) * draws.pick(rng, (0, 1, 1, 1e-4))
    objective = SumOfProducts(np.vstack([weighted, bend]), 0, np.vstack([across, along]), 0, linear=slopes)
    problem = Problem(_expanded(objective) if rng.random() < 0.5 else objective)
    return _along_ray(rng, problem, ray, curvature)


def slight_cone(rng: Generator) -> Case:
    """a²x² − (1 ± ε)·b²y² on the cone 0 ≤ b·y ≤ a·x, on whose edge only ε is left. Others are bounded."""
    n, curvature = int(rng.integers(2, 4)), _slight(rng)
    a, b = rng.integers(1, 5, 2).astype(float)
    Q = np.diag(np.append([a**2, -(1 - 2 * curvature) * b**2], draws.quarters(rng, -2, 2, n - 2)))
    slopes = draws.quarters(rng, -2, 2, n) * draws.pick(rng, (0, 1, 1e-4))
    row, ray = np.append([-a, b], np.zeros(n - 2)), np.append([b, a], np.zeros(n - 2))
    bounds = [(0, np.inf)] * 2 + [(0, 3)] * (n - 2)
    problem = Problem(Quadratic(Q, slopes), A_ub=row, b_ub=0, bounds=bounds)
    return _along_ray(rng, problem, ray, curvature)


def _slight(rng: Generator) -> float:
    return draws.pick(rng, (1, -1)) * 10 ** rng.uniform(*CURVATURES)


def _along_ray(rng: Generator, problem: Problem, ray: np.ndarray, curvature: float) -> Case:
    """The case of a problem that is least curved along a ray from the origin, perhaps cut off by a box."""
    if rng.random() < 0.35:
        bounds = np.minimum(problem.bounds, draws.magnitude(rng, *BOX_SIZES))
        return draws.enumerated(problem.replace(bounds=bounds))
    if curvature > 0:
        return draws.enumerated(problem)
    return Case(problem, rational(np.zeros(len(ray))), rational(ray))


def _in_box(rng: Generator, objective: Quadratic | SumOfProducts) -> Problem:
    """The objective in a box that holds [0, 1]ⁿ and may be large, sometimes under a row."""
    n = len(objective.q if isinstance(objective, Quadratic) else objective.linear)
    upper = np.array([draws.magnitude(rng, 0, draws.pick(rng, (1, 2, 2, 6))) for _ in range(n)])
    lower = -upper * rng.choice([0, 1, 0.5], draws.pick(rng, (1, n)))
    A = draws.sparse_rows(rng, -2, 2, int(n < 4 and rng.random() < 0.4), n)
    b = np.abs(A) @ upper / 4
    return Problem(objective, A_ub=A, b_ub=b, bounds=np.stack([lower, upper], axis=1))


def _expanded(f: SumOfProducts) -> Quadratic:
    """The products multiplied out in float64, as a modelling tool would write them."""
    return Quadratic(f.C.T @ f.D + f.D.T @ f.C, f.g @ f.C + f.e @ f.D + f.linear, f.e @ f.g + f.constant)


VARIANTS = (penalty, slight_valley, penalty, graded_hessian, penalty, slight_cone)
