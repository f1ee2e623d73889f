"""Compiling takes most of the tests' time, so the workers and subprocesses of one run share their kernels."""

import os
import tempfile

import pytest

from jaxmp.runtime.stage import shapes


def pytest_configure(config):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name


@pytest.fixture(scope="module")
def best_first_only():
    """No first stage, for a module that tests the best-first search on problems that it would close."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shapes, "_beats_the_sweeps", lambda shape: False)
        yield
