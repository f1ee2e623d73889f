"""Products with far more variables than rows, whose tableaus hold only some of the columns."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from experiments.instances.ordinary import wide
from jaxmp import Status, solve, solve_batch
from jaxmp.base.compiling.settings import kernel_settings
from jaxmp.first_stage import sifting
from jaxmp.first_stage.simplex import BoxedProgram

K, N = 6, 400


@jax.jit
def solved_in_turn(matrix, programs):
    def step(tableau, program):
        return sifting.solve(matrix, tableau, program, 100_000)

    return jax.lax.scan(step, sifting.first_tableau(matrix, np.zeros(N)), programs)


def programs(seed, is_degenerate, count=12):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(K, N))
    costs = rng.normal(size=(count, K + N)) + np.append(np.zeros(K), np.ones(N))
    matrix, costs = (np.round(each) if is_degenerate else each for each in (matrix, costs))
    centres = rng.normal(size=(count, K)) * rng.choice([10, 60, 400], (count, 1))
    lower = np.hstack([centres - 1, np.zeros((count, N - 1)), np.ones((count, 1))])
    upper = np.hstack([centres + 1, np.ones((count, N))])
    return matrix, BoxedProgram(costs, lower, upper)


def test_rays_do_not_evict_each_others_columns_for_ever():
    for seed in range(50):
        with kernel_settings():
            _, vertices = jax.device_get(solved_in_turn(*programs(seed, seed % 2 == 0)))
        assert (vertices.is_optimal | vertices.is_empty).all()


@pytest.mark.parametrize("is_degenerate", [False, True])
def test_warm_starts_agree_with_highs(is_degenerate):
    matrix, (costs, lower, upper, *_) = programs(0, is_degenerate)
    with kernel_settings():
        tableau, vertices = jax.device_get(solved_in_turn(matrix, BoxedProgram(costs, lower, upper)))
    assert tableau.entries.shape[1] < N / 3 and 0 < vertices.is_empty.sum() < len(costs)
    for i, v in enumerate(vertices.point):
        bounds = np.column_stack([lower[i], upper[i]])
        answer = linprog(costs[i], A_eq=np.hstack([-np.eye(K), matrix]), b_eq=np.zeros(K), bounds=bounds)
        assert (vertices.is_optimal[i], vertices.is_empty[i]) == (answer.success, not answer.success)
        if answer.success:
            np.testing.assert_allclose(matrix @ v[K:], v[:K], atol=1e-8)
            assert (lower[i] - 1e-9 <= v).all() and (v <= upper[i] + 1e-9).all()
            assert costs[i] @ v == pytest.approx(answer.fun, abs=1e-7)


def test_wide_products_agree_with_the_best_first_search(compiled, monkeypatch):
    drawn = (wide(seed).replace(maximize=False) for seed in range(90) if seed % 6 not in (2, 3))
    problems = [problem for problem in drawn if len(problem.b_eq)]  # all of one shape
    results = solve_batch(problems)
    assert (is_closed := results.stats.lp_solves == 0).mean() > 0.8
    assert {*results.status[is_closed]} == {Status.OPTIMAL, Status.INFEASIBLE}
    monkeypatch.setenv("JAXMP_COMPILE", "never")
    for problem, result in zip(problems, results, strict=True):
        theirs = solve(problem)
        assert result.status == theirs.status
        assert result.log_fun == pytest.approx(theirs.log_fun, abs=2e-6, nan_ok=True)
