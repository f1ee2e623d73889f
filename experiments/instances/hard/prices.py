"""Convex problems that are built around their one set of marginals, and then strained so as to hide it."""

import numpy as np

from experiments.instances.hard import draws
from experiments.instances.hard.restating import substituted, with_rows
from experiments.instances.ordinary import Generator
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.case import Case
from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, QuadraticConstraint, SumOfProducts

SIZES = (4, 11)  # powers of ten, of a cost or an offset
NEARNESS = (4, 10)  # the same, for how near a warm start is


def after_a_warm_start(rng: Generator) -> Case:
    """The start is so near the optimum that the search may end there."""
    case = _priced(rng, ("linear", "quadratic", "product", "disc", "area"))
    assert case.point is not None
    miss = rng.normal(size=len(case.point)) / draws.magnitude(rng, *NEARNESS)
    return case._replace(x0=case.point.astype(float) + miss)


def beside_a_large_cost(rng: Generator) -> Case:
    """The dear variable may be an integer. It stays at 0, or a row holds it at 1."""
    case, is_held = _priced(rng, ("linear", "linear", "quadratic", "disc")), rng.random() < 0.5
    assert case.point is not None and case.marginals is not None
    base, n, cost = case.problem, len(case.point), draws.magnitude(rng, *SIZES)
    problem, last = substituted(base, np.eye(n, n + 1), [*base.bounds, (0, 2)]), np.eye(n + 1)[n]
    f, is_integer = problem.objective, rng.random() < 0.5
    assert isinstance(f, Linear | Quadratic)
    f = Linear(f.c + cost * last) if isinstance(f, Linear) else Quadratic(f.Q, f.q + cost * last)
    problem, marginals = problem.replace(objective=f, integrality=last * is_integer), case.marginals
    if is_held:
        problem = with_rows(problem, -last, -1)
        marginals = np.insert(marginals, len(base.b_ub), 0 if is_integer else -cost)
    return Case(problem, np.append(case.point, rational([is_held])), marginals=marginals)


def far_from_the_origin(rng: Generator) -> Case:
    """The slack of a row is tiny beside its terms. The bounds are too wide to tell where the optimum is."""
    case = _priced(rng, ("linear", "squares", "product"))
    assert case.point is not None
    n, offset = len(case.point), draws.magnitude(rng, *SIZES)
    problem = with_rows(case.problem, np.vstack([np.eye(n), -np.eye(n)]), [8] * n + [0] * n)
    problem = substituted(problem, np.eye(n), (0, draws.pick(rng, (2 * offset + 8, None))), -offset)
    return Case(problem, case.point + int(offset), marginals=np.pad(case.marginals, (0, 2 * n)))


def limited_to_zero(rng: Generator) -> Case:
    """x·y ≤ 0. Raising that limit to ε lets y grow to ε / x, and x gives way."""
    size, (a, b) = rng.integers(4, 9), (2, 2 + draws.quarters(rng, 0.25, 1))
    problem = Problem(
        Linear([-a, -b]),
        A_ub=[[1, 1]],
        b_ub=[size],
        bounds=[(0, 9), (0, 1)],
        product_constraints=ProductConstraint(Product(np.eye(2)), ub=0),
    )
    return Case(
        problem, rational([size, 0]), marginals=np.array([-a, (a - b) / size]), may_lack_marginals=True
    )


def _priced(rng: Generator, kinds: tuple[str, ...]) -> Case:
    """A minimum inside the box, where some independent constraints bind. A slack row is parallel to each."""
    kind, n = draws.pick(rng, kinds), int(rng.integers(2, 5))
    x = 2.0 ** rng.integers(0, 3, n)
    count = n if kind == "linear" else int(rng.integers(1, n + (kind not in ("disc", "area"))))
    A, prices = draws.quarters(rng, -2, 2, count, n), draws.quarters(rng, 0.25, 3, count)
    limits: dict = {}
    normal, price = np.zeros(n), draws.quarters(rng, 0.25, 2, int(kind in ("disc", "area")))
    if kind == "disc":
        normal = draws.quarters(rng, 0.25, 2, n)
        centre = x - normal / 2
        disc = Quadratic(2 * np.eye(n), -2 * centre, centre @ centre)
        limits = {"quadratic_constraints": QuadraticConstraint(disc, ub=normal @ normal / 4)}
    elif kind == "area":
        normal = -x.prod() / x
        limits = {"product_constraints": ProductConstraint(Product(np.eye(n)), lb=x.prod())}
    elif kind == "product":  # the last row balances the gradient of −Σ γ ln x
        gamma, prices[-1] = draws.quarters(rng, 0.25, 3, n), 1
        A[-1] = gamma / x - prices[:-1] @ A[:-1]
    normals = np.vstack([A, normal[None][: len(price)]])
    if np.linalg.svd(normals, compute_uv=False)[-1] < 0.1:
        return _priced(rng, kinds)

    gradient = -prices @ A - price.sum() * normal
    root = np.eye(n) + np.triu(draws.quarters(rng, -1, 1, n, n), 1)
    objective: Linear | Quadratic | SumOfProducts | Product = Linear(gradient)
    if kind == "quadratic":
        objective = Quadratic(root.T @ root, gradient - root.T @ root @ x)
    elif kind == "squares":
        objective = SumOfProducts(root, -root @ x, root, -root @ x, linear=gradient)
    elif kind == "product":
        objective = Product(np.eye(n), 0, -gamma)
    b = np.append(A @ x, 2 * A @ x + draws.quarters(rng, 0.25, 1, count))
    problem = Problem(objective, A_ub=np.vstack([A, 2 * A]), b_ub=b, bounds=(0, 8), **limits)
    marginals = np.concatenate([-prices, 0 * prices, price if kind == "area" else -price])
    return Case(problem, rational(x), marginals=marginals)


VARIANTS = (*(after_a_warm_start, beside_a_large_cost, far_from_the_origin) * 4, limited_to_zero)
