"""jaxmp as a guest in the user's process."""

import concurrent.futures
import gc
import subprocess
import sys

import highspy
import jax
import numpy as np
import pytest
import scipy.optimize

import jaxmp

pytestmark = pytest.mark.usefixtures("compiled")


def opposed(seed):
    return jaxmp.random_problem("opposed", 4, 10, 20, seed)


def test_importing_changes_no_global_state_and_leaves_cvxpy_out():
    script = """
import os, signal, sys, threading, warnings
import highspy, jax, numpy, scipy.linalg, scipy.sparse

def state():
    settings = dict(jax.config.values), numpy.geterr(), dict(os.environ), list(warnings.filters)
    return settings, signal.getsignal(signal.SIGINT), threading.active_count()

before = state()
import jaxmp
assert state() == before
assert not jax._src.xla_bridge.backends_are_initialized()
assert "cvxpy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("x64", [False, True])
def test_answers_are_float64_and_settings_stay(x64):
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"), np.errstate(all="raise"):
        result = jaxmp.solve(opposed(0))
        assert jax.config.jax_enable_x64 is x64 and np.geterr()["divide"] == "raise"
    assert result.success and result.stats.screened > 0
    assert type(result.x) is np.ndarray and result.x.dtype == result.fun.dtype == np.float64


@pytest.mark.parametrize("method", ["auto", "chord"])
def test_a_second_solve_of_the_same_shapes_compiles_nothing(method, caplog):
    jaxmp.solve(opposed(0), method=method)
    with jax.log_compiles():
        for seed in range(1, 6):
            jaxmp.solve(opposed(seed), method=method)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
    assert caplog.records


def test_threads_give_the_same_answers():
    problems = [opposed(seed) for seed in range(24)]
    alone = [jaxmp.solve(problem) for problem in problems]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for first, second in zip(alone, pool.map(jaxmp.solve, problems), strict=True):
            assert second.success and (first.x == second.x).all()


def run_own_highs(threads):
    own = highspy.Highs()
    own.silent()
    own.setOptionValue("threads", threads)
    own.addVariable(1, 2, obj=1)
    assert own.run() == highspy.HighsStatus.kOk and own.getObjectiveValue() == 1


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_beside_the_users_own_highs(threads):
    def work():
        assert jaxmp.solve(opposed(0)).success
        for _ in range(2):
            run_own_highs(threads)
            assert jaxmp.solve(opposed(0)).success
            assert scipy.optimize.linprog([1], bounds=(1, 2)).fun == 1
            assert highspy.Highs.getThreadSchedulerNumThreads() == threads

    with concurrent.futures.ThreadPoolExecutor(1) as pool:  # HiGHS ties the count to the calling thread
        pool.submit(work).result()


@pytest.mark.parametrize("solve", [jaxmp.solve, jaxmp.solve_batch])
def test_the_users_own_highs_inside_a_callback(solve):
    counts = []

    def callback(_):
        counts.append(1 + len(counts) % 3)
        run_own_highs(counts[-1])
        highspy.Highs.resetThreadScheduler(True)  # which HiGHS asks for before a change of the count

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert pool.submit(solve, opposed(0), method="chord", callback=callback).result().success
    assert len(counts) > 2


def test_inside_a_callback_of_the_users_own_highs():
    script = """
import highspy, jaxmp, matplotlib.figure, numpy as np
from jaxmp.first_stage import calls

calls._CPU_OPTIONS = None  # so that it is compiled as cheaply as XLA_FLAGS says
problem = jaxmp.random_problem("unit-box", 2, 3, 4, 0)
nothing = jaxmp.Problem(jaxmp.Product([[1, 1]], 1), A_ub=[[1, 1], [-1, -1]], b_ub=[1, -2])

def everything():
    return (
        jaxmp.solve(problem).fun,
        jaxmp.solve(problem, method="piecewise").fun,  # with a branch and bound of HiGHS's own
        jaxmp.solve_batch([problem, nothing]).status.tolist(),
        jaxmp.plot(problem, matplotlib.figure.Figure()).fun,
        jaxmp.iteration_bound(problem),
    )

def knapsack(threads, callback):
    own, (values, weights) = highspy.Highs(), np.random.default_rng(0).integers(10, 99, (2, 30))
    own.silent()
    own.setOptionValue("threads", threads)
    own.cbMipImprovingSolution.subscribe(callback)
    x = own.addBinaries(30)
    own.addConstr((x * weights).sum() <= float(weights.sum() // 2))
    own.maximize((x * values).sum())
    assert own.getModelStatus() == highspy.HighsModelStatus.kOptimal
    highspy.Highs.resetThreadScheduler(True)
    return round(own.getObjectiveValue())

expected = everything()
for threads in (0, 1, 2):
    inside = []
    assert knapsack(threads, lambda _: inside.append(everything())) == knapsack(threads, lambda _: None)
    assert inside and all(answers == expected for answers in inside)
"""
    pytest.importorskip("matplotlib")
    subprocess.run([sys.executable, "-c", script], check=True)


def test_solves_leave_no_objects_behind():
    def objects_after(count):
        for seed in range(count):
            jaxmp.solve(opposed(seed))
        gc.collect()
        return len(gc.get_objects()) + len(jax.live_arrays())

    assert objects_after(20) + 50 > objects_after(200)
