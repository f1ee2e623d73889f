"""What can be checked of a GPU without one."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmp
from experiments.instances.ordinary import KINDS, box_qp
from experiments.judges import scip
from experiments.judges.forcing import force
from jaxmp.runtime import alone, dispatch
from jaxmp.search.bounders.lifted.kernel import lifted_sweep
from jaxmp.search.bounders.shor.ascent import ascend

pytestmark = pytest.mark.usefixtures("best_first_only", "compiled")

PRODUCT = jaxmp.random_problem("opposed", 4, 10, 20, 0)
SUM = jaxmp.Problem(jaxmp.SumOfProducts([1, -1], 0, [1, 2], -1), A_ub=[[1, 1]], b_ub=[3])
CONSTRAINED = next(
    problem
    for problem in map(KINDS["wider"], range(1, 100, 3))
    if problem.product_constraints and len(problem.bounds) > 6
)


class Captured(Exception):
    pass


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (PRODUCT, "auto"),
        (CONSTRAINED, "auto"),
        (jaxmp.random_problem("opposed", 4, 10, 800, 0), "auto"),  # with a working set
        (PRODUCT, "chord"),
        (PRODUCT, "piecewise"),
        (PRODUCT, "branch-reduce"),
        (SUM, "outer-space"),
    ],
)
def test_each_kernel_lowers_for_cuda(problem, method, monkeypatch):
    assert_lowers_for_cuda(problem, method, monkeypatch)


@pytest.mark.parametrize(("bound", "kernel"), [("lifted", lifted_sweep), ("shor", ascend)])
def test_the_strong_bounds_lower_for_cuda(bound, kernel, monkeypatch):
    force(bound, monkeypatch.setattr)
    assert_lowers_for_cuda(box_qp(12, 100, 0), "auto", monkeypatch, kernel)


def assert_lowers_for_cuda(problem, method, monkeypatch, wanted=None):
    """The first kernel that the solve asks for, or the `wanted` one."""
    executable = dispatch.executable

    def capture(key, make_program):
        if wanted in (None, key[0]):
            raise Captured(make_program())
        return executable(key, make_program)

    monkeypatch.setenv("JAXMP_COMPILE", "never")
    monkeypatch.setattr(dispatch, "executable", capture)
    monkeypatch.setattr(dispatch, "platform_of", lambda device: "gpu")  # one vmapped group
    with pytest.raises(Captured) as captured:
        jaxmp.solve(problem, method=method)
    function, (kernel, width), arguments, *_ = captured.value.args[0]
    assert width > 1
    with jax.enable_x64(True):
        jitted = jax.jit(functools.partial(function, kernel, width))
        exported = jax.export.export(jitted, platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module() and "lapack" not in exported.mlir_module()


@pytest.mark.parametrize(("bound", "n"), [("lifted", 12), ("shor", 18)])
def test_compiled_strong_bounds_give_one_answer_on_any_number_of_cores(bound, n, monkeypatch, on_the_cpu):
    force(bound, monkeypatch.setattr)
    problem, results = box_qp(n, 100, 1), []
    for count in (1, 3):
        monkeypatch.setattr(alone, "cores", lambda count=count: count)
        results.append(jaxmp.solve(problem))
    assert results[0].success and results[0].stats.splits > 2 and bound in results[0].bounders
    assert len({(float(each.fun), float(each.bound), int(each.stats.nodes)) for each in results}) == 1
    assert results[0].fun == pytest.approx(scip.solve(problem).value, rel=1e-5)


def test_the_accelerator_layout_gives_the_same_answer(monkeypatch):
    expected = jaxmp.solve(PRODUCT, method="chord").log_fun
    monkeypatch.setattr(dispatch, "platform_of", lambda device: "gpu")
    assert jaxmp.solve(PRODUCT, batch_size=2).log_fun == pytest.approx(expected, abs=1e-6)


def test_data_stay_on_the_device_and_a_round_makes_one_call(monkeypatch):
    serve, calls = dispatch._Pool.serve, []

    def record(pool, compiled, *rest):
        def recording(data, control, *rows):
            calls.append((data, control[-1], len(rows)))
            return compiled(data, control, *rows)

        return serve(pool, recording, *rest)

    monkeypatch.setattr(dispatch._Pool, "serve", record)
    result = jaxmp.solve(
        jaxmp.random_problem("opposed", 8, 10, 20, 1), batch_size=64, method="chord", node_limit=300
    )
    data, groups, arrays = zip(*calls, strict=True)
    assert len(calls) == result.stats.rounds and max(groups) > 4 * min(groups) and set(arrays) == {1}
    assert all(each is data[0] for each in data)
    assert not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(data[0]))


@pytest.mark.parametrize(
    ("problem", "method"),
    [*((PRODUCT, name) for name in ("auto", "chord", "piecewise", "branch-reduce")), (SUM, "outer-space")],
)
def test_under_a_transfer_guard(problem, method):
    options = {"method": method, "node_limit": 20}
    expected = jaxmp.solve(problem, **options)
    with jax.transfer_guard("disallow_explicit"):
        alone, batch = jaxmp.solve(problem, **options), jaxmp.solve_batch([problem] * 2, **options)
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            jax.device_put(np.ones(2))
    assert (alone.fun, alone.bound) == (expected.fun, expected.bound)
    assert batch.status.tolist() == [expected.status] * 2
    assert batch.fun == pytest.approx(expected.fun, rel=1e-6)


def test_with_a_second_device_and_a_transfer_guard_for_the_whole_program():
    script = """
import jax, jaxmp, numpy as np
from concurrent.futures import ThreadPoolExecutor
from jaxmp.runtime import dispatch

problem = jaxmp.random_problem("opposed", 4, 10, 20, 0)

def value(d):
    product = jaxmp.Product(problem.objective.C, d, problem.objective.gamma)
    moved = jaxmp.Problem(product, A_ub=problem.A_ub, b_ub=problem.b_ub, bounds=problem.bounds)
    return jaxmp.solve(moved, method="chord").log_fun

expected = jaxmp.solve(problem, method="chord").log_fun
with ThreadPoolExecutor(1) as pool:
    assert jaxmp.solve_batch([problem], executor=pool, method="chord").success.all()
offsets = jax.device_put(np.float32([problem.objective.d] * 2))
values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(value)))(offsets))
assert np.allclose(values, expected, atol=1e-4) and (slopes > 0).all()

shares, used = dispatch._shares, set()

def record(calls, counts):
    used.update(*(result.devices() for results in calls for result in results))
    return shares(calls, counts)

dispatch._shares, second = record, jax.devices()[1]
assert jaxmp.solve(problem, device=second).success
assert jaxmp.solve_batch([problem] * 2, device=second, method="chord").success.all()
assert used == {second}
"""
    # The solver's subprocess inherits these.
    environment = os.environ | {"JAX_TRANSFER_GUARD": "disallow", "JAX_NUM_CPU_DEVICES": "2"}
    environment["JAX_PLATFORMS"] = "cpu"
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)
