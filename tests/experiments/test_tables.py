"""The command that reruns the papers' tables."""

import csv
import itertools
import json

import jax
import pytest

import jaxmp
from experiments.papers import table_runs, tables
from experiments.papers.table_report import summarise
from experiments.papers.table_rows import EXAMPLES, TABLES
from experiments.papers.table_runs import Run


def records(folder):
    with open(folder / "tables.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def stand_in(monkeypatch, tmp_path):
    """Runs the command with `outcome(problem, method)` for each solve. Returns its status and the calls."""

    def run(arguments, outcome=lambda problem, method: {}):
        calls = []

        def solve(problem, method, tol, time_limit):
            result = Run("optimal", 1, 2, 0.5, 1.0, 1.0)._replace(**outcome(problem, method))
            calls.append((method, problem.A_ub.shape))
            return result

        monkeypatch.setattr(tables, "timed_solve", solve)
        return tables.main([*arguments.split(), "--output", str(tmp_path)]), calls

    return run


def test_quick_mode_reruns_a_row_of_each_paper(tmp_path):
    arguments = ["4.1", "4.2", "2011", "2020", "--quick", "--time-limit", "100", "--output", str(tmp_path)]
    assert tables.main(arguments) == 0
    found = {(record["table"], record["method"]): record for record in records(tmp_path)}
    assert len(found) == 12
    assert all(record["optimal"] == ("2" if table == "4.2" else "1") for (table, _), record in found.items())
    record = found["4.2", "piecewise"]
    assert (
        0 < float(record["iterations_mean"]) < float(record["lps_mean"]) and float(record["seconds_std"]) > 0
    )
    assert (record["published_iterations_mean"], record["published_seconds_std"]) == ("26", "0.1216")
    assert "| (2, 10, 20) | 26 (5.4) / 0.625 (0.12) | " in (tmp_path / "tables.md").read_text("utf-8")


def test_the_tables_have_the_papers_rows(stand_in, tmp_path):
    counts = {"4.1": 5, "4.2": 11, "4.3": 40, "4.4": 6, "4.5": 11, "4.6": 9, "4.7": 12, "2011": 5, "2020": 13}
    assert {name: len(table.rows) for name, table in TABLES.items()} == counts
    assert stand_in("--seeds 1 --methods auto")[0] == 0
    assert sum(record["optimal"] == "1" for record in records(tmp_path)) == sum(counts.values())


def test_an_interrupted_run_reports_and_resumes_after_a_torn_line(stand_in, tmp_path):
    def interrupt(problem, method):
        if method == "chord":
            raise KeyboardInterrupt
        return {}

    assert stand_in("4.1", interrupt)[0] == 130
    assert [record["optimal"] for record in records(tmp_path)] == ["1", "0", "0"] * 5
    journal = tmp_path / "runs.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])
    status, calls = stand_in("4.1")
    assert (status, [method for method, _ in calls]) == (0, ["auto"] + ["chord"] * 5 + ["piecewise"] * 5)
    assert len([json.loads(line) for line in journal.read_text().splitlines()]) == 15
    assert stand_in("4.1") == (0, [])


def test_a_time_limit_ends_its_row_and_thins_larger_ones_until_it_is_raised(stand_in):
    def late(problem, method):
        return {"status": "time_limit", "seconds": 2.1} if problem.objective.C.shape == (3, 1000) else {}

    assert len(stand_in("4.4 --methods chord", late)[1]) == 10 + 10 + 1 + 1 + 1 + 1
    assert stand_in("4.4 --methods chord")[1] == []
    assert len(stand_in("4.4 --methods chord --time-limit 9")[1]) == 10 + 9 + 9 + 9
    assert len(stand_in("4.4 --methods piecewise --all-seeds", late)[1]) == 60


def test_auto_runs_two_seeds_of_a_slow_row(stand_in):
    def slow(problem, method):
        return {"seconds": 21.0} if problem.objective.C.shape == (2, 1000) else {}

    assert len(stand_in("4.4 --methods auto", slow)[1]) == 2 + 5 * 10


def test_methods_that_contradict_each_other_fail_the_run(stand_in, capsys):
    status, _ = stand_in(
        "2011 --quick", lambda _, method: {"value": 0.9, "bound": 0.9} if method == "auto" else {}
    )
    assert status == 1 and "'branch-reduce', 0) is above" in capsys.readouterr().err


def test_a_summary_leaves_unfinished_runs_out_of_its_means():
    outcomes = [("optimal", 4), ("optimal", 8), ("unbounded", 0), ("time_limit", 1000)]
    summary = summarise([Run(status, count, 0, 0, 0, 0) for status, count in outcomes])
    assert (summary["iterations_mean"], summary["iterations_std"]) == (4, 4)
    assert (summary["optimal"], summary["unbounded"], summary["time_limit"]) == (2, 1, 1)


def test_the_limit_on_cpu_time_ends_a_solve(monkeypatch):
    ticks = itertools.count(100, 100)
    monkeypatch.setattr(table_runs._Clock, "seconds", lambda clock: next(ticks))
    run = table_runs.timed_solve(jaxmp.read(EXAMPLES / "jiao2020-01.json"), "outer-space", 1e-6, 250)
    assert (run.status, run.iterations) == ("time_limit", 2)


def test_the_clock_leaves_out_tracing(monkeypatch):
    now = [0.0]

    @jax.jit
    def slow_to_trace(x):
        now[0] += 7
        return x

    monkeypatch.setattr(table_runs.time, "process_time", lambda: now[0])
    with table_runs._Clock() as clock:
        jax.jit(lambda x: slow_to_trace(x))(1.0)
        now[0] += 2
    assert (clock.seconds(), clock.compiling) == (2, 7)


@pytest.mark.parametrize("arguments", ["4.8", "--seeds 0", "--time-limit -1"])
def test_bad_arguments_are_refused(stand_in, arguments):
    with pytest.raises(SystemExit, match="2"):
        stand_in(arguments)
