"""The three published methods, through `solve`."""

import itertools
import json

import highspy
import numpy as np
import pytest

import jaxmp
from experiments.instances.ordinary import degenerate, in_other_units
from experiments.papers.table_rows import EXAMPLES
from jaxmp import Problem, Product, ProductConstraint, Quadratic, Status, SumOfProducts
from jaxmp.interfaces.families import FAMILIES

EXPECTED = json.loads((EXAMPLES / "expected.json").read_text())
OWN_METHOD = {"jiao2022": "piecewise", "wang2011": "branch-reduce", "jiao2020": "outer-space"}


def minimised(problem, result):
    """The value and the bound, as for minimising, and in logarithms for a product."""
    is_product = isinstance(problem.objective, Product)
    pair = (result.log_fun, result.log_bound) if is_product else (result.fun, result.bound)
    return np.array(pair) * (problem.sign)


def assert_consistent_with_auto(problem, result):
    """Neither solve's bound may pass the other's value. Returns auto's result."""
    reference = jaxmp.solve(problem)
    (value, bound), (other_value, other_bound) = minimised(problem, result), minimised(problem, reference)
    slack = 1e-7 * max(1, abs(other_value)) if np.isfinite(other_value) else 0
    assert not bound > other_value + slack
    assert not other_bound > value + slack
    return reference


def assert_agrees_with_auto(problem, method, **options):
    result = jaxmp.solve(problem, method=method, batch_size=1, **options)
    assert result.status == assert_consistent_with_auto(problem, result).status
    assert result.status in (Status.OPTIMAL, Status.UNBOUNDED)


def curved_problem(seed):
    """A product of two variables, under a product constraint that passes through the middle of the box."""
    rng = np.random.default_rng([seed, 11])
    C, gamma = rng.uniform(-1, 1, (4, 2)), rng.uniform(0.5, 2, 4) * rng.choice([1, 1, -1], 4)
    d = rng.uniform(0.1, 1, 4) - np.minimum(C, 0).sum(axis=1)
    level = np.prod((C[2:].sum(axis=1) / 2 + d[2:]) ** gamma[2:])
    constraint = ProductConstraint(Product(C[2:], d[2:], gamma[2:]), *[(0, level), (level, np.inf)][seed % 2])
    objective = Product(C[:2], d[:2], gamma[:2])
    return Problem(objective, bounds=(0, 1), product_constraints=[constraint], maximize=seed % 4 > 1)


def signed_sum(seed, p=1):
    rng = np.random.default_rng([seed, 12])
    (C, D), (e, g) = rng.uniform(-1, 1, (2, p, 3)), rng.uniform(-1, 1, (2, p))
    objective = SumOfProducts(C, e, D, g, linear=rng.uniform(-1, 1, 3), constant=1)
    rows = {"A_ub": rng.uniform(-1, 1, (3, 3)), "b_ub": rng.uniform(0, 1, 3)}
    return Problem(objective, **rows, bounds=(-1, 2), maximize=seed % 2 == 1)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_method_solves_its_own_papers_examples(name):
    method, optimum = OWN_METHOD[name.split("-")[0]], EXPECTED[name]["fun"]
    result = jaxmp.solve(jaxmp.read(EXAMPLES / name), method=method, batch_size=1)
    assert result.status is Status.OPTIMAL
    assert result.fun == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    assert result.bound <= optimum + 1e-7 * abs(optimum)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_piecewise_agrees_with_auto(family, maximize):
    for seed in range(2):
        problem = jaxmp.random_problem(family, 2 if family == "two-factor" else 3, 4, 4, seed)
        assert_agrees_with_auto(problem.replace(maximize=maximize), "piecewise")


@pytest.mark.parametrize("seed", range(8))
def test_branch_reduce_agrees_with_auto(seed):
    assert_agrees_with_auto(curved_problem(seed), "branch-reduce")
    assert_agrees_with_auto(jaxmp.random_problem("opposed", 3, 4, 3, seed), "branch-reduce")


@pytest.mark.parametrize("seed", range(4))
def test_outer_space_agrees_with_auto(seed):
    """Its error is of first order, so its tree grows like tol^(−p/2) around an optimum inside a face."""
    assert_agrees_with_auto(signed_sum(seed), "outer-space", tol=1e-4)
    assert_agrees_with_auto(signed_sum(seed, p=2), "outer-space", tol=0.05)


