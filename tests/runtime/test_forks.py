"""Solving in a child that `fork` has made. Each script is a fresh process, since JAX starts only once."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only there")

PRELUDE = """
import multiprocessing, os, threading
import jax

FORK = multiprocessing.get_context("fork")

def in_child(function):
    child = FORK.Process(target=function)
    child.start()
    child.join()
    assert child.exitcode == 0, function

def use_jax():
    assert jax.jit(lambda x: x @ x)(jax.numpy.eye(300)).sum() == 300

def solves():
    import jaxmp
    problem = jaxmp.random_problem("opposed", 4, 10, 20, 0)
    assert jaxmp.solve(problem).success and jaxmp.solve_batch([problem] * 2, progress=True).success.all()

def compiles():
    from jaxmp.base.compiling.settings import mode
    assert mode() == "wait"
"""


def run(script):
    """If it hangs, its children are ended with it."""
    command, environment = [sys.executable, "-c", PRELUDE + script], os.environ | {"JAXMP_COMPILE": "wait"}
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            assert process.wait(600) == 0
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)


def test_pools_after_a_compiled_solve_and_while_locks_are_held():
    run("""
import functools, jaxmp, numpy as np, tqdm
from concurrent.futures import ProcessPoolExecutor
from jaxmp.runtime import blas
from jaxmp.base.compiling import executables

in_child(compiles)  # JAX has not started, so a child can start it
problems = [jaxmp.random_problem("opposed", 3, 10, 20, seed) for seed in range(4)]
solve = functools.partial(jaxmp.solve, method="chord")
expected = [solve(problem) for problem in problems]
assert expected[0].stats.compile_seconds > 0
expected = [result.fun for result in expected]
with ProcessPoolExecutor(1, FORK) as pool:
    assert np.allclose(jaxmp.solve_batch(problems, executor=pool).fun, expected, rtol=2e-6)

locks = blas._shared()[0], jax._src.xla_bridge._backend_lock, tqdm.tqdm.get_lock()
for lock in (*locks, *(each._lock for each in executables._known.values())):
    holder = threading.Thread(target=lock.acquire)
    holder.start()
    holder.join()
with FORK.Pool(2) as pool:
    assert np.allclose([result.fun for result in pool.map(solve, problems)], expected, rtol=2e-6)
os.sys.modules["ipykernel"] = os  # where there would be a bar
in_child(solves)
os._exit(0)  # JAX's own clean-up would wait for its lock
""")


def test_after_the_users_own_jax_and_before_jaxmp_is_imported():
    run("""
in_child(lambda: (use_jax(), compiles()))  # this runtime is the child's own
use_jax()
in_child(solves)
""")
