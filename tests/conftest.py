"""By default the tests run the kernels in NumPy. Those that compile share a cache of their own."""

import os
import tempfile

import jax
import pytest

from jaxmp.first_stage import shapes


def pytest_configure(config):
    os.environ["JAXMP_COMPILE"] = "never"
    # Optimising machine code would take most of the time. The first stage of a batch sets its own level.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    jax.config.update("jax_compilation_cache_dir", None)
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXMP_CACHE_DIR"] = folder.name


@pytest.fixture(scope="module")
def compiled():
    """Every solve of the module waits for its compiled kernels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXMP_COMPILE", "wait")
        yield


@pytest.fixture(scope="module")
def best_first_only():
    """No first stage, for a module that tests the best-first search on problems that it would close."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shapes, "_beats_the_sweeps", lambda shape: False)
        yield
