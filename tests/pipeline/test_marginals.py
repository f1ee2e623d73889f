"""Marginals and residuals, against linprog, finite differences and jax.grad."""

import json
import pickle

import jax
import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.sparse as sp

import jaxmp
from experiments.instances.large import convex_product, flow_network, signed_sum
from experiments.instances.ordinary import wider, with_integers, with_quadratic_constraints
from jaxmp import Linear, Problem, Product, ProductConstraint, Quadratic, QuadraticConstraint
from jaxmp.first_stage import shapes
from tests.paths import FIXTURES

GROUPS = ("ineqlin", "eqlin", "lower", "upper", "product_constraints", "quadratic_constraints")


def moved(problem, steps, size):
    """The problem with both limits of each constraint moved by size × its step."""
    step = {name: size * each for name, each in steps.items()}
    products = zip(problem.product_constraints, step["product_constraints"], strict=True)
    quadratics = zip(problem.quadratic_constraints, step["quadratic_constraints"], strict=True)
    return problem.replace(
        b_ub=problem.b_ub + step["ineqlin"],
        b_eq=problem.b_eq + step["eqlin"],
        bounds=problem.bounds
        + step["lower"][:, None] * np.array([1, 0])
        + step["upper"][:, None] * np.array([0, 1]),
        product_constraints=[
            ProductConstraint(c.product, c.lb + s * (c.lb > 0), c.ub + s) for c, s in products
        ],
        quadratic_constraints=[QuadraticConstraint(c.function, c.lb + s, c.ub + s) for c, s in quadratics],
    )


def some_steps(problem, result):
    rng = np.random.default_rng(0)
    steps = {name: rng.uniform(-1, 1, len(getattr(result, name).residual)) for name in GROUPS}
    is_continuous = 1 - np.array(problem.integrality or 0)
    return steps | {name: steps[name] * is_continuous for name in ("lower", "upper")}


def slope(result, steps):
    return sum(getattr(result, name).marginals @ steps[name] for name in GROUPS)


MODELS = [
    *(wider(seed) for seed in (0, 1, 2, 4, 5, 8, 9, 11, 12, 15)),
    *(with_quadratic_constraints(seed) for seed in (9, 13, 17, 19, 27, 33, 35, 37)),
    *(with_integers(seed) for seed in (2, 6, 10, 14)),
]


@pytest.mark.parametrize("problem", MODELS, ids=range(len(MODELS)))
def test_marginals_are_the_slopes_of_fun(problem):
    result = jaxmp.solve(problem, tol=1e-9)
    if result.status is jaxmp.Status.INFEASIBLE:
        assert all(np.isnan(getattr(result, name).marginals).all() for name in GROUPS)
        return
    steps = some_steps(problem, result)
    above, below = (jaxmp.solve(moved(problem, steps, size), tol=1e-9).fun for size in (1e-5, -1e-5))
    assert slope(result, steps) == pytest.approx((above - below) / 2e-5, rel=1e-3, abs=1e-4)
    for name in set(GROUPS) - {"eqlin"}:
        constraints = getattr(result, name)
        assert (constraints.residual >= -1e-12).all() and (
            constraints.residual[constraints.marginals != 0] < 1e-6
        ).all()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("sign", [1, -1])
def test_a_linear_program_has_the_marginals_and_residuals_of_linprog(seed, sign):
    rng = np.random.default_rng(seed)
    c, A, E = rng.normal(size=8), rng.normal(size=(5, 8)), rng.normal(size=(2, 8))
    A[0, 1:] = 0  # a bound in disguise
    rows = {
        "A_ub": A,
        "b_ub": A.sum(axis=1) / 2 + 0.1,
        "A_eq": E,
        "b_eq": E.sum(axis=1) / 2,
        "bounds": (0, 1),
    }
    ours = jaxmp.solve(Problem(Linear(sign * c), **rows, maximize=sign < 0))
    theirs = scipy.optimize.linprog(c, **rows)
    for name in GROUPS[:4]:
        np.testing.assert_allclose(getattr(ours, name).marginals, sign * theirs[name].marginals, atol=1e-9)
        np.testing.assert_allclose(getattr(ours, name).residual, theirs[name].residual, atol=1e-9)


