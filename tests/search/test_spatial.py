"""The search of the factorable form, against enumeration, SCIP and optima known in closed form."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from experiments.instances import sparse
from experiments.judges import scip
from experiments.judges.campaign import check
from experiments.judges.judge import value_at, violation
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


@pytest.mark.parametrize("seed", range(21))
def test_each_kind_of_model_is_judged_right(seed):
    verdict = check("sparse", seed, rescaled=seed < 7)
    assert verdict.finding in ("agrees", "checked"), verdict


@pytest.mark.parametrize("seed", range(3))
def test_a_maximum_cut_agrees_with_enumeration(seed):
    problem, sides = sparse.max_cut(13, seed), np.array(list(itertools.product((0, 1), repeat=13)))
    f, result = problem.objective, solve(problem)
    assert result.success and result.fun == (((sides @ f.Q) * sides).sum(axis=1) / 2 + sides @ f.q).max()


@pytest.mark.parametrize("seed", range(3))
def test_a_portfolio_of_few_assets_agrees_with_enumeration(seed):
    problem, least = sparse.portfolio(12, 3, seed), np.inf
    for held in itertools.chain(*(itertools.combinations(range(12), count) for count in (1, 2, 3))):
        weights = np.linalg.solve(problem.objective.Q[np.ix_(held, held)], np.ones(len(held)))
        least = min(least, 0.5 / weights.sum()) if (weights >= 0).all() else least
    result = solve(problem)
    assert result.success and result.bound <= least and result.fun == pytest.approx(least, rel=1e-6)


def test_a_pooling_network_with_three_pools_agrees_with_scip():
    """SCIP finds this value at once, and then takes minutes over the proof."""
    problem = sparse.pooling(6, 3, 4, 2, 0)
    result = solve(problem)
    assert result.success and result.fun == pytest.approx(1232.5) and violation(problem, result.x) < 1e-9


@pytest.mark.parametrize("limit", [0.21873, 0.6180339, 3.14159])
def test_a_gear_ratio_under_a_limit_agrees_with_enumeration(limit):
    teeth, ratio = np.arange(14, 51), Product(np.eye(4), 0, [1, 1, -1, -1])
    pairs = np.unique(np.outer(teeth, teeth))
    under = ProductConstraint(ratio, ub=limit)
    problem = Problem(ratio, bounds=(14, 50), product_constraints=under, integrality=1, maximize=True)
    result, ratios = solve(problem, tol=1e-8, node_limit=500), np.outer(pairs, 1 / pairs)
    assert result.success and result.fun == pytest.approx(ratios[ratios <= limit].max(), rel=1e-12)


def test_parts_are_searched_apart():
    """In one tree the nodes would be exponential in their number."""
    problem = sparse.separate_curves(30, 0, is_convex=False)
    products = [each.function.Q[2 * i, 2 * i + 1] / 2 for i, each in enumerate(problem.quadratic_constraints)]
    costs, shorter = np.sort(problem.objective.c.reshape(-1, 2)), 1 / (3 * np.array(products))
    result = solve(problem, node_limit=30 * 20)
    assert result.success and result.fun == pytest.approx(3 * costs[:, 0].sum() + costs[:, 1] @ shorter)


def test_a_part_that_is_in_no_row_gets_a_point():
    result = solve(sparse.max_cut(25, 2))
    assert result.success and result.fun == 79 and set(result.bounders) == {"propagation", "planes", "cuts"}


def least_over_ellipses(problem):
    pairs = enumerate(zip(problem.objective.c.reshape(-1, 2), problem.quadratic_constraints, strict=True))
    blocks = [
        (c, sp.csr_array(each.function.Q)[2 * i : 2 * i + 2, 2 * i : 2 * i + 2].toarray())
        for i, (c, each) in pairs
    ]
    return -sum(np.sqrt(c @ np.linalg.solve((Q + Q.T) / 4, c)) for c, Q in blocks)


@pytest.mark.parametrize(
    ("build", "size", "least"),
    [
        (sparse.ball, 4000, lambda problem: -np.linalg.norm(problem.objective.c)),
        (sparse.separate_curves, 1000, least_over_ellipses),
    ],
)
def test_sparse_constraints_are_solved_without_a_dense_table(build, size, least):
    problem = build(size, 0)
    tracemalloc.start()
    try:
        result, peak = solve(problem), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success and result.fun == pytest.approx(least(problem), rel=1e-6)
    assert peak < 8 * len(result.x) * size


@pytest.mark.parametrize(
    "problem", [sparse.packing(5, 0), sparse.trim_loss(4, 3, 1), sparse.pooling(5, 2, 3, 2, 1)]
)
def test_every_unfinished_search_has_a_valid_point_and_bound(problem):
    """The bound must not cut off SCIP's point, which need not be the best."""
    best, sign = scip.solve(problem, tol=0.2).value, -1 if problem.maximize else 1
    for limit in 1, 4, 15:
        result = solve(problem, node_limit=limit)
        assert result.stats.nodes <= limit and sign * (result.bound - best) <= 1e-5 * abs(best)
        if not np.isnan(result.fun):
            assert violation(problem, result.x) < 1e-7
            assert sign * result.fun == pytest.approx(value_at(problem, result.x))
    assert not np.isnan(result.fun)


