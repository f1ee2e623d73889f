"""`solve` under jit, vmap and scan, and the subprocess that does the solving there."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmp
from jaxmp import Problem, Product, Quadratic, Status, solve, solve_batch
from jaxmp.runtime.transforms import answers, primitives, worker

pytestmark = pytest.mark.usefixtures("best_first_only")

TOTALS = np.array([[2.0, 3.0, 4.0], [5.0, 6.0, 7.0]])


def covering(total, first=1.0):
    """(x + first)(y + 9) with x + y >= total. Its minimum is first · (total + 9), at x = 0."""
    return Problem(Product(np.eye(2), [first, 9]), A_ub=[[-1, -1]], b_ub=-total, bounds=(0, 20))


def minimum(total, first=1.0):
    return solve(covering(total, first)).fun


def scanned(function):
    return lambda rows: jax.lax.scan(lambda _, row: (None, function(row)), None, rows)[1]


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def host_calls(monkeypatch):
    """The number of instances in each call of the solver."""
    shapes, call = [], worker.call
    monkeypatch.setattr(worker, "call", lambda *request: shapes.append(len(request[-1])) or call(*request))
    return shapes


def test_jit_gives_the_eager_result(dtype):
    eager, staged = solve(covering(2.0)), jax.jit(solve)(covering(2.0))
    assert (eager.x.dtype, staged.x.dtype, staged.bound.dtype) == (np.float64, dtype, dtype)
    np.testing.assert_array_equal(staged.x, eager.x)
    assert (staged.fun, staged.status, staged.message) == (dtype(eager.fun), Status.OPTIMAL, eager.message)
    assert staged.stats.lp_solves == eager.stats.lp_solves


@pytest.mark.parametrize(
    ("function", "calls"),
    [
        pytest.param(jax.vmap(jax.vmap(minimum)), [6], id="vmap of vmap"),
        pytest.param(jax.jit(jax.vmap(jax.vmap(minimum))), [6], id="jit of vmap of vmap"),
        pytest.param(jax.vmap(jax.vmap(jax.jit(minimum))), [6], id="vmap of vmap of jit"),
        pytest.param(scanned(jax.vmap(minimum)), [3] * 2, id="scan of vmap"),
        pytest.param(jax.jit(jax.vmap(scanned(minimum))), [2] * 3, id="jit of vmap of scan"),
        pytest.param(scanned(scanned(minimum)), [1] * 6, id="scan of scan"),
        pytest.param(jax.vmap(lambda row: solve_batch(covering(row[:, None])).fun), [6], id="a stack"),
    ],
)
def test_combinations_and_their_host_calls(dtype, host_calls, function, calls):
    found = function(TOTALS)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, TOTALS + 9, rtol=1e-12)
    assert host_calls == calls


def test_nested_vmaps_over_different_arrays():
    table = jax.vmap(jax.vmap(minimum, (0, None)), (None, 0))(TOTALS[0], np.array([1.0, 2.0]))
    np.testing.assert_allclose(table, np.outer([1, 2], TOTALS[0] + 9))


def test_a_vmap_over_nothing_that_the_solver_sees_solves_once(host_calls):
    def shifted(shift):
        return shift + primitives.on_host(lambda depth, x: x + np.float32(depth), jnp.ones(()), jnp.ones(()))

    np.testing.assert_array_equal(jax.vmap(shifted, axis_name="shifts")(jnp.arange(3.0)), [1, 2, 3])
    scaled = jax.vmap(lambda scale: scale * minimum(2.0), axis_name="scales")
    np.testing.assert_allclose(jax.jit(scaled)(jnp.arange(3.0)), [0, 11, 22])
    assert host_calls == [1]


def test_a_transfer_guard_outside_jit():
    def both(total):
        return solve_batch([covering(total), Problem(Product([[1]], 1))]).fun

    totals = jnp.array([2.0, 3.0])
    with jax.transfer_guard("disallow"):
        values, slopes = jax.jvp(jax.vmap(minimum), (totals,), (totals,))
        pairs = jax.vmap(both)(totals)
    np.testing.assert_allclose([values, slopes], [[11, 12], [2, 3]])
    np.testing.assert_allclose(pairs, [[11, 1], [12, 1]])


def test_a_gradient_through_scan_and_vmap_with_strict_promotion(dtype):
    def twice(total):
        def step(total, _):
            result = solve(covering(total))
            return result.fun + result.x[1], None  # 2 total + 9

        return jax.lax.scan(step, total, length=2)[0]

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(twice)))(TOTALS[0])
    np.testing.assert_allclose([values, slopes], [4 * TOTALS[0] + 27, [4, 4, 4]], rtol=1e-6)


def test_each_instance_has_its_own_status():
    results = jax.vmap(lambda total: solve(covering(total)))(np.array([2, 99, np.nan, 3]))
    assert results.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.INVALID, Status.OPTIMAL]
    assert "b_ub[0] is nan" in results[2].message
    assert results[3].fun == 12
    assert jax.vmap(minimum)(np.zeros(0)).shape == (0,)


def test_a_mixed_batch_and_starts_under_jit():
    @jax.jit
    def both(total):
        mixed = solve_batch([covering(total), Problem(Quadratic(np.eye(3), -total))])
        stack = solve_batch(covering(jnp.full((2, 1), total)), x0=[None, [total, jnp.nan]])
        return mixed.x, stack.status

    x, status = both(2.0)
    np.testing.assert_allclose(x, [[0, 2, np.nan], [2, 2, 2]])
    assert status.tolist() == [Status.OPTIMAL, Status.INVALID]


def test_concrete_data_are_not_rounded_to_float32():
    problem = Problem(Quadratic([[0.0]], 1, -1), bounds=(1 + 1e-10, 2))
    assert jax.jit(lambda: solve(problem).fun)() == pytest.approx(1e-10, rel=1e-5, abs=0)


@pytest.mark.parametrize("maximize", [False, True])
def test_float32_bounds_are_rounded_outward(maximize):
    d = np.random.default_rng(0).uniform(1, 9, (20, 2)).astype(np.float32)
    stack = Problem(Product(np.eye(2), d), bounds=(0, 1), maximize=maximize)
    exact, rounded = solve_batch(stack, tol=1e-10), jax.jit(lambda: solve_batch(stack, tol=1e-10))()
    for name in ("bound", "log_bound"):
        outward = (np.asarray(getattr(rounded, name), float) - getattr(exact, name)) * (1 if maximize else -1)
        assert (outward >= 0).all()
        assert (outward <= np.spacing(getattr(rounded, name))).all()


@pytest.mark.parametrize("bound", [1e300, -1e300, 1e-300, -1e-300, 1e-40, 0.0, np.inf])
def test_outward_rounding_beyond_the_range_of_float32(bound):
    below, above = (
        answers.outward(np.float64(bound), np.dtype(np.float32), upper) for upper in (False, True)
    )
    assert float(below) <= bound <= float(above)
    assert not any(0 < abs(end) < np.finfo(np.float32).tiny for end in (below, above))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda tol: solve(covering(2), tol=tol), "tol cannot be traced"),
        (lambda total: solve(covering(total), callback=print), "callback cannot be used under"),
        (lambda total: solve_batch([covering(total)], executor=ThreadPoolExecutor()), "executor cannot"),
        (lambda total: solve_batch([covering(total), total]), r"problems\[1\] must be"),
    ],
)
def test_what_cannot_be_traced_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        jax.jit(call)(2.0)


def test_a_solver_that_fails_gives_a_status(monkeypatch, caplog):
    def call(*_):
        raise worker.WorkerDied

    monkeypatch.setattr(worker, "call", call)
    results = jax.vmap(lambda total: solve(covering(total)))(TOTALS[0])
    assert results.status.tolist() == [Status.NUMERICAL] * 3
    assert "WorkerDied" in caplog.text


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_reaches_the_subprocess_and_a_dead_one_is_replaced(monkeypatch):
    class Pressing(threading.Event):
        def wait(self, timeout):
            monkeypatch.undo()
            self.wait = super().wait
            signal.raise_signal(signal.SIGINT)

    first = worker.call(os.getpid)
    monkeypatch.setattr(worker, "threading", SimpleNamespace(Event=Pressing, Thread=threading.Thread))
    with pytest.raises(KeyboardInterrupt):
        worker.call(signal.pause)
    assert worker.call(os.getpid) == first
    os.kill(first, signal.SIGKILL)
    assert jax.jit(minimum)(2.0) == 11


ONE_CORE = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, jaxmp

print("started")
base = jaxmp.random_problem("shifted", 3, 200, 200, 0)
stack = np.stack([base.A_ub, base.A_ub[::-1]]), np.stack([base.b_ub, base.b_ub[::-1]])

def answer(A, b, **options):
    result = jaxmp.solve(jaxmp.Problem(base.objective, A_ub=A, b_ub=b, bounds=base.bounds), **options)
    return result.log_fun + result.x[0], result

# A deadlock over a large argument shows only in some calls, so try it at many addresses.
hasty = jax.jit(lambda A: answer(A, 1, time_limit=0)[1].status)
for offset in range(16):
    shifted = np.zeros(40016, np.float32)[offset : offset + 40000].reshape(200, 200)
    assert hasty(shifted) == jaxmp.Status.TIME_LIMIT

values = []
for x64, dtype in (False, np.float32), (True, np.float64):
    with jax.enable_x64(x64):
        slopes, results = jax.jit(jax.vmap(jax.grad(answer, has_aux=True)))(*stack)
        assert results.success.all() and results.stats.screened.all(), results
        assert slopes.dtype == results.x.dtype == dtype and slopes.any()
        np.testing.assert_allclose(slopes[0], slopes[1, ::-1], atol=1e-4 * abs(slopes).max())
        values.append(np.asarray(results.log_fun))
np.testing.assert_allclose(*values, rtol=1e-6)
assert not jax.config.jax_enable_x64
print("solved")
"""

