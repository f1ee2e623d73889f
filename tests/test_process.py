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


def opposed(seed):
    return jaxmp.random_problem("opposed", 4, 10, 20, seed)


def test_importing_changes_no_global_state():
    script = """
import os, signal, threading, warnings
import highspy, jax, numpy, optax, scipy.linalg, scipy.sparse

def state():
    settings = dict(jax.config.values), numpy.geterr(), dict(os.environ), list(warnings.filters)
    return settings, signal.getsignal(signal.SIGINT), threading.active_count()

before = state()
import jaxmp
assert state() == before
assert not jax._src.xla_bridge.backends_are_initialized()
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


def test_beside_the_users_own_highs():
    for threads in (1, 2, 1):
        own = highspy.Highs()
        own.silent()
        own.setOptionValue("threads", threads)
        own.addVariable(1, 2, obj=1)
        assert own.run() == highspy.HighsStatus.kOk and own.getObjectiveValue() == 1
        assert jaxmp.solve(opposed(0)).success
        assert scipy.optimize.linprog([1], bounds=(1, 2)).fun == 1
        assert jaxmp.solve(opposed(0)).success


def test_solves_leave_no_objects_behind():
    def objects_after(count):
        for seed in range(count):
            jaxmp.solve(opposed(seed))
        gc.collect()
        return len(gc.get_objects()) + len(jax.live_arrays())

    assert objects_after(20) + 50 > objects_after(200)
