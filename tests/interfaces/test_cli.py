"""`jaxmp solve`: what it prints, what it writes and how it exits."""

import errno
import json
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import jaxmp
from jaxmp import Problem, Product, Quadratic
from jaxmp.base.statuses import Reason
from jaxmp.interfaces import results_log
from jaxmp.interfaces.cli import main
from jaxmp.result import blank
from jaxmp.runtime import batch
from tests.paths import SHARED

KEYS = {"file", "status", "message", "fun", "log_fun", "bound", "log_bound", "gap", "x", "stats"}


def in_variables(n):
    return jaxmp.Problem(jaxmp.Linear(np.ones(n)))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """a, b and c have the minima 3, 4 and 5, at a vertex of x + y >= 2, 3 or 4."""
    monkeypatch.chdir(tmp_path)
    for name, total in zip("abc", (2, 3, 4), strict=True):
        product = Product(np.eye(2), [1, 1])
        problem = Problem(product, A_ub=[[-1, -1]], b_ub=[-total], bounds=(0, 9), variables=["größe", "y"])
        jaxmp.write(problem, f"{name}.json")
    jaxmp.write(Problem(Product([[1.0]], -1), bounds=(0, 2)), "negative.json")
    Path("broken.json").write_text('{\n"objective": }')


@pytest.fixture
def run(capsys):
    def run(arguments):
        return main(["solve", *arguments.split()]), *capsys.readouterr()

    return run


@pytest.fixture
def engine(monkeypatch):
    """Stands in for the batch solver: it ends each problem with the next reason, last problem first."""

    def engine(*causes):
        def stream(problems, **options):
            for index in reversed(range(len(list(problems)))):
                if not isinstance(causes[index], Reason):
                    raise causes[index]
                yield index, blank(in_variables(2), causes[index])

        monkeypatch.setattr(batch, "stream", stream)

    return engine


def records(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def statuses(text):
    return [(record["file"], record["status"]) for record in records(text)]


def test_report(run):
    code, out, err = run("a.json")
    assert (code, err) == (0, "")
    assert out.startswith("a.json: optimal\n")
    assert "größe = " in out
    assert float(out.split("objective")[1].split()[0]) == pytest.approx(3)


def test_report_of_a_long_point_and_a_huge_product(run, monkeypatch):
    result = blank(in_variables(100), Reason.PROVEN, x=np.arange(100.0) % 2, fun=np.inf, log_fun=1234.5)
    monkeypatch.setattr(jaxmp, "solve", lambda problem: result)
    _, out, _ = run("negative.json")
    assert all(part in out for part in ("exp(1234.5)", "x[1] = 1", "30 more"))
    assert "x[0]" not in out


def test_a_bad_file_does_not_stop_the_others(run):
    code, out, err = run("a.json broken.json missing.lp negative.json b.json --json")
    a, broken, missing, negative, b = lines = records(out)
    assert code == 2
    assert all(set(record) >= KEYS for record in lines)
    assert [a["fun"], b["fun"]] == pytest.approx([3, 4])
    assert a["variables"] == ["größe", "y"]
    for record, reason in ((broken, "line 2"), (missing, "No such file"), (negative, "negative")):
        assert (record["status"], record["fun"]) == ("invalid", None)
        assert reason in record["message"]
        assert f"jaxmp: {record['file']}: {record['message']}\n" in err


def test_one_file_with_bad_values(run):
    code, out, err = run("negative.json")
    assert (code, out) == (2, "")
    assert err.startswith("jaxmp: negative.json: ")


def test_infeasible_and_unbounded_are_answers(run):
    jaxmp.write(Problem(Product([[1.0]], 1), A_ub=[[1]], b_ub=[-1]), "empty.json")
    jaxmp.write(Problem(Quadratic([[-1.0]])), "endless.json")
    code, out, _ = run("empty.json endless.json --json")
    assert (code, statuses(out)) == (0, [("empty.json", "infeasible"), ("endless.json", "unbounded")])
    assert records(out)[1]["ray"][0] > 0


def test_options_reach_the_solver(run, monkeypatch):
    calls = []
    monkeypatch.setattr(
        jaxmp,
        "solve",
        lambda _, **options: calls.append(options) or blank(in_variables(2), Reason.NODE_LIMIT),
    )
    assert run("a.json --tol 1e-3 --time-limit 5 --node-limit 0 --method chord")[0] == 1
    assert calls == [{"tol": 1e-3, "time_limit": 5, "node_limit": 0, "method": "chord"}]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("", "FILE"),
        ("a.json --tol -1 --output old --overwrite", "tol must be"),
        ("a.json --method best", "invalid choice"),
        ("a.json --resume", "--resume needs --output"),
        ("a.json b.json --plot p.png", "one problem"),
        ("a.json --output old", "--resume"),
        ("a.json --output old --resume", "line 1 is not a result"),
        ("a.json --output b.json --resume", "line 1 is not a result"),
        ("a.json --output ./a.json --overwrite", "both an input and the output"),
        ("a.json --output no/such/folder", "No such file"),
    ],
)
def test_bad_usage_changes_nothing(run, arguments, reason):
    Path("old").write_text("precious")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = run(arguments)
    assert (code, out) == (2, "")
    assert reason in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_results_are_written_as_they_arrive(run, monkeypatch):
    def stream(problems, **options):
        for index, _ in enumerate(problems):
            assert len(records(Path("log").read_text())) == index
            yield index, blank(in_variables(2), Reason.PROVEN)

    monkeypatch.setattr(batch, "stream", stream)
    Path("log").write_text("old\n")
    code, out, _ = run("a.json b.json c.json --json --output log --overwrite")
    assert (code, out) == (0, Path("log").read_text())