# As in a notebook: cells run in a made-up __main__ inside an event loop, and stdout is not a file.
NOTEBOOK = """
import asyncio, io, os, sys, types
import jax, jaxmp

CELL = '''
def f(d):
    return jaxmp.solve(jaxmp.Problem(jaxmp.Product([[1.0]], d, 2.0), bounds=(1, 2))).fun
print(*jax.jit(jax.value_and_grad(f))(2.0))
'''

async def run():
    exec(CELL, vars(sys.modules["__main__"]))

sys.modules.update({name: types.ModuleType(name) for name in ("__main__", "ipykernel")})
vars(sys.modules["__main__"]).update(jax=jax, jaxmp=jaxmp)
sys.stdin, sys.stdout = None, io.StringIO()
os.chdir(os.sep)
asyncio.run(run())
os.write(1, sys.stdout.getvalue().encode())
os._exit(0)  # as when a kernel is restarted: nothing gets to clean up
"""


def python(*arguments, stdin=""):
    """What a fresh process prints. The pipes close only when the solver's subprocess has ended too."""
    environment = os.environ | {"PYTHONPATH": str(Path(jaxmp.__file__).parents[1])}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, input=stdin, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_script_without_a_main_guard_on_one_core_with_large_arrays(tmp_path):
    (tmp_path / "script.py").write_text(ONE_CORE)
    assert python(tmp_path / "script.py") == ["started", "solved"]


def test_a_notebook_read_from_stdin_that_ends_abruptly():
    assert python("-", stdin=NOTEBOOK) == ["9.0", "6.0"]
