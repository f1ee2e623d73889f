"""Progress on a terminal, in a file and in the log."""

import itertools
import logging
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from jaxmp import Problem, Product, random_problem, solve, solve_batch
from jaxmp.runtime import display

CORNER = Problem(Product(np.eye(2), 1), A_ub=[[-1, -1]], b_ub=[-1])


@pytest.fixture
def ticking(monkeypatch):
    """Each update takes a second."""
    monkeypatch.setattr(display, "time", SimpleNamespace(monotonic=itertools.count().__next__))


def test_by_default_nothing_is_shown_or_worked_out(capsys, monkeypatch):
    monkeypatch.setattr(display, "Display", None)
    assert solve_batch([CORNER] * 3).success.all() and solve(CORNER).success
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_gets_carriage_returns(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    solve_batch([CORNER] * 3, progress=True)
    solve(CORNER, progress=True)
    out, err = capsys.readouterr()
    assert not out and ("\r" in err) == is_terminal
    assert all(part in err for part in ("3/3", "nodes", "best 2, bound", "OPTIMAL"))


@pytest.mark.usefixtures("ticking")
def test_lines_come_every_few_seconds_and_at_the_end(capsys, caplog):
    caplog.set_level(logging.INFO, "jaxmp")
    solve_batch([CORNER] * 8, progress=True)
    lines = ["jaxmp: 1.0 s, 1/8 problems", "jaxmp: 6.0 s, 6/8 problems", "jaxmp: 9.0 s, 8/8 problems"]
    assert capsys.readouterr().err.splitlines() == caplog.messages == lines


@pytest.mark.usefixtures("ticking")
def test_the_log_needs_no_option_and_leaves_out_the_chunks(capsys, caplog):
    caplog.set_level(logging.INFO, "jaxmp")
    result = solve(random_problem("opposed", 4, 10, 20, 0), method="chord", node_limit=99, progress=False)
    assert 2 < len(caplog.messages) < result.stats.rounds and all("gap" in line for line in caplog.messages)
    assert caplog.messages[-1].endswith(result.status.name)
    caplog.clear()
    with ThreadPoolExecutor(1) as pool:
        solve_batch([CORNER] * 2, executor=pool)
    assert [line.split()[3] for line in caplog.messages] == ["1/2", "2/2"]
    assert capsys.readouterr() == ("", "")
