"""Integer models whose rows span many orders of magnitude, against enumeration."""

import itertools

import jax
import numpy as np
import pytest

import jaxmp
from jaxmp import Linear, Problem, Product, ProductConstraint, QuadraticConstraint, Status, SumOfProducts
from jaxmp.lowering.big_m import without_big_ms


@pytest.mark.parametrize("is_integer", [1, 0])
@pytest.mark.parametrize("seed", range(16))
def test_jobs_on_one_machine_with_a_big_m(seed, is_integer):
    rng, big, jobs = np.random.default_rng(seed), 10.0 ** (6 + seed % (4 if is_integer else 3)), 4
    lengths, weights, releases = rng.integers(1, 10, (3, jobs))
    pairs, columns = list(itertools.combinations(range(jobs), 2)), np.eye(jobs + 6)
    rows = np.array([columns[i] - columns[j] + big * columns[jobs + k] for k, (i, j) in enumerate(pairs)])
    limits = [big - lengths[i] for i, _ in pairs] + [-lengths[j] for _, j in pairs]
    problem = Problem(
        Linear(weights @ columns[:jobs]),
        A_ub=np.vstack([rows, -rows]),
        b_ub=limits,
        bounds=[(release, [None, big, 100][seed % 3]) for release in releases] + [(0, 1)] * 6,
        integrality=[is_integer] * jobs + [1] * 6,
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
    for seed in range(40):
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
    assert proved >= 38


def test_cuts_do_not_lose_the_optimum_beside_a_moderate_m():
    rows = np.array([[0, -1, -1, 0, 0, 1e4], [0, -1, 0, -1e4, -1, 0], [1e4, 0, 1, 0, -1, 0]])
    problem = Problem(
        Linear([0, -1, 6, 0, 5, 0]),
        A_ub=np.vstack([rows, -rows]),
        b_ub=[9996, 9996, 9993, -7, -7, -7],
        bounds=[(0, 1), (-100, -7), (8, 100), (-1, 0), (9, 100), (0, 1)],
        integrality=1,
    )
    result = jaxmp.solve(problem)
    assert result.success and result.fun == 145


@pytest.mark.parametrize(
    ("objective", "function", "point"),
    [
        (
            Linear([-0.5, 0]),
            SumOfProducts([[7.5e6, 0], [1.5, 1]], 0, [[2, 0], [0, -0.5]], [-0.75, 0.25]),
            [1, 3],
        ),
        (
            SumOfProducts([2, 0], 1, [2, 0], -1.75, linear=[0.75, 0]),
            SumOfProducts([[-678224.75, 0], [1.75, 1.5]], 0, [[0.75, 0], [2, -2]], -1.25),
            [2, 1],
        ),
        (
            SumOfProducts(
                [[-1.5, 0.75], [1, 1.25], [-1, 0]],
                [0.25, -1.75, -0.25],
                [[0, -1.75], [0.5, -1], [0, -2]],
                [0.75, 0.25, -1],
                linear=[0.25, 0],
            ),
            SumOfProducts([[0, 25000], [-0.5, 2]], 0, [[0, -1.5], [-1.75, -2]], [-1.75, -1]),
            [0, 3],
        ),
    ],
)
def test_the_one_whole_point_on_a_steep_curve_is_found(objective, function, point):
    value = (function.C @ point) @ (function.D @ point + function.g)
    problem = Problem(
        objective,
        bounds=[(0, 3 if entry > 1 else 1) for entry in point],
        quadratic_constraints=QuadraticConstraint(function, value, value),
        integrality=1,
        maximize=True,
    )
    result = jaxmp.solve(problem)
    assert result.success and result.x.tolist() == point


@pytest.mark.parametrize("big", [1e7, 1e10])
def test_a_row_that_a_big_m_nearly_closes_has_no_price(big):
    """With the switch on, x ≤ 1 binds, and x ≤ 1.25 does not."""

    def best(limits):
        rows = {"A_ub": [[1, big], [1, 0]], "b_ub": limits, "bounds": [(0, 9), (0, 1)], "integrality": [0, 1]}
        return jaxmp.solve(Problem(Product([[1, 0], [0, 1]], 1), **rows, maximize=True))

    limits = np.array([big + 1.25, 1])
    assert best(limits).ineqlin.marginals == pytest.approx([0, 2])
    with jax.enable_x64(True):
        assert np.asarray(jax.grad(lambda limits: best(limits).x[0])(limits)) == pytest.approx([0, 1])
        assert np.asarray(
            jax.grad(lambda limits: best(limits).x[0])(limits - np.array([0.5, 0]))
        ) == pytest.approx([1, 0])


@pytest.mark.parametrize("big", [1e7, 1627944339, 1e12])
def test_a_point_gains_nothing_from_the_rounding_of_a_big_m(big):
    """The greatest x·y with x + 3y ≤ 1 if the switch is on, and x + y ≤ 1/4 if it is off, is 1/12."""
    problem = Problem(
        Product(np.eye(2, 3)),
        A_ub=[[1, 3, big], [1, 1, -big]],
        b_ub=[big + 1, 0.25],
        bounds=[(0, 5), (0, 5), (0, 1)],
        integrality=[0, 0, 1],
        maximize=True,
    )
    result = jaxmp.solve(problem)
    assert result.success and result.x @ [1, 3, 0] <= 1 + 1e-14
    assert result.fun == pytest.approx(1 / 12, rel=1e-6)
    assert result.ineqlin.marginals == pytest.approx([1 / 6, 0], abs=1e-5)


def test_a_limit_that_is_rounded_beside_a_big_m_keeps_its_whole_point():
    """1e9 + 0.3 is rounded down, so 0.1·3 exceeds what is left of it."""
    problem = Problem(
        Linear([1, 100]),
        A_ub=[0.1, 1e9],
        b_ub=1e9 + 0.3,
        bounds=[(0, 9), (0, 1)],
        integrality=1,
        maximize=True,
    )
    result = jaxmp.solve(problem)
    assert result.success and result.x.tolist() == [3, 1]


@pytest.mark.parametrize("seed", range(6))
def test_a_bound_that_stops_short_by_less_than_a_step_is_rounded_up(seed):
    """Several knapsack rows keep HiGHS searching until its gap is just under the profits' step of 1."""
    rng = np.random.default_rng(seed)
    A = rng.integers(1, 100, (4, 18))
    profits, limits = A.mean(axis=0).round() + rng.integers(1, 30, 18), A.sum(axis=1) // 2
    points = np.arange(2**18)[:, None] >> np.arange(18) & 1
    best = (points @ profits)[(points @ A.T <= limits).all(axis=1)].max()
    problem = Problem(Linear(profits), A_ub=A, b_ub=limits, bounds=(0, 1), integrality=1, maximize=True)
    result = jaxmp.solve(problem)
    assert result.success and result.fun == best


def test_a_constant_may_cancel_large_costs():
    objective = Linear([3e8 + 0.25, 2e8 - 0.5, 5e8 + 1], -7e8)
    result = jaxmp.solve(Problem(objective, A_ub=[-3, -2, -5], b_ub=-7, bounds=(0, 3), integrality=1))
    assert result.success and result.fun == -0.75


@pytest.mark.parametrize("seed", range(20))
def test_cutting_down_big_ms_keeps_exactly_the_whole_points(seed):
    rng, n = np.random.default_rng(seed), 4
    A = rng.integers(-4, 5, (3, n)) * rng.choice([1, 1, 1e8], (3, n))
    box = np.sort(rng.integers(-2, 3, (2, n)), axis=0).astype(float)
    points = np.array(list(itertools.product(*(np.arange(lower, upper + 1) for lower, upper in box.T))))
    b = A @ rng.choice(points) + rng.integers(3, size=3)
    cut, limits = without_big_ms(A, b, np.zeros(3, bool), box, np.ones(n, bool))
    assert (np.abs(cut) <= np.abs(A)).all()
    np.testing.assert_array_equal((points @ cut.T <= limits).all(axis=1), (points @ A.T <= b).all(axis=1))


def test_a_slack_so_large_that_its_rounding_exceeds_the_tolerance_of_highs():
    problem = Problem(
        Linear([3, 0, -5, -1]),
        A_ub=[0, -1, 0, 0],
        b_ub=0,
        A_eq=[-94020635.11, 1, 1.06, 94020634.13],
        b_eq=0.16,
        bounds=[(0, 2), (0, None), (0, 2), (0, 2)],
        integrality=[1, 0, 1, 1],
    )
    result = jaxmp.solve(problem)
    assert result.success and result.fun == -7