def assert_stationary(problem, result, gradient):
    """The marginals add up to the gradient, and have the signs of their limits."""
    total = result.ineqlin.marginals @ problem.A_ub + result.eqlin.marginals @ problem.A_eq
    size, sign = np.abs(gradient).max(), problem.sign
    np.testing.assert_allclose(
        total + result.lower.marginals + result.upper.marginals, gradient, atol=1e-7 * size
    )
    assert (sign * result.lower.marginals >= 0).all() and (sign * result.upper.marginals <= 0).all()
    assert (sign * result.ineqlin.marginals <= 0).all()


@pytest.mark.parametrize(
    "problem", [flow_network(3000, 0), convex_product(30, 20, 2000, 0)], ids=["network", "convex"]
)
def test_large_and_degenerate_problems(problem):
    result, f = jaxmp.solve(problem), problem.objective
    assert_stationary(problem, result, result.fun * (f.gamma / (f.C @ result.x + f.d)) @ f.C)


def test_a_degenerate_vertex_gets_multipliers_of_the_right_signs():
    A = sp.csr_array([[1, 0.1], [0.1, 1], [1, 1], [1, 1], [3, -1]])
    problem = Problem(Linear([1, 9]), A_ub=A, b_ub=A.sum(axis=1), maximize=True)
    assert_stationary(problem, jaxmp.solve(problem), problem.objective.c)


def test_integers_are_held_fixed():
    problem = Problem(
        Linear([3, 1]), A_ub=[[2, 1]], b_ub=[5], bounds=(0, 2), integrality=[1, 0], maximize=True
    )
    result = jaxmp.solve(problem)
    assert result.x.tolist() == [2, 1] and result.ineqlin.marginals == pytest.approx([1])
    assert result.upper.marginals.tolist() == [0, 0]
    with jax.enable_x64(True):
        slopes = jax.grad(lambda problem: jaxmp.solve(problem).fun)(problem)
    assert (
        slopes.b_ub == pytest.approx([1])
        and not slopes.bounds.any()
        and slopes.objective.c.tolist() == [2, 1]
    )


@pytest.mark.parametrize(
    "problem", [wider(15), with_quadratic_constraints(35), with_quadratic_constraints(9)]
)
def test_jax_differentiates_fun_and_the_marginals_themselves(problem):
    result = jaxmp.solve(problem)
    steps = some_steps(problem, result)

    def answers(size):
        result = jaxmp.solve(moved(problem, steps, size), tol=1e-9)
        return result.fun, [getattr(result, name) for name in GROUPS], result.x

    with jax.enable_x64(True):
        _, tangents = jax.jvp(answers, (0.0,), (1.0,))
    assert tangents[0] == pytest.approx(slope(result, steps))
    for tangent, above, below in zip(
        *map(jax.tree.leaves, (tangents, answers(1e-5), answers(-1e-5))), strict=True
    ):
        np.testing.assert_allclose(tangent, (above - below) / 2e-5, rtol=1e-3, atol=1e-4)


def test_without_a_proof_or_at_a_zero_factor_only_the_residuals_are_known():
    stopped = jaxmp.solve(jaxmp.random_problem("opposed", 6, 10, 20, 0), node_limit=1)
    at_zero = jaxmp.solve(Problem(Product(np.eye(2)), A_ub=[[-1, -1]], b_ub=[-1]))
    for result in stopped, at_zero:
        assert np.isnan([*result.ineqlin.marginals, *result.lower.marginals, *result.upper.marginals]).all()
        assert (result.ineqlin.residual >= -1e-12).all() and (result.lower.residual == result.x).all()