@pytest.mark.parametrize("cut", [1, 30, -1])
def test_resume_after_a_kill_in_mid_line(run, cut):
    run("a.json b.json --output log")
    first, second = Path("log").read_text().splitlines(keepends=True)
    Path("log").write_text(first + second[:cut])
    code, out, _ = run("./a.json ./b.json c.json --json --output log --resume")
    assert (code, len(records(out))) == (0, 1 if cut == -1 else 2)  # a line that lacks only its end is whole
    assert Path("log").read_text().startswith(first)
    assert sorted(record["fun"] for record in records(Path("log").read_text())) == pytest.approx([3, 4, 5])


def test_resume_tries_again_only_what_has_no_answer(run, engine):
    command = "a.json b.json broken.json c.json --json --output log --resume"
    engine(Reason.INTERRUPTED, Reason.TIME_LIMIT, Reason.PROVEN)
    assert run(command)[0] == 130
    Path("broken.json").write_bytes(Path("a.json").read_bytes())
    engine(Reason.PROVEN, Reason.PROVEN)
    code, out, _ = run(command)
    assert (code, statuses(out)) == (1, [("a.json", "optimal"), ("broken.json", "optimal")])
    assert len(records(Path("log").read_text())) == 4
    assert run(command)[:2] == (1, "")


def test_ctrl_c_outside_the_solver_keeps_what_is_finished(run, engine):
    engine(KeyboardInterrupt(), Reason.PROVEN)
    code, out, _ = run("a.json b.json --json")
    assert (code, statuses(out)) == (130, [("a.json", "interrupted"), ("b.json", "optimal")])


def test_an_unexpected_failure_is_one_line(run, engine):
    engine(Reason.PROVEN, MemoryError())
    code, _, err = run("a.json b.json")
    assert (code, err.count("\n")) == (1, 1)


