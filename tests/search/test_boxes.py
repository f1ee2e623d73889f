"""The search of boxes for a product in few variables, against sampled values, SCIP and rectangles."""

import decimal
import itertools
from decimal import Decimal

import jax
import numpy as np
import pytest

import jaxmp
from experiments.instances.families import path_loss, rayleigh
from experiments.instances.ordinary import few_variables
from experiments.judges import scip
from jaxmp import Problem, Product, Status
from jaxmp.base.budget import Budget
from jaxmp.base.logarithm import log
from jaxmp.search.boxes.bound import planes_of, values_at
from jaxmp.search.boxes.ratios import count_for, ratios_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def ratios_for(problem):
    f, weights = problem.objective, problem.sign * problem.objective.gamma
    return ratios_of(
        f.C, f.d, weights, np.float64(0), *problem.bounds.T, count_for(weights, len(problem.bounds)) or 8
    )


def test_the_compiled_logarithm_is_within_three_roundings():
    rng = np.random.default_rng(0)
    t = np.concatenate(
        [10 ** rng.uniform(-300, 300, 200), rng.uniform(0.5, 2, 800), 1 + np.arange(1, 9) * 2e-16]
    )
    with jax.enable_x64(True), decimal.localcontext(prec=40):
        found = np.asarray(jax.jit(log)(np.append(t, [1.0, 0.0, -1.0, np.inf, np.nan])))
        errors = [abs(Decimal(a) / Decimal(b).ln() - 1) for a, b in zip(found, t, strict=False)]
    assert max(errors) < 3 * 2.0**-52 and found[-5] == 0 and np.isnan(found[-4:]).all()


@pytest.mark.parametrize("problem", [*map(few_variables, range(30)), rayleigh(5, 0), path_loss(5, 0)])
def test_the_planes_are_under_the_logarithm_and_reduction_keeps_what_is_better(problem):
    rng, f, ratios = np.random.default_rng(1), problem.objective, ratios_for(problem)
    first, last = problem.bounds.T[..., None]
    shares = np.sort(
        rng.choice([0, 1, *rng.random(6), *(0.3 + 1e-7 * rng.random(3))], (2, len(first), 200)), 0
    )
    lower, upper = first + shares * (last - first)
    planes = planes_of(ratios, lower, upper)
    assert ratios.is_usable and np.isfinite(planes.bound).all()
    for _ in range(20):
        x = np.clip(lower + rng.uniform(-0.5, 1.5, lower.shape) * (upper - lower), lower, upper)
        values = problem.sign * f.gamma @ np.log(f.C @ x + f.d[:, None])
        assert values_at(ratios, x) == pytest.approx(values, abs=1e-9)
        assert (
            planes.bound + (planes.slopes * (x - planes.corner(lower, upper))).sum(axis=0) <= values
        ).all()
        low, high = planes.reduced(lower, upper, values)
        assert ((low <= x) & (x <= high)).all()
    assert planes_of(ratios, x, x).bound == pytest.approx(values, abs=1e-8)


def test_factors_are_paired_in_any_order_and_units():
    f, rng = rayleigh(6, 0).objective, np.random.default_rng(0)
    order, units = rng.permutation(12), 10 ** rng.uniform(-3, 3, 12)
    product = Product((units[:, None] * f.C)[order], (units * f.d)[order], f.gamma[order])
    ratios = ratios_for(Problem(product, bounds=(0, 1), maximize=True))
    u, v = order[ratios.factors[:, :6]]
    assert (v == u + 6).all() and ratios.rho[:6, 0] == pytest.approx(units[u] / units[v])


@pytest.mark.parametrize("problem", [*map(few_variables, range(101, 106)), rayleigh(4, 1), path_loss(3, 2)])
def test_the_optimum_is_scips(problem):
    result = jaxmp.solve(problem)
    assert result.success and result.log_fun == pytest.approx(scip.solve(problem).value, abs=2e-5)
    assert result.stats.lp_solves < 100 and "boxes" in result.bounders


def test_twelve_users_take_few_boxes_and_beat_every_corner():
    problem, corners = rayleigh(12, 3), np.array(list(itertools.product([0, 1], repeat=12)))
    result, f = jaxmp.solve(problem), problem.objective
    assert result.success and result.log_fun >= (np.log(corners @ f.C.T + f.d) @ f.gamma).max() - 1e-9
    assert result.stats.nodes < 12_000 and result.stats.lp_solves < 40


@pytest.mark.parametrize("limit", [1, 50, 3000])
def test_a_node_limit_leaves_a_valid_bound(limit):
    problem = path_loss(7, 1)
    result, best = jaxmp.solve(problem, node_limit=limit), jaxmp.solve(problem, tol=0.05)
    assert result.status == Status.NODE_LIMIT and result.stats.nodes == limit
    assert best.log_fun <= result.log_bound < np.inf and result.log_fun <= best.log_bound


def test_a_small_frontier_goes_depth_first_to_the_same_answer():
    results = [jaxmp.solve(rayleigh(11, 0), memory_limit=size) for size in (1, 2**30)]
    assert all(each.success and list(each.bounders) == ["boxes"] for each in results)
    assert results[0].log_fun == pytest.approx(results[1].log_fun, abs=1e-6)


def test_rectangles_take_over_where_the_boxes_cannot_close(monkeypatch):
    monkeypatch.setattr("jaxmp.search.boxes.bound._ERRORS", 1e12)
    result = jaxmp.solve(rayleigh(3, 0), memory_limit=1)
    assert result.success and {"boxes", "sweeps"} & set(result.bounders) and len(result.bounders) > 1
    assert result.log_fun == pytest.approx(scip.solve(rayleigh(3, 0)).value, abs=2e-5)


def test_a_factor_that_reaches_zero_is_left_to_rectangles():
    f = rayleigh(3, 0).objective
    product = Product(np.vstack([f.C, np.eye(1, 3)]), np.append(f.d, 0), np.append(f.gamma, 1))
    result = jaxmp.solve(Problem(product, bounds=(0, 1), maximize=True))
    assert result.success and "boxes" not in result.bounders


def test_a_product_that_is_convex_but_for_one_factor_is_left_to_rectangles():
    C = np.random.default_rng(0).uniform(-1, 1, (33, 16))
    product = Product(C, 0.1 - np.minimum(C, 0).sum(axis=1), np.append(1, -np.ones(32)))
    result = jaxmp.solve(Problem(product, bounds=(0, 1)), node_limit=500)
    assert result.success and "boxes" not in result.bounders


def test_a_round_is_no_longer_than_the_time_that_is_left(monkeypatch):
    """On a clock by which a box takes a millisecond."""
    monkeypatch.setattr(Budget, "elapsed", lambda budget: budget.nodes / 1000)
    result = jaxmp.solve(path_loss(9, 0), time_limit=7)
    assert result.status == Status.TIME_LIMIT and 7000 <= result.stats.nodes < 7100


@pytest.mark.parametrize("seed", [100, 106])
def test_boxes_join_where_a_few_factors_nearly_cancel(seed):
    problem = few_variables(seed)
    result, f = jaxmp.solve(problem, node_limit=20_000), problem.objective
    grid = np.array(list(itertools.product(*(np.linspace(*ends, 9) for ends in problem.bounds))))
    assert result.success and {"lp", "boxes"} <= set(result.bounders)
    assert problem.sign * result.log_fun <= (problem.sign * np.log(grid @ f.C.T + f.d) @ f.gamma).min() + 1e-6
