"""By default the tests run the kernels in NumPy. Those that compile share a cache of their own."""

import gc
import os
import signal
import tempfile

import jax
import pytest

from jaxmp.first_stage import calls, shapes
from jaxmp.first_stage.spatial.layout import layout_of

# Optimising machine code would take most of the time, and XLA's older emitters compile a kernel in a third of
# it. XLA aborts at a flag that it does not know, so a later JAX keeps its own emitters.
XLA_FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ <= (0, 10, 2):
    XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false"

YOUNG_OBJECTS = 50_000  # between collections. With the default of 700, they take 5% of the time

# Workers take whole files in turn. With the short ones last, they finish together.
SHORT_FOLDERS = (
    "search",
    "form",
    "formulas",
    "bridge",
    "experiments",
    "interfaces",
    "certificates",
    "lowering",
)


def pytest_configure(config):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores Ctrl-C
    os.environ["JAXMP_COMPILE"] = "never"
    shapes.layout_of = lambda _: None  # but for the fixture `spatial_stage`
    os.environ.setdefault("XLA_FLAGS", XLA_FLAGS)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # in workers and scripts, or idle threads would spin
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # recording where each operation came from is slow
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(YOUNG_OBJECTS)
    jax.config.update("jax_compilation_cache_dir", None)
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXMP_CACHE_DIR"] = folder.name


def pytest_collection_modifyitems(items):
    ranks = {folder: rank for rank, folder in enumerate(SHORT_FOLDERS)}
    items.sort(key=lambda item: ranks.get(item.path.parent.name, -1))
    gc.freeze()  # or each full collection would walk through all that is imported


@pytest.fixture(scope="module")
def compiled():
    """Every solve of the module waits for its compiled kernels, whose machine code is not optimised.

    The parameter sweep in test_examples.py checks a first stage that is compiled as users get it.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXMP_COMPILE", "wait")
        patch.setattr(calls, "_CPU_OPTIONS", {"xla_backend_optimization_level": 0})
        yield


@pytest.fixture(scope="module")
def best_first_only():
    """No first stage, for a module that tests the best-first search on problems that it would close."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shapes, "_beats_the_sweeps", lambda shape: False)
        yield


@pytest.fixture(scope="module")
def spatial_stage():
    """The compiled search for constraints, integers and formulas, which costs seconds for each structure."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shapes, "layout_of", layout_of)
        yield


@pytest.fixture
def on_the_cpu():
    """For a test of what only a CPU does, on a machine whose default device may be another."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield
