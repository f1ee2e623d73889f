"""Integer models whose rows span many orders of magnitude, against enumeration."""

import itertools

import numpy as np
import pytest

import jaxmp
from jaxmp import Linear, Problem, Product, ProductConstraint, Status


@pytest.mark.parametrize("is_whole", [1, 0])
@pytest.mark.parametrize("seed", range(16))
def test_jobs_on_one_machine_with_a_big_m(seed, is_whole):
    rng, big, jobs = np.random.default_rng(seed), 10.0 ** (6 + seed % (4 if is_whole else 3)), 4
    lengths, weights, releases = rng.integers(1, 10, (3, jobs))
    pairs, columns = list(itertools.combinations(range(jobs), 2)), np.eye(jobs + 6)
    rows = np.array([columns[i] - columns[j] + big * columns[jobs + k] for k, (i, j) in enumerate(pairs)])
    limits = [big - lengths[i] for i, _ in pairs] + [-lengths[j] for _, j in pairs]
    problem = Problem(
        Linear(weights @ columns[:jobs]),
        A_ub=np.vstack([rows, -rows]),
        b_ub=limits,
        bounds=[(release, [None, big, 100][seed % 3]) for release in releases] + [(0, 1)] * 6,
        integrality=[is_whole] * jobs + [1] * 6,
    )

    def cost(order):
        free = total = 0
        for job in order:
            start = max(free, releases[job])
            free, total = start + lengths[job], total + weights[job] * start
        return total

    best, result = min(map(cost, itertools.permutations(range(jobs)))), jaxmp.solve(problem)
    assert result.success and result.bound <= best and result.fun == pytest.approx(best, rel=1e-6)


def test_factors_whose_coefficients_span_twelve_orders():
    proved = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        C, d = 10 ** rng.uniform(-12, 0, (3, 5)), 10 ** rng.uniform(-12, 0, 3)
        gamma, cost = rng.choice([1, -1, 0.5, 2], 3), rng.normal(size=5)
        points = np.array(list(itertools.product(range(4), repeat=5)))
        products = np.prod((points @ C.T + d) ** gamma, axis=1)
        limit = 1.0001 * np.quantile(products, rng.uniform(0.1, 0.9))
        best = (points[products <= limit] @ cost).min()
        constraint = ProductConstraint(Product(C, d, gamma), ub=limit)
        result = jaxmp.solve(
            Problem(Linear(cost), bounds=(0, 3), product_constraints=constraint, integrality=1)
        )
        assert result.status in (Status.OPTIMAL, Status.NUMERICAL) and result.bound <= best + 1e-12
        proved += result.success
    assert proved >= 95