def test_plot(run):
    pytest.importorskip("matplotlib")
    code, out, _ = run("a.json --plot p.png --tol 0.1")
    assert (code, out.splitlines()[0]) == (0, "a.json: optimal")
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_plot_without_matplotlib(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert run("a.json --plot p.png") == (2, "", "jaxmp: plots need matplotlib: pip install 'jaxmp[plot]'\n")


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"jaxmp {jaxmp.__version__}\n"


def test_as_a_process_on_an_ascii_terminal(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    monkeypatch.setenv("PYTHONPATH", str(Path(jaxmp.__file__).parents[1]))
    command = [sys.executable, "-m", "jaxmp", "solve", "a.json", "broken.json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2
    assert "a.json: optimal" in done.stdout
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(not SHARED.is_dir(), reason="the shared problems are not beside this checkout")
def test_shared_model_files_give_their_answers(capsys):
    models = SHARED / "data" / "model-files"
    expected = json.loads((models / "expected.json").read_text())
    assert main(["solve", "--json", *(str(models / name) for name in expected)]) == 0
    for record, answer in zip(records(capsys.readouterr().out), expected.values(), strict=True):
        assert record["status"] == answer["status"].replace("refused", "optimal"), record
        if "fun" in answer:
            assert record["fun"] == pytest.approx(answer["fun"], rel=2e-6), record


HOSTILE, SHOWN = "größe\x1b[2J\n\r\x7f\x9b\u202e\u2066\u2028", r"größe\x1b[2J\n\r\x7f\x9b\u202e\u2066\u2028"


def is_harmless(text):
    return text.replace("\n", "").isprintable()


def test_names_reach_the_terminal_escaped_and_the_log_exactly(capsys):
    file, names = f"{HOSTILE}.json", [HOSTILE, "量 é"]
    jaxmp.write(in_variables(2).replace(variables=names), file)
    assert main(["solve", file, "--output", "log"]) == 0
    out = capsys.readouterr().out
    assert (
        is_harmless(out) and out.startswith(f"{SHOWN}.json: ") and f"{SHOWN} = 0" in out and "量 é = 0" in out
    )
    assert main(["solve", file, "--json"]) == 0
    for line in (Path("log").read_text(), capsys.readouterr().out):
        assert is_harmless(line) and (json.loads(line)["file"], json.loads(line)["variables"]) == (
            file,
            names,
        )


@pytest.mark.parametrize(
    "arguments",
    [[f"{HOSTILE}.lp"], ["twice.mps"], ["a.json", f"--{HOSTILE}"], ["a.json", "--output", f"{HOSTILE}/log"]],
)
def test_complaints_escape_what_they_quote(capsys, arguments):
    Path("twice.mps").write_text("ROWS\n N größe\x1b[2J\n L größe\x1b[2J\nENDATA", encoding="utf-8")
    assert main(["solve", *arguments]) == 2
    err = capsys.readouterr().err
    assert is_harmless(err) and r"größe\x1b[2J" in err


@pytest.mark.filterwarnings("always::UserWarning")
def test_warnings_escape_what_they_quote(run, monkeypatch):
    solve = jaxmp.solve
    monkeypatch.setattr(
        jaxmp, "solve", lambda problem: warnings.warn(HOSTILE, stacklevel=1) or solve(problem)
    )
    assert run("a.json")[2] == f"jaxmp: warning: {SHOWN}\n"


@pytest.mark.parametrize("step", ["write", "flush", "close"])
def test_a_log_that_fails_is_named_and_costs_no_result(run, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    file = mock.Mock(**{step: fail})
    monkeypatch.setattr(results_log, "open", lambda *_, **__: file, raising=False)
    status, out, err = run("a.json b.json c.json --json --output log")
    assert [json.loads(line)["fun"] for line in out.splitlines()] == pytest.approx([3, 4, 5])
    assert status == 2 and err.startswith("jaxmp: log: No space left on device") and err.count("\n") == 1


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_device_is_named_once(run):
    status, out, err = run("a.json --output /dev/full")
    assert status == 2 and "a.json: optimal" in out and err.count("/dev/full") == err.count("\n") == 1