def test_a_decimal_step_of_the_objective_closes_no_better_point():
    outside = QuadraticConstraint(Quadratic(np.diag([6, 4])), lb=6)
    assert solve(Problem(Linear([3, 15]), quadratic_constraints=outside, integrality=1)).fun == 6
    assert solve(
        Problem(Linear([0.3, 0.7]), quadratic_constraints=outside, integrality=1)
    ).fun == pytest.approx(0.6)


def test_secants_of_an_integers_square_hold_at_every_whole_point():
    problem = Problem(
        sparse.products(3, [(0, 0, 20)], [23.5, 1, 1]),
        bounds=[(-1, 3), (0, 4), (0, 4)],
        quadratic_constraints=QuadraticConstraint(sparse.products(3, [(1, 2, 1)], [4, 0, 0]), lb=0),
        integrality=[1, 0, 0],
    )
    result = solve(problem)
    assert result.success and result.fun == 0


@pytest.mark.parametrize(
    ("rows", "bounds", "most"),
    [
        ({"A_eq": [0.07, -0.05, 0], "b_eq": 1.97}, [(100, 101), (100, 103), (0, 0)], 10302),
        ({"A_ub": [0, 10.6, 0], "b_ub": 1070.6}, [(0, 2), (100, 101), (0, 0)], 202),
        ({"A_ub": [10.3, 0.4, 0], "b_ub": 10.7}, (0, 1), 1),
        ({"A_eq": [10.1, 0.2, 0.4], "b_eq": 10.3}, (0, 1), 1),
    ],
)
def test_a_row_met_in_decimals_survives_a_shift_and_a_product_with_a_binary(rows, bounds, most):
    xy = sparse.products(3, [(0, 1, 1)])
    result = solve(Problem(xy, **rows, bounds=bounds, integrality=1, maximize=True))
    assert result.success and result.fun == most


def test_a_part_rounds_its_bound_to_the_stride_only_with_the_margin():
    Q = 2 * (np.outer([4, -15, 0], [4, -15, 0]) + np.diag([0, 0, 1]))
    result = solve(Problem(Quadratic(Q), bounds=[(1, 16), (0, 5), (0, 3)], integrality=1))
    assert result.success and result.fun == 0


@pytest.mark.parametrize("width", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("F", [[[1, 1, 0], [0, 2, 1], [1, 0, 2]], [[1, 1, 0], [0, 2, 1]]])
def test_loose_bounds_around_an_ellipsoid_or_a_cylinder_cost_no_proof(F, width):
    F, c = np.array(F), np.array([-3.3, 1.7, 5.1])[: len(F)]
    inside = QuadraticConstraint(Quadratic(2 * F.T @ F), ub=1)
    result = solve(
        Problem(Linear(c @ F), bounds=(-width, width), quadratic_constraints=inside), node_limit=99
    )
    assert result.bound <= -np.linalg.norm(c) + 1e-12
    assert result.success and result.fun == pytest.approx(-np.linalg.norm(c))


@pytest.mark.parametrize("seed", [2301394, 2301786, 2302381])
def test_a_product_of_two_tiny_variables_does_not_pass_for_zero(seed):
    assert check("sparse", seed, rescaled=True).finding in ("agrees", "checked")


def test_an_open_line_offers_no_point_at_infinity():
    f = SumOfProducts([[0, 2, 0, 0]], 0, [[2, -1, -1, 2]], 1, linear=[-1, 0, 0, 0])
    bounds = [(None, 1), (None, 0), (-2, 3), (None, 1)]
    assert solve(Problem(f, bounds=bounds, integrality=1, maximize=True)).status is Status.UNBOUNDED


def test_a_ray_that_keeps_a_product_at_zero():
    limit = QuadraticConstraint(sparse.products(2, [(0, 1, 1)]), ub=3)
    result = solve(Problem(Linear([-1, 0]), quadratic_constraints=limit))
    assert result.status is Status.UNBOUNDED and result.ray[0] > 0 and result.x[1] == result.ray[1] == 0


def test_a_quadratic_with_few_entries_keeps_only_those():
    Q = sp.coo_array(([2.0, 3.0], ([5, 7], [7, 90_000])), (100_000, 100_000))
    stored = pickle.dumps(Quadratic(Q))
    f = pickle.loads(stored)
    assert len(stored) < 10_000 and (f.Q != Q).nnz == 0 and f.q.shape == (100_000,) and not f.q.any()
