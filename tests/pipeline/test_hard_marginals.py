"""Marginals that a search can get wrong, and the test that they must pass."""

import pickle

import jax
import numpy as np
import pytest
from pytest import approx

from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, QuadraticConstraint, solve
from jaxmp.pipeline.marginals.conditions import with_multipliers, without_multipliers
from tests.paths import FIXTURES

ROWS = np.array([[4.0, 1, 0], [2, 4, 0], [1, 2, 0], [3, -2, 0]])


def test_a_warm_start_keeps_its_marginals():
    disc = QuadraticConstraint(Quadratic(2 * np.eye(2)), ub=25)
    problem = Problem(Linear([3, 4]), maximize=True, quadratic_constraints=disc)
    result = solve(problem, x0=[2.9999991, 3.9999988])
    assert result.quadratic_constraints.marginals == approx([0.5]) and result.x == approx([3, 4], rel=1e-12)


@pytest.mark.parametrize("integrality", [0, [0, 0, 1]])
def test_marginals_balance_the_gradient_beside_a_large_cost(integrality):
    rows = {"A_ub": ROWS, "b_ub": ROWS @ [1, 1, 0], "bounds": [(0, 9), (0, 9), (0, 1)]}
    result = solve(Problem(Linear([-10, -13, 1e8]), **rows, integrality=integrality))
    assert (result.ineqlin.marginals @ ROWS)[:2] == approx([-10, -13]) and (
        result.ineqlin.marginals <= 0
    ).all()


@pytest.mark.parametrize("offset", [1e7, 1e12])
def test_a_slack_row_has_no_price(offset):
    problem = Problem(
        Linear([1, -1]), A_ub=[[-1, 1], [-2, 2]], b_ub=[3, 1], bounds=[(offset, 2 * offset), (0, None)]
    )
    assert solve(problem, method="chord").ineqlin.marginals == approx([0, -0.5], abs=1e-4)


def test_a_product_limited_to_zero_is_not_free():
    def best(limit):
        zero = ProductConstraint(Product(np.eye(2)), ub=limit)
        region = {"A_ub": [[1, 1]], "b_ub": [4], "bounds": [(0, 9), (0, 1)]}
        return solve(Problem(Linear([2, 3]), maximize=True, **region, product_constraints=zero))

    assert best(0.0).fun == 8 and np.isnan(best(0.0).product_constraints.marginals).all()
    assert best(1e-4).product_constraints.marginals == approx([0.25], rel=1e-3)
    assert np.isnan(jax.grad(lambda limit: best(limit).fun)(0.0))


def market(budgets):
    utilities = Product([[3, 1, 0, 0], [0, 0, 2, 2]], gamma=budgets)
    return Problem(utilities, A_ub=[[1, 0, 1, 0], [0, 1, 0, 1]], b_ub=1, maximize=True)


def test_market_prices_survive_large_budgets():
    large, small = solve(market([800, 200])), solve(market([0.8, 0.2]))
    assert large.fun == np.inf and large.ineqlin.log_marginals == approx([750, 250])
    assert small.ineqlin.marginals == approx(small.fun * small.ineqlin.log_marginals)
    assert np.isnan(solve(Problem(Linear([1]))).lower.log_marginals).all()


def test_log_marginals_and_their_derivatives_come_from_the_device_too():
    def prices(budgets):
        log_marginals = solve(market(budgets)).ineqlin.log_marginals
        return log_marginals, log_marginals

    with jax.enable_x64(True):
        slopes, values = jax.jit(jax.jacrev(prices, has_aux=True))(np.array([800.0, 200.0]))
    np.testing.assert_allclose(values, [750, 250])
    np.testing.assert_allclose(slopes, [[0.75, 0.75], [0.25, 0.25]])


@pytest.mark.parametrize("array", [np.asarray, jax.numpy.asarray])
@pytest.mark.parametrize(
    ("on_rows", "passes"),
    [([1, 3, 0, 0], True), ([1, 0, 6, 0], True), ([1.001, 3, 0, 0], False), ([2, 2.5, 0, -1], False)],
    ids=["right", "another valid set", "unbalanced", "a wrong sign"],
)
def test_the_test_of_multipliers(on_rows, passes, array):
    problem = Problem(Linear([-10, -13, 1e8]), A_ub=ROWS, b_ub=ROWS @ [1, 1, 0], bounds=(0, 9))
    with jax.enable_x64(True):
        problem = jax.tree.map(array, problem)
        point = without_multipliers(problem, array([1.0, 1, 0]), array(np.ones(3)))
        assert with_multipliers(problem, point, array(on_rows) * 1.0).is_smooth == passes
        slack = problem.replace(b_ub=problem.b_ub + array([1e-6, 0, 0, 0]))
        point = without_multipliers(jax.tree.map(array, slack), point.x, point.unit)
        assert not with_multipliers(problem, point, array(on_rows) * 1.0).is_smooth


def test_a_stored_result_gets_its_log_marginals():
    stored = pickle.loads((FIXTURES / "release-a1dda43" / "results.pickle").read_bytes())
    for result in stored["product"], stored["stacked"][1]:
        assert result.ineqlin.log_marginals == approx(result.ineqlin.marginals / result.fun)
    assert np.isnan(stored["disc"].quadratic_constraints.log_marginals).all()


def test_a_row_that_fixes_a_variable_has_its_price():
    rows = {"A_ub": [[-1, 0, 0]], "b_ub": [-1], "A_eq": [[0, 1, 0]], "b_eq": [2], "bounds": (None, None)}
    result = solve(Problem(Quadratic(2 * np.eye(3)), **rows))
    assert result.ineqlin.marginals == approx([-2]) and result.eqlin.marginals == approx([4])


def test_a_factor_that_is_tiny_beside_its_terms_is_priced_at_its_value():
    start, elapsed = 1.7e9, Product(np.eye(2), [-1.7e9, 0])
    result = solve(Problem(elapsed, bounds=[(start + 2**-10, start + 10), (2, 5)]))
    assert result.lower.marginals == approx([2, 2**-10])
    limit, bounds = ProductConstraint(elapsed, lb=1), [(start, start + 2**-10), (0, 1e5)]
    result = solve(Problem(Linear([0, 1]), bounds=bounds, product_constraints=limit))
    assert result.upper.marginals == approx([-(2**20), 0])
