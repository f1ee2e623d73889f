"""Starting without a compiled kernel, compiling in the background, and the cache on disk."""

import operator
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

import jaxmp
from experiments.instances.ordinary import KINDS
from jaxmp.base.compiling import background, cache, executables, program
from jaxmp.base.compiling.executables import Executable
from jaxmp.base.compiling.program import Program, serialised, shapes_of
from jaxmp.interfaces.cli import main
from jaxmp.runtime import dispatch, display, rectangles
from tests.paths import ROOT

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and permission bits")

ONES = np.ones(3)
DOUBLE = Program(operator.mul, (2.0,), shapes_of(ONES))
OPPOSED = [jaxmp.random_problem("opposed", 5, 10, 20, seed) for seed in range(3)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty cache, the default mode, and nothing compiled in this process."""
    monkeypatch.setenv("JAXMP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAXMP_COMPILE")
    monkeypatch.setattr(executables, "_known", {})
    monkeypatch.setattr(background, "_NICENESS", 0)  # or on a busy machine a compiler would hardly run
    yield tmp_path / "cache"
    background.stop_all()


@pytest.fixture
def gate(tmp_path, monkeypatch):
    """No compiler starts its work until this file exists."""
    path = tmp_path / "gate"
    hold = f"import os, time\nwhile not os.path.exists({str(path)!r}): time.sleep(0.02)\n"
    monkeypatch.setattr(background, "_BOOT", hold + background._BOOT)
    yield path
    path.touch()


@pytest.fixture
def entry(folder):
    cache.store(DOUBLE.name(), program.serialised(DOUBLE.compile()))
    assert doubles(Executable(DOUBLE).get(wait=False))
    return folder / f"{DOUBLE.name()}.kernel"


def doubles(compiled):
    with program.kernel_settings():
        return np.array_equal(compiled(ONES), 2 * ONES)


def eventually(condition):
    for _ in range(6000):
        if found := condition():
            return found
        time.sleep(0.1)
    pytest.fail("it never happened")


def python(script, **environment):
    """The output of a fresh process. This returns only when every holder of its pipes has ended."""
    own = {"PYTHONPATH": str(ROOT), "PYTHONMALLOC": "default"}  # "-X dev" without its slow allocator
    environment = os.environ | own | environment
    done = subprocess.run(
        [sys.executable, "-X", "dev", "-c", script], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.parametrize(
    "problem",
    [
        jaxmp.random_problem("shifted", 5, 10, 800, 0),
        next(p for p in map(KINDS["wider"], range(0, 99, 3)) if len(p.bounds) > 8),
    ],
    ids=["with a working set", "with product constraints"],
)
def test_numpy_sweeps_as_the_compiled_kernel_does(problem, monkeypatch):
    serve, pairs = dispatch.Dispatcher.serve, []

    def both(dispatcher, requests):
        (compiled,) = serve(dispatcher, requests)
        pairs.append((compiled[0], rectangles.run_in_numpy(requests[0])[0]))
        return iter([compiled])

    monkeypatch.setenv("JAXMP_COMPILE", "wait")
    monkeypatch.setattr(dispatch.Dispatcher, "serve", both)
    result = jaxmp.solve(problem)
    assert result.success and result.stats.compile_seconds > 0 <= result.stats.kernel_seconds
    np.testing.assert_allclose(*(packed[0, :8] for packed in pairs[0]), rtol=0.05)  # the root's new ends


def test_the_threads_of_blas_are_restored(monkeypatch):
    monkeypatch.setenv("JAXMP_COMPILE", "never")
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = threadpoolctl.threadpool_info()
        assert all(result.stats.screened for result in pool.map(jaxmp.solve, OPPOSED))
        assert threadpoolctl.threadpool_info() == before


def test_a_first_solve_waits_for_nothing(gate, monkeypatch):
    monkeypatch.setattr(Program, "compile", lambda _: pytest.fail("compiled in the foreground"))
    monkeypatch.setattr(Executable, "_wait", lambda *_: pytest.fail("waited"))
    monkeypatch.setattr(executables, "_WORTHWHILE", 0.0)
    monkeypatch.setattr(executables, "_NOTICEABLE", 0.0)
    result = jaxmp.solve(OPPOSED[0])
    assert result.success and result.stats.screened > 0 and background.count() == 2
    assert jaxmp.solve_batch(OPPOSED, time_limit=1e6).success.all() and background.count() == 2


def test_a_program_is_compiled_once_it_has_cost_enough(folder, gate):
    executable = Executable(DOUBLE)
    executable.charge(0.15)
    assert background.count() == 0 and executable.get(wait=False) is None
    executable.charge(0.15)
    assert background.count() == 1
    other = Executable(DOUBLE)  # as in another process, which finds the work claimed
    other.charge(1.0)
    assert background.count() == 1
    gate.touch()
    assert doubles(eventually(lambda: executable.get(wait=False))) and doubles(other.get(wait=True))
    assert [path.suffix for path in folder.iterdir()] == [
        ".kernel"
    ] and folder.stat().st_mode & 0o777 == 0o700


def test_short_scripts_exit_cleanly_and_fill_the_cache(folder, gate):
    script = f"""
import operator, numpy as np
from jaxmp.base.compiling import background
from jaxmp.base.compiling import executables
from jaxmp.base.compiling import program
background._BOOT, background._NICENESS = {background._BOOT!r}, 0
executable = executables.Executable(program.Program(operator.mul, (2.0,), program.shapes_of(np.ones(3))))
executable.charge(0.15)
print(background.count())
"""
    assert python(script) == ["0"]
    assert python(script) == ["1"] and not list(folder.glob("*.kernel"))
    gate.touch()
    assert doubles(eventually(lambda: Executable(DOUBLE).get(wait=False)))


def test_a_batch_repeats_exactly_with_an_empty_cache_and_a_full_one():
    script = """
import hashlib, jaxmp
from jaxmp.first_stage import calls
from jaxmp.runtime import dispatch
from jaxmp.base.compiling.executables import _known
calls._CPU_OPTIONS = None
dispatch._NUMPY_ALLOWANCE = 0.2  # so that the last few change from NumPy to the compiled sweeps on the way
problems = [jaxmp.random_problem("opposed", 3 if seed < 32 else 5, 10, 20, seed) for seed in range(36)]
results = jaxmp.solve_batch(problems)
stats = results.stats
print(hashlib.sha256(results.x.tobytes() + results.bound.tobytes() + stats.nodes.tobytes()).hexdigest())
compiled = [each for each in _known.values() if each._compiled]
print(results.success.all(), stats.lp_solves[:32].any(), len(compiled))
"""
    flags = "--xla_backend_optimization_level=0"  # with the emitters that users have
    first = python(script, XLA_FLAGS=flags)
    assert first[1:] == ["True", "False", "2"] and len(cache.files()) == 2
    without_compilers = "import jax, sys; jax.stages.Lowered.compile = sys.executable = None"
    assert python(without_compilers + script, XLA_FLAGS=flags) == first


def test_ctrl_c_ends_a_wait_for_the_compiler(gate, capsys, monkeypatch):
    pressing = SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: signal.raise_signal(signal.SIGINT))
    monkeypatch.setattr(executables, "time", pressing)
    monkeypatch.setattr(display, "_DELAY", 0.0)
    results = jaxmp.solve_batch(OPPOSED * 20, progress=True)
    assert (results.status == jaxmp.Status.INTERRUPTED).all()
    assert "compiling for" in capsys.readouterr().err


@pytest.mark.parametrize("place", ["", "a file", "others can write"])
def test_without_a_usable_cache_the_compiler_hands_over_directly(folder, monkeypatch, place):
    if place == "a file":
        folder.write_text("")
    elif place:
        folder.mkdir()
        folder.chmod(0o777)
    else:
        monkeypatch.setenv("JAXMP_CACHE_DIR", "")
    monkeypatch.setattr(Program, "compile", lambda _: pytest.fail("compiled in the foreground"))
    assert doubles(Executable(DOUBLE).get(wait=True)) and not cache.files()


def test_another_device_is_compiled_for_in_the_background_too():
    script = """
import jax, operator, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jaxmp.base.compiling import executables
from jaxmp.base.compiling import program
jax.stages.Lowered.compile, second, ones = None, jax.devices("cpu")[1], np.ones(3, np.float32)
double = program.Program(operator.mul, (2.0,), program.shapes_of(ones), second)
result = executables.Executable(double).get(wait=True, seconds_left=1e6)(ones)
print(result.sum(), result.devices() == {second})
"""
    assert python(script) == ["6.0", "True"]


def test_without_a_process_it_is_compiled_here(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/no/such/python")
    assert doubles(Executable(DOUBLE).get(wait=True)) and len(cache.files()) == 1


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "a flipped bit": lambda path: path.write_bytes(path.read_bytes()[:-9] + b"\1" + path.read_bytes()[-8:]),
    "writable by the group": lambda path: path.chmod(0o660),
    "in a folder that others can write": lambda path: path.parent.chmod(0o1777),
    "a link": lambda path: path.symlink_to(path.rename(path.with_name("elsewhere"))),
    "a pipe": lambda path: (path.unlink(), os.mkfifo(path)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_doubtful_entry_is_never_read_as_code(entry, monkeypatch, damage):
    DAMAGE[damage](entry)
    monkeypatch.setattr(Program, "load", lambda *_: pytest.fail("loaded"))
    assert Executable(DOUBLE).get(wait=False) is None


def test_nor_is_one_of_another_user_or_under_another_name(entry, monkeypatch):
    other = DOUBLE._replace(static=(3.0,))
    entry.with_name(f"{other.name()}.kernel").hardlink_to(entry)
    assert cache.load(other.name()) is None
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert cache.load(DOUBLE.name()) is None


def test_the_name_depends_on_the_source_the_versions_the_cpu_and_the_flags(monkeypatch):
    names = {DOUBLE.name(), DOUBLE._replace(arguments=shapes_of(np.ones(4))).name()}
    monkeypatch.setattr(program, "_surroundings", program._surroundings.__wrapped__)
    for change in (
        lambda: monkeypatch.setattr(program, "_SOURCE", "another"),
        lambda: monkeypatch.setattr(program.jaxlib, "__version__", "9.9"),
        lambda: monkeypatch.setattr(program.Path, "read_text", lambda _: "flags : sse2"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ):
        change()
        names.add(DOUBLE.name())
    assert len(names) == 6


def test_an_entry_that_does_not_load_is_replaced(folder):
    cache.store(DOUBLE.name(), pickle.dumps("no executable"))
    assert doubles(Executable(DOUBLE).get(wait=True)) and doubles(Executable(DOUBLE).get(wait=False))


def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    cache.store("a" * 64, b"code")
    assert list(folder.iterdir()) == []


def test_the_least_recently_used_entries_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for age, letter in enumerate("ab"):
        cache.store(letter * 64, bytes(1000))
        os.utime(folder / f"{letter * 64}.kernel", (age, age))
    assert cache.load("a" * 64)
    cache.store("c" * 64, bytes(1000))
    assert sorted(path.name[0] for path in cache.files()) == ["a", "c"]


def test_the_command_shows_and_clears_only_the_cache(entry, folder, capsys, monkeypatch):
    (folder / "notes.txt").write_text("mine")
    assert main(["cache"]) == 0 and f"{folder}: 1 kernels" in capsys.readouterr().out
    assert main(["cache", "--clear"]) == 0 and "0 kernels" in capsys.readouterr().out
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]
    monkeypatch.setenv("JAXMP_CACHE_DIR", "")
    assert main(["cache"]) == 0 and "off" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="the place differs")
def test_the_default_place(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXMP_CACHE_DIR")
    monkeypatch.setenv("HOME", str(tmp_path))
    for given, expected in (
        ("", tmp_path / ".cache"),
        ("relative", tmp_path / ".cache"),
        (tmp_path, tmp_path),
    ):
        monkeypatch.setenv("XDG_CACHE_HOME", str(given))
        assert cache.folder() == expected / "jaxmp"


def test_a_bad_mode_is_named(monkeypatch):
    monkeypatch.setenv("JAXMP_COMPILE", "yes")
    for solve in jaxmp.solve, jaxmp.solve_batch:
        with pytest.raises(ValueError, match="JAXMP_COMPILE must be one of"):
            solve(OPPOSED[0])


def test_jaxs_cache_takes_a_jitted_solve(tmp_path):
    script = """
import jax, jaxmp, numpy as np
from jaxmp.runtime.transforms import worker
worker.call = lambda function, *arguments: function(*arguments)  # a refusal needs no subprocess
def solve(b):
    return jaxmp.solve(jaxmp.Problem(jaxmp.Product(np.eye(2), [1, 2]), A_ub=[[-1, -1]], b_ub=b)).status
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
hasty = jax.jit(jax.vmap(solve), compiler_options={"xla_backend_optimization_level": 0})
statuses = hasty(np.array([-1, np.nan]))
print(*np.asarray(statuses), any(hits))
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert [python(script, **settings) for _ in range(2)] == [["0", "7", "False"], ["0", "7", "True"]]


def test_a_patient_caller_loads_nothing_until_time_has_gone_by(folder):
    cache.store(DOUBLE.name(), serialised(DOUBLE.compile()))
    executable = Executable(DOUBLE)
    executable.charge(0.03)
    assert executable.get(wait=False, is_patient=True) is None
    executable.charge(0.03)
    assert doubles(executable.get(wait=False, is_patient=True))


def test_when_all_wait_a_harder_seed_asks_for_no_further_kernel(monkeypatch):
    monkeypatch.setenv("JAXMP_COMPILE", "wait")
    monkeypatch.setattr(Executable, "get", lambda *_, **__: None)
    easy, hard = (jaxmp.random_problem(family, 10, 12, 41, 0) for family in ("shifted", "opposed"))
    assert "lifted" not in jaxmp.solve(easy).bounders
    asked = set(executables._known)
    assert "lifted" in jaxmp.solve(hard).bounders and set(executables._known) == asked