@pytest.mark.parametrize("method", OWN_METHOD.values())
def test_bounds_hold_on_degenerate_and_badly_scaled_problems(method):
    def suits(problem):
        tiny = len(problem.bounds) <= 4 and np.isfinite(problem.bounds).all()
        kind = SumOfProducts if method == "outer-space" else Product
        return tiny and isinstance(problem.objective, kind) and not problem.product_constraints

    for i, problem in enumerate(itertools.islice(filter(suits, map(degenerate, itertools.count())), 12)):
        if i % 3 == 0:
            problem = in_other_units(problem, np.random.default_rng(i))[0]
        try:
            result = jaxmp.solve(problem, method=method, batch_size=1, node_limit=40)
        except ValueError as error:
            assert "0/0" in str(error)
            continue
        assert result.status in (assert_consistent_with_auto(problem, result).status, Status.NODE_LIMIT)


def test_outer_space_finds_the_only_point_of_a_region():
    problem = Problem(SumOfProducts([[-1]], 0, [[1]], 2, linear=2), A_ub=[[3]], b_ub=[0])
    result = jaxmp.solve(problem, method="outer-space", batch_size=1)
    assert (result.status, result.fun) == (Status.OPTIMAL, 0)


def test_branch_reduce_proves_that_product_constraints_exclude_each_other():
    limits = (
        ProductConstraint(Product(np.eye(2), 1), lb=3.5),
        ProductConstraint(Product([[1, 2], [2, 1]], 1), ub=11),
    )
    problem = Problem(Product([[1, 3], [3, 1]], 1), bounds=(0, 2), product_constraints=limits)
    assert jaxmp.solve(problem, method="branch-reduce", batch_size=1).status is Status.INFEASIBLE


def test_piecewise_claims_nothing_when_highs_fails_on_its_milps(monkeypatch):
    problem = jaxmp.random_problem("opposed", 3, 4, 4, 0)
    reference, status = jaxmp.solve(problem), highspy.Highs.getModelStatus

    def unknown_if_mixed(highs):
        is_mixed = highspy.HighsVarType.kInteger in highs.getLp().integrality_
        return highspy.HighsModelStatus.kUnknown if is_mixed else status(highs)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", unknown_if_mixed)
    result = jaxmp.solve(problem, method="piecewise", batch_size=1, node_limit=40)
    assert result.status is Status.NODE_LIMIT
    assert result.log_bound <= reference.log_fun


@pytest.mark.parametrize(
    ("method", "make"),
    [
        ("piecewise", lambda seed: jaxmp.random_problem("opposed", 2, 4, 3, seed)),
        ("branch-reduce", lambda seed: jaxmp.random_problem("opposed", 2, 4, 3, seed)),
        ("outer-space", signed_sum),
    ],
)
def test_a_batch_with_many_rectangles_per_round_gives_the_same_optima(method, make):
    problems = [make(seed) for seed in range(3)]
    for problem, result in zip(problems, jaxmp.solve_batch(problems, method=method, tol=1e-3), strict=True):
        assert result.status is Status.OPTIMAL
        assert_consistent_with_auto(problem, result)


@pytest.mark.parametrize(
    ("method", "problem", "need", "others"),
    [
        ("piecewise", curved_problem(0), "no product constraints", '"auto", "chord" or "branch-reduce"'),
        ("branch-reduce", signed_sum(0), "a Product objective", '"auto", "chord" or "outer-space"'),
        ("outer-space", Problem(Quadratic(np.eye(2))), "a SumOfProducts objective", '"auto" or "chord"'),
        (
            "outer-space",
            Problem(SumOfProducts([[1, 0]], 1, [[1, 0]], -1, linear=[0, 1])),
            "a bounded region",
            '"auto" or "chord"',
        ),
        (
            "branch-reduce",
            Problem(Product([[1, 0, 0], [0, 1, 0]], 1), A_ub=[[-1, -1, 0]], b_ub=[-2]),
            "a bounded region",
            '"auto", "chord" or "piecewise"',
        ),
    ],
)
def test_a_method_that_does_not_apply_names_those_that_do(method, problem, need, others):
    with pytest.raises(ValueError, match=f'method="{method}" does not apply.*{need}.* Use {others}'):
        jaxmp.solve(problem, method=method)
