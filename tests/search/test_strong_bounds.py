"""Searches that reach the lifted bound or branch on x, against enumeration and the chords alone."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import jaxmp
from experiments.instances.ordinary import box_qp, many_directions
from experiments.judges import scip
from experiments.judges.forcing import force
from jaxmp.base.definite import largest_eigenvalue
from jaxmp.search import race
from jaxmp.search.bounders.shor.bound import NO_PARABOLOID
from jaxmp.search.bounders.shor.cuts import Catalogue
from jaxmp.search.kernel_calls import Kernels


@pytest.fixture
def early(monkeypatch, request):
    """The bound in the test's name is used from the first round on."""
    force("lifted" if "lifted" in request.node.name else "shor", monkeypatch.setattr)


@pytest.mark.parametrize("seed", range(3))
def test_lifted_products_agree_with_the_chords(seed, early):
    problem = many_directions(3 * seed + 2)
    result, plain = jaxmp.solve(problem), jaxmp.solve(problem, method="chord")
    assert result.success and "lifted" in result.bounders
    assert result.log_bound <= plain.log_fun and result.log_fun == pytest.approx(plain.log_fun, abs=1e-6)


def test_the_lifted_bound_proves_fourteen_opposed_factors_in_few_splits():
    result = jaxmp.solve(jaxmp.random_problem("opposed", 14, 20, 60, 7), node_limit=3000)
    assert result.success


@pytest.mark.parametrize("seed", range(4))
def test_box_qps_agree_with_enumeration(seed, early):
    """With a diagonal that is not negative, a maximum is at a corner."""
    f = box_qp(14, 100, seed).objective
    Q = f.Q + np.diag(np.abs(f.Q.diagonal()) * (seed % 2) - f.Q.diagonal())
    corners = np.array(list(itertools.product([0, 1], repeat=14)))
    best = (((corners @ Q) * corners).sum(axis=1) / 2 + corners @ f.q).max()
    result = jaxmp.solve(jaxmp.Problem(jaxmp.Quadratic(Q, f.q), bounds=(0, 1), maximize=True))
    assert result.success and "shor" in result.bounders
    assert result.bound >= best and result.fun == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_quadratics_under_rows_agree_with_scip(seed, early):
    problem = many_directions(3 * seed + 1)
    result, peer = jaxmp.solve(problem), scip.solve(problem)
    assert result.success and result.fun == pytest.approx(peer.value, rel=1e-5, abs=1e-5)


def test_a_dense_box_qp_needs_few_nodes_and_limits_leave_a_valid_bound():
    problem = box_qp(30, 100, 5)
    result = jaxmp.solve(problem, node_limit=500)
    assert result.success
    for limit in (result.stats.nodes // 2, result.stats.nodes - 2):
        stopped = jaxmp.solve(problem, node_limit=limit)
        assert stopped.stats.nodes <= limit and stopped.bound >= result.fun


def test_a_rival_that_gets_nowhere_leaves_the_proof_to_the_rectangles(early, monkeypatch):
    problem = box_qp(12, 100, 1)
    expected = jaxmp.solve(problem).fun
    monkeypatch.setattr("jaxmp.search.bounders.shor.bounder.certify", lambda *_: NO_PARABOLOID)
    monkeypatch.setattr(race, "_LEAST_PATIENCE", 0.0)
    result = jaxmp.solve(problem)
    assert result.success and "shor" in result.bounders and result.fun == pytest.approx(expected, rel=1e-6)


def test_shifted_multipliers_raise_the_bound_where_upper_bounds_are_only_implied(monkeypatch):
    problem = jaxmp.random_problem("mixed", 6, 45, 210, 2)
    optimum = jaxmp.solve(problem, method="chord").log_fun
    relieved = jaxmp.solve(problem)
    monkeypatch.setattr("jaxmp.search.bounders.sweeps.plan._repair", lambda *_: None)
    assert relieved.success and relieved.log_bound <= optimum <= relieved.log_fun + 1e-6
    assert relieved.stats.nodes < jaxmp.solve(problem).stats.nodes


@pytest.mark.parametrize("name", ["shor", "lifted"])
def test_the_error_of_the_eigenvectors_is_charged(name, monkeypatch):
    """A wide variable has tiny coefficients, a constant cancels the rest, and −x beats the start x."""
    C = np.random.default_rng(7).normal(size=(6, 13)) * np.append(1e-6, np.ones(12))
    C, D, bounds = C * 2.0**23, -C * 256, [[-256, 256]] + [[-1 / 256, 1 / 256]] * 12
    first = jaxmp.solve(jaxmp.Problem(jaxmp.SumOfProducts(C, 0, D, 0), bounds=bounds))
    x, linear = first.x, np.eye(13)[0] * 1.5e-6 / first.x[0]
    if name == "lifted":
        force(name, monkeypatch.setattr)
    f = jaxmp.SumOfProducts(C, 0, D, 0, linear=linear, constant=-first.fun)
    result = jaxmp.solve(jaxmp.Problem(f, bounds=bounds), x0=x, node_limit=300)

    def exactly(row):
        return -sum(Fraction(c) * Fraction(value) for c, value in zip(row, x, strict=True))

    products = sum(exactly(c) * exactly(d) for c, d in zip(C, D, strict=True))
    assert result.bound <= products + exactly(linear) - Fraction(first.fun)


@pytest.mark.parametrize("shift", [0, 0.5, 40])
def test_the_largest_eigenvalue_is_estimated_from_just_above(shift):
    rng = np.random.default_rng(27)
    values, axes = rng.uniform(-shift, 1, (20, 12)), np.linalg.qr(rng.normal(size=(20, 12, 12)))[0]
    values[:, :3] = rng.uniform(1, 1.02, (20, 3))
    ratios = largest_eigenvalue(axes * values[:, None] @ axes.mT, 0.97) / values.max(axis=1)
    assert (ratios > 1 - 1e-4).all() and (ratios < 1.01).all()


@pytest.mark.parametrize("top", [-3, 0, 0.9, 5, 1e6, 1e60])
def test_the_eigenvalue_estimate_neither_overflows_nor_falls_under_its_floor(top):
    matrices = np.diag([top, -3.0, -200.0])[None]
    assert largest_eigenvalue(matrices, 0.97) == pytest.approx([max(top, 0.97)], rel=1e-3)


def test_the_pool_takes_the_most_violated_cuts_that_it_lacks():
    rng, catalogue = np.random.default_rng(27), Catalogue(12, 2)
    u = rng.normal(size=(15, 3))
    products = np.corrcoef(u)
    values = catalogue.cuts(np.arange(len(catalogue))).values(products)
    worst, weights = np.argsort(values), 1.0 * (np.arange(50) < 5)
    numbers, _ = catalogue.renewed(worst[:50], weights, products, np.ones(15, bool))
    assert values[worst[20]] < 0 and set(numbers) == {0, *worst[:20]}


def test_the_signs_of_the_exponents_do_not_change_the_sweeps_shape(monkeypatch):
    shapes, new = set(), Kernels.new
    monkeypatch.setattr(Kernels, "new", lambda *given: shapes.add(given[2].faces.shape) or new(*given))
    problems = [jaxmp.random_problem("mixed-box", 20, 50, 100, seed) for seed in range(12)]
    for problem in problems:
        jaxmp.solve(problem, node_limit=1)
    assert len(shapes) == 1 and len({(each.objective.gamma > 0).sum() for each in problems}) > 4
