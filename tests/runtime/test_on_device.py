"""Solves under transforms that the first stage closes, and their derivatives, stay on the device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import jit

from jaxmp import Problem, Product, Quadratic, Status, random_problem, solve, solve_batch
from jaxmp.pipeline.options import Options
from jaxmp.runtime.transforms import host, wire, worker
from jaxmp.runtime.transforms.answers import Request
from tests.runtime.test_gradients import difference, example, outputs


@pytest.fixture
def host_calls(monkeypatch):
    """The number of instances in each call of the worker, and "callback" for each callback."""
    calls, call, solver = [], worker.call, host.HostSolver.__call__
    monkeypatch.setattr(worker, "call", lambda *request: calls.append(len(request[-1])) or call(*request))
    monkeypatch.setattr(
        host.HostSolver, "__call__", lambda *given: calls.append("callback") or solver(*given)
    )
    monkeypatch.setattr(host, "kkt_solver", lambda *_: calls.append("callback"))
    return calls


def covering(total, first=1.0):
    """(x + first)(y + 9) with x + y >= total. Its minimum is first · (total + 9), at x = 0."""
    return Problem(Product(sp.eye_array(2), [first, 9]), A_ub=[[-1, -1]], b_ub=-total, bounds=(0, 20))


def test_a_gradient_through_scan_and_vmap_under_the_strictest_settings(host_calls):
    def twice(total):
        def step(total, _):
            result = solve(covering(total))
            return result.fun + result.x[1], None  # 2 total + 9

        return jax.lax.scan(step, total, length=2)[0]

    totals = jnp.array([2.0, 3.0, 4.0])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        values, slopes = jit(jax.vmap(jax.value_and_grad(twice)))(totals)
    np.testing.assert_allclose([values, slopes], [4 * totals + 27, [4, 4, 4]], rtol=1e-6)
    assert values.dtype == np.float32 and host_calls == []


def test_only_the_open_instances_go_to_the_host(host_calls):
    def mixed(total, first):
        wider = Problem(Product(np.eye(3), first), A_eq=[[1, 1, 1]], b_eq=total, bounds=(0, 20))
        return solve_batch([covering(total, first), wider.replace(A_eq=None, b_eq=None), covering(1.0)])

    table = jit(jax.vmap(jax.vmap(mixed, (0, None)), (None, 0)))
    results = jax.device_get(table(np.array([2.0, 99.0]), np.array([1.0, 2.0])))
    assert host_calls == []
    np.testing.assert_allclose(results.fun, [[[11, 1, 10], [np.nan, 1, 10]], [[22, 8, 10], [np.nan, 8, 10]]])
    assert results.status[0, 1, 0] == Status.INFEASIBLE and np.isnan(results.x[0, 0, 0, 2])
    assert (results.bound[:, 0] <= results.fun[:, 0]).all() and not results.stats.lp_solves.any()

    results = jax.device_get(table(np.array([2.0, np.nan]), np.array([1.0, 2.0])))
    assert host_calls == ["callback", 2]
    assert "b_ub[0] is nan" in results[1][1][0].message and results.fun[1, 0, 0] == 22


@pytest.mark.parametrize("kind", ["product", "sum"])
def test_both_modes_match_finite_differences(kind, host_calls):
    @jit
    def jacobians(problem):
        """Both modes share one search, since each search is compiled on its own."""
        values, forward = jax.linearize(outputs, problem)
        (reverse,) = jax.vmap(jax.linear_transpose(forward, problem))(jnp.eye(len(values)))
        return jax.jacfwd(forward)(problem), reverse

    rng, places = np.random.default_rng(0), set()
    with jax.enable_x64(True):
        for seed in {"product": (12, 92, 76), "sum": (56, 45, 26)}[kind]:
            problem = example(kind, seed).replace(product_constraints=())
            x = solve(problem).x
            places.add(
                np.isclose(abs(x), 1).sum() + np.isclose(problem.A_ub @ x, problem.b_ub).sum() + 1 == 4
            )
            direction = jax.tree.map(lambda array: rng.uniform(-1, 1, array.shape), problem)
            for jacobian in jacobians(problem):
                parts = zip(jax.tree.leaves(jacobian), jax.tree.leaves(direction), strict=True)
                slope = sum(np.tensordot(part, change, change.ndim) for part, change in parts)
                np.testing.assert_allclose(
                    slope, difference(outputs, problem, direction), rtol=1e-5, atol=1e-6
                )
    assert places == {True, False} and host_calls == []  # at vertices and on faces


def test_outside_jit_under_debug_nans(host_calls):
    def nearest(target):
        return solve(Problem(Quadratic(np.eye(2), -target), bounds=(0, 1))).x.sum()

    with jax.debug_nans(True):
        np.testing.assert_allclose(jax.grad(nearest)(jnp.array([0.5, 2.0])), [1, 0], atol=1e-6)
    assert host_calls == []


@pytest.mark.parametrize("objective", [Product(np.eye(2), 1, [1, -1]), Quadratic(-np.eye(2))])
def test_it_lowers_for_cuda(objective):
    def value(b):
        return solve(Problem(objective, A_ub=[[1, 1]], b_ub=b)).x[0]

    text = (
        jax.jit(jax.vmap(jax.grad(value))).trace(jnp.ones(64)).lower(lowering_platforms=("cuda",)).as_text()
    )
    assert "tensor<64x16x12xf64>" in text or "tensor<64x23x12xf64>" in text  # a tableau for each lane
    assert "lapack" not in text and "xla_cpu_small_call" not in text


def test_what_an_accelerators_lanes_leave_gets_the_first_stage_again(compiled):
    problems = [random_problem("opposed", 4, 10, 20, seed) for seed in range(3)]
    request = Request(Options(), np.dtype(float), (None,))
    instances = [host._Open(problem, None, None) for problem in problems]
    for starts_again in (False, True):
        answers = host.HostSolver(request, starts_again)._solve(instances)
        results = [wire.receive(answer.result) for answer in answers]
        assert all(each.status == 0 and (each.stats.lp_solves == 0) == starts_again for each in results)
