"""What jaxmp needs of XLA: IEEE arithmetic, and two parts that are not documented."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmp import Problem, Product, solve
from jaxmp.base.compiling import one_kernel
from jaxmp.base.compiling.features import feature
from jaxmp.first_stage import program
from jaxmp.runtime.transforms import cpu_callback, worker


def test_this_jax_has_the_undocumented_parts():
    """Without them all answers are right, but come several times more slowly."""
    assert one_kernel._is_supported() and cpu_callback.is_supported()


def test_a_trial_runs_once_and_may_raise():
    trials = []
    is_supported = feature(lambda: trials.append(None) or 1 / 0)
    assert (is_supported(), is_supported(), len(trials)) == (False, False, 1)


def test_fast_math_in_xla_flags():
    script = """
import jax, jaxmp, numpy as np
from jaxmp.base.compiling import ieee
from jaxmp.base.compiling import program
from jaxmp.runtime.transforms import device, worker

with program.kernel_settings():
    assert not jax.jit(ieee.holds_here)() and program.Program(ieee.holds_here, (), ()).compile()()

device.solve_stack_if_ieee, worker.call = None, lambda function, *arguments: function(*arguments)
for b in (-2.0, -3.0):
    problem = jaxmp.Problem(jaxmp.Product(np.eye(2), 1), A_ub=[[-1, -1]], b_ub=[b])
    assert jax.jit(jaxmp.solve)(problem).fun == 1 - b
"""
    flags = {"XLA_FLAGS": "--xla_cpu_enable_fast_math --xla_cpu_fast_math_honor_nans=false"}
    flags["JAX_PLATFORMS"] = "cpu"
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | flags, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0 and done.stderr.count("proofs need IEEE arithmetic") == 1, done.stderr


@pytest.mark.parametrize(("is_fast", "expected"), [(False, 0), (True, 3)])
def test_fast_math_in_the_options_of_a_jit(monkeypatch, on_the_cpu, is_fast, expected):
    """This first stage proves at once that the optimum is 0, which tells whether it was believed."""

    def credulous(shape, *_):
        return jnp.zeros((1, 100 * shape.n))

    monkeypatch.setattr(program, "solve_stack", credulous)
    monkeypatch.setattr(worker, "call", lambda function, *arguments: function(*arguments))
    problem = Problem(Product(np.eye(2), np.e**1.5), A_ub=[[1, 1]], b_ub=[1])
    options = {"xla_cpu_enable_fast_math": is_fast, "xla_cpu_fast_math_honor_nans": False}
    jitted = jax.jit(lambda: solve(problem, tol=1.234e-6).log_fun, compiler_options=options)
    assert jitted() == pytest.approx(expected)
