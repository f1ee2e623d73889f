"""Small numbers that decide: faint terms, the rounding of decimals, and what an excess by rounding gains."""

import numpy as np
import pytest
from pytest import approx

from jaxmp import (
    Linear,
    Problem,
    Product,
    ProductConstraint,
    Quadratic,
    QuadraticConstraint,
    Status,
    SumOfProducts,
    solve,
)

TIE = {"A_ub": [[1, -1]], "b_ub": [1]}  # it keeps the second variable in the units of the first


def test_a_small_square_on_a_large_variable_counts():
    limit = QuadraticConstraint(Quadratic(np.diag([2, -2e-12])), ub=1)
    bounds = [(1, None), (0, 1e10)]
    problem = Problem(Linear([1, 0]), maximize=True, **TIE, bounds=bounds, quadratic_constraints=limit)
    assert solve(problem, node_limit=50).bound >= 1e4


@pytest.mark.parametrize("faint", [1e-13, 1e-15, 1e-17])
@pytest.mark.parametrize("as_products", [False, True])
def test_a_faint_product_along_an_open_variable_counts(faint, as_products):
    f = SumOfProducts([[1, -faint]], 0, [[1, 0]], 0) if as_products else Quadratic([[2, -2 * faint], [0, 0]])
    region = {"A_ub": [[1, -1]] * 20, "b_ub": np.arange(1, 21), "bounds": [(0, 1), (0, None)]}
    assert solve(Problem(f, **region), node_limit=50).bound == -np.inf
    limited = Problem(Linear([-1, 0]), **region, quadratic_constraints=QuadraticConstraint(f, ub=-1))
    assert solve(limited, node_limit=50).bound <= -1


def test_a_faint_cost_counts_beside_integers():
    rows = {"A_ub": [[1, -1, 0]] * 20 + [[2, 0, 2]], "b_ub": [*range(1, 21), 3]}
    problem = Problem(
        Linear([-1, -1e-15, -1]), **rows, bounds=[(0, 1), (0, 1e15), (0, 1)], integrality=[1, 0, 1]
    )
    assert solve(problem, node_limit=50).bound <= -2


def test_a_row_in_cents_that_is_met_exactly_keeps_its_point():
    row = {"A_ub": [[0.82, 571247.67, -571248.49]], "b_ub": [0]}
    problem = Problem(
        Linear([1, 1, -1]), maximize=True, **row, bounds=[(0, 1), (0, 1), (1, 2)], integrality=1
    )
    assert solve(problem).fun == approx(1)


def test_integers_far_from_zero_keep_their_point():
    row = {"A_eq": [[0.64, 0.51]], "b_eq": [115000001.15]}
    assert solve(Problem(Linear([1, 0], -1e8), **row, bounds=(1e8, 1e8 + 5), integrality=1)).fun == approx(1)


def test_a_row_that_is_missed_by_a_cent_loses_its_point():
    row = {"A_ub": [[0.64, 0.51]], "b_ub": [115000001.14]}
    problem = Problem(Linear([3, 2], -5e8), **row, bounds=(1e8, 1e8 + 5), integrality=1, maximize=True)
    result = solve(problem)
    assert result.success and result.fun == 4


def test_a_point_that_is_not_quite_whole_is_branched_away():
    row = {"A_eq": [[10000002.46, -10000000.24]], "b_eq": [4.44]}
    result = solve(Problem(Linear([2, -2]), **row, bounds=(0, 2), integrality=1, maximize=True))
    assert result.success and result.x.tolist() == [2, 2]


def test_a_factor_that_rounding_makes_negative_is_zero():
    f = Product([[0.64, 0.51], [1, 0]], [-115000001.15, 0])
    for sign in 1, -1:
        nudged = Product(f.C, f.d + np.array([sign * 3e-8, 0]))
        result = solve(Problem(nudged, bounds=(1e8 + 1, 1e8 + 5)))
        assert result.success and result.x.tolist() == [1e8 + 1] * 2


@pytest.mark.parametrize("centre", [1e6, 1e6 + 0.1])
def test_what_rounding_gains_on_a_quadratic_limit_is_in_the_gap(centre):
    """(x − centre)² ≥ 4, multiplied out. Rounding the square moves the second optimum by 2e-5 at most."""
    limit = QuadraticConstraint(Quadratic([[2]], -2 * centre, centre**2), lb=4)
    result = solve(Problem(Linear([1], -centre), bounds=(centre, centre + 10), quadratic_constraints=limit))
    assert result.success and result.fun == approx(2, abs=2e-6 if centre % 1 == 0 else 2e-5)


def test_what_rounding_gains_on_a_product_limit_is_in_the_gap():
    limit = ProductConstraint(Product(np.eye(2), -1e8), lb=4)
    problem = Problem(Linear([1e3, 1e3], -2e11 - 3999), bounds=(1e8, 1e8 + 10), product_constraints=limit)
    result = solve(problem)
    assert result.status is Status.OPTIMAL and result.fun == approx(1, abs=1e-4)


def test_a_bound_is_charged_as_far_out_as_its_point_lies():
    rows = {"A_ub": [[-1 + 2.0**-28, 1], [5 + 10 * 2.0**-28, -5]], "b_ub": [5 * 2.0**-31, 70 * 2.0**-31]}
    assert solve(Problem(Linear([1, 1]), **rows, bounds=(-2, 2), maximize=True)).bound >= 1.5833333327


def test_an_eigenvectors_faint_entry_is_not_trusted_on_a_far_variable():
    """Minimise s with (1.75·2⁻⁵⁷x + y + z/2 + 2)(y/2 + 3z/4 − 1) + z + s ≥ 0, for x up to 2⁵⁷."""
    f = SumOfProducts([[1.75 * 2.0**-57, 1, 0.5, 0]], 2, [[0, 0.5, 0.75, 0]], -1, linear=[0, 0, 1, 1])
    problem = Problem(
        Linear([0, 0, 0, 1]),
        A_ub=[[-1.25, 1.25, 2, 0], [-0.5, 1.25, 0.75, 0]],
        b_ub=[4.25, 2.25],
        bounds=[(0, 2.0**57), (0, 1), (0, 1), (None, None)],
        quadratic_constraints=QuadraticConstraint(f, lb=0),
    )
    assert solve(problem).fun == approx(-2.3125, rel=1e-5)


def test_a_faint_entry_does_not_pass_for_the_rounding_of_its_eigenvector():
    faint = 2.0**-49
    f = SumOfProducts(
        [[1.25, 0, 0, 0]], 1.25, [[0, 1.25, -0.75 * faint, 0]], -1.5, linear=[-0.75, 1, faint, -1]
    )
    ties = [
        [1.25, 2, -1.75],
        [1, 0.25, -2],
        [1.5, 0.75, -1.75],
        [1, 1.25, -1.25],
        [0.75, 0.5, -1.5],
        [2, 1.75, -0.25],
    ]
    problem = Problem(
        Linear([0, 0, 0, 1]),
        A_ub=np.pad([[0, 0, 1], *ties], ((0, 0), (0, 1))),
        b_ub=[1 / faint, 4.25, 1.5, 3.25, 2.5, 2.25, 3.75],
        bounds=[(0, 1), (0, 1), (0, None), (None, None)],
        quadratic_constraints=QuadraticConstraint(f, ub=0),
    )
    assert solve(problem).fun == approx(-5.375, rel=1e-5)