def test_a_batch_pads_them_and_becomes_a_table():
    problems = [
        wider(0),
        with_quadratic_constraints(35),
        Problem(Quadratic([[np.nan]]), A_ub=[[1]], b_ub=[1]),
    ]
    results = jaxmp.solve_batch(problems)
    assert results.ineqlin.marginals.shape == (3, max(len(problem.b_ub) for problem in problems))
    for problem, result in zip(problems[:2], results, strict=False):
        alone = jaxmp.solve(problem)
        for name in GROUPS:
            np.testing.assert_allclose(
                getattr(result, name).marginals, getattr(alone, name).marginals, atol=1e-7
            )
    table = pandas.DataFrame(results.to_dict())
    assert table["status"].tolist() == ["optimal", "optimal", "invalid"] and table["fun"][0] == results.fun[0]
    assert table.loc[1].to_dict()["x"] == results[1].to_dict()["x"] == results[1].x.tolist()
    assert len(pandas.DataFrame(results[:0].to_dict())) == 0


def test_to_dict_has_plain_values_under_public_names():
    result = jaxmp.solve(Problem(Linear([3, 2]), A_ub=[[1, 1]], b_ub=[4], maximize=True))
    plain = json.loads(json.dumps(result.to_dict()))
    assert plain["status"] == "optimal" and plain["success"] is True and plain["x"] == [4, 0]
    assert plain["ineqlin"] == {"marginals": [3], "residual": [0]} and plain["stats"]["rounds"] == 1
    assert all(hasattr(result, name) and name[0] != "_" for name in plain)
    assert f"{result.status} {result.status!s:>8} {result.status:d}" == "OPTIMAL  OPTIMAL 0"


def test_a_result_from_before_the_marginals_has_unknown_ones():
    stored = pickle.loads((FIXTURES / "release-0b951d9" / "results.pickle").read_bytes())["mixed-batch"]
    assert np.isnan(stored[1].lower.marginals).tolist() == [True] * 4 and stored.ineqlin.residual.shape == (
        5,
        0,
    )
    assert stored.to_dict()["status"][2] == "infeasible"


def test_the_compiled_stage_has_them_and_second_derivatives_where_a_kind_of_row_is_absent(monkeypatch):
    monkeypatch.setattr(shapes, "_EQUALITIES", (4,))  # so that both problems share one compiled loop

    def solved(d):
        no_rows = Problem(Product(np.eye(2), d), bounds=(1, 2.5))
        return jaxmp.solve_batch([no_rows, no_rows.replace(A_eq=[[1.0, 1.0]], b_eq=[3.0])])

    def fun_and_marginals(d):
        results = solved(d)
        return results.fun, (results.lower.marginals, results.stats.lp_solves)

    def slopes(d):
        gradients, rest = jax.jacrev(fun_and_marginals, has_aux=True)(d)
        return gradients, (gradients, *rest)

    d = np.array([0.5, 0.25])
    with jax.enable_x64(True):
        hessians, (gradients, marginals, lps) = jax.device_get(jax.jit(jax.jacfwd(slopes, has_aux=True))(d))
    results = solved(d)
    assert not lps.any()
    np.testing.assert_allclose(marginals, results.lower.marginals, rtol=1e-6)
    np.testing.assert_allclose(gradients, results.fun[:, None] / (results.x + d), rtol=1e-6)
    np.testing.assert_allclose(hessians, [[[0, 1], [1, 0]]] * 2, atol=1e-9)


def test_a_descent_ends_at_the_local_optimum_of_a_wide_signed_sum():
    problem = signed_sum(2, 20, 400, 7)
    result = jaxmp.solve(problem)
    f, x = problem.objective, result.x
    gradient = (f.D @ x + f.g) @ f.C + (f.C @ x + f.e) @ f.D
    priced = result.ineqlin.marginals @ problem.A_ub + result.lower.marginals + result.upper.marginals
    np.testing.assert_allclose(priced, gradient, atol=1e-7 * np.abs(gradient).max())
