"""Limits on products that are constant, or that hold only at zero, and large faces."""

import numpy as np
import pytest
import scipy.sparse as sp

from experiments.instances.hard import generate
from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, solve


def test_a_limit_whose_variables_are_all_fixed():
    area = ProductConstraint(Product(np.eye(3)[:2]), ub=10)
    assert (
        solve(Problem(Linear([0, 0, 1]), bounds=[(2, 2), (3, 3), (-5, 5)], product_constraints=area)).fun
        == -5
    )


def test_a_limit_of_zero_has_no_marginal_though_rounding_leaves_its_factor_positive():
    limit = ProductConstraint(Product([[-0.8, -0.6], [0, 1]], [2.7, 1]), ub=0)
    result = solve(Problem(Linear([1, 2]), A_ub=[[0.8, 0.6]], b_ub=[2.7], product_constraints=limit))
    assert result.fun == pytest.approx(3.375) and np.isnan(result.product_constraints.marginals).all()


def test_a_convex_quadratic_has_marginals_on_a_face_too_large_for_newtons_method():
    n = 2200
    Q = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n))
    q = np.random.default_rng(0).normal(size=n)
    result = solve(Problem(Quadratic(Q, q), A_eq=np.ones(n), b_eq=n / 4, bounds=(0, 1)))
    prices = result.eqlin.marginals + result.lower.marginals + result.upper.marginals
    assert Q @ result.x + q == pytest.approx(prices, abs=1e-8)


def test_a_projection_on_a_face_loses_no_slight_curvature_along_a_ray():
    result = solve(generate("graded", 1302731).problem, node_limit=100)
    assert result.bound <= -51.07 and result.stats.lp_solves < 1000  # nor does it split that face for ever


def test_a_factor_that_is_zero_in_decimals_stays_zero_after_a_shift():
    zero = ProductConstraint(Product([[1, 1], [1, 0]], [-105.10, 1]), ub=0)
    corner = Problem(Linear([1, 0]), bounds=[(0.29, 20), (104.81, 105.81)], product_constraints=zero)
    assert solve(corner).fun == pytest.approx(0.29)
    either = ProductConstraint(Product([[1, 1, 0], [0, 0, -1]], [-86199.06, 5]), ub=0)
    bounds = [(7.29, 20), (86191.77, 86192.77), (0, 5)]
    assert solve(Problem(Linear([0, 0, 1]), bounds=bounds, product_constraints=either)).fun == 0
    root = Product([[1, 1], [1, 0]], [-37595.63, 1], [0.1, 1])
    assert solve(Problem(root, bounds=[(5.23, 20), (37590.4, 37591.4)])).fun == 0


def test_an_exact_factor_far_from_the_origin_is_not_taken_for_zero():
    far = 2.0**50
    result = solve(Problem(Product([[1, 1], [0, -1]], [1 - far, 3]), bounds=[(far, far + 8), (0, 1)]))
    assert result.success and result.fun == pytest.approx(3)


def test_a_limit_that_a_fixed_variable_meets_in_decimals():
    margin = ProductConstraint(Product([1, 0], -5000.3), lb=0.4)
    bounds = [(5000.7, 5000.7), (-5, 5)]
    assert solve(Problem(Linear([0, 1]), bounds=bounds, product_constraints=margin)).fun == -5
