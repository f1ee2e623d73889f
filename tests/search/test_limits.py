"""Limits, interruptions, starting points and progress."""

import itertools
import signal

import highspy
import numpy as np
import pytest

import jaxmp
from experiments.judges.judge import violation
from jaxmp import Status
from jaxmp.search.frontier import Frontier

HARD = jaxmp.random_problem("opposed", 8, 10, 20, 1)


@pytest.fixture(scope="module")
def best():
    return jaxmp.solve(HARD)


def assert_valid_so_far(result, status, best):
    assert result.status is status and not result.success
    assert violation(HARD, result.x) <= 1e-7
    assert -np.inf < result.log_bound <= best.log_fun <= result.log_fun + 1e-9
    assert result.gap == pytest.approx(result.log_fun - result.log_bound)


@pytest.mark.parametrize("method", ["auto", "chord"])
@pytest.mark.parametrize("nodes", [1, 4])
def test_node_limit(method, nodes, best):
    result = jaxmp.solve(HARD, node_limit=nodes, method=method)
    assert_valid_so_far(result, Status.NODE_LIMIT, best)
    assert result.stats.nodes <= nodes


def test_time_limit_on_a_clock_that_ticks_at_each_reading(best, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr("jaxmp.base.budget.time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    result = jaxmp.solve(HARD, time_limit=100, method="chord")
    assert_valid_so_far(result, Status.TIME_LIMIT, best)
    assert result.stats.seconds < 110


def test_the_time_limit_reaches_the_root_lps(monkeypatch):
    limits = []

    class Watched(highspy.Highs):
        def run(self):
            limits.append(self.getOptionValue("time_limit")[1] - self.getRunTime())
            return super().run()

    monkeypatch.setattr(highspy, "Highs", Watched)
    jaxmp.solve(HARD, time_limit=1000, node_limit=1, method="chord")
    assert limits and max(limits) <= 1000


def test_no_time_at_all():
    assert jaxmp.solve(HARD, time_limit=0).status is Status.TIME_LIMIT


def test_ctrl_c(best):
    def press(state):
        if state.stats.rounds == 3:
            signal.raise_signal(signal.SIGINT)

    assert_valid_so_far(jaxmp.solve(HARD, callback=press, method="chord"), Status.INTERRUPTED, best)


def test_the_callback_sees_each_round_and_can_stop(best):
    states = []
    result = jaxmp.solve(
        HARD, method="chord", callback=lambda state: states.append(state) or len(states) == 5
    )
    assert_valid_so_far(result, Status.INTERRUPTED, best)
    assert [state.stats.rounds for state in states] == [1, 2, 3, 4, 5]
    assert (np.diff([state.gap for state in states]) <= 0).all()


def test_x0_is_the_first_incumbent_and_need_not_be_feasible(best):
    assert jaxmp.solve(HARD, x0=best.x, node_limit=1).log_fun <= best.log_fun + 1e-9
    assert jaxmp.solve(HARD, x0=np.full(20, -7)).log_fun == pytest.approx(best.log_fun, abs=1e-6)


def test_past_its_memory_budget_the_frontier_stays_small(best, monkeypatch):
    sizes, push = [], Frontier.push
    monkeypatch.setattr(Frontier, "push", lambda self, nodes: (push(self, nodes), sizes.append(len(self))))
    jaxmp.solve(HARD, method="chord", batch_size=1, node_limit=600)
    unlimited = max(sizes)
    sizes.clear()
    limited = jaxmp.solve(HARD, method="chord", batch_size=1, node_limit=600, memory_limit=5000)
    assert max(sizes) < unlimited / 3
    assert limited.log_bound <= best.log_fun
    assert jaxmp.solve(HARD, memory_limit=1).log_fun == pytest.approx(best.log_fun, abs=1e-6)


def test_progress_is_shown_only_on_request_off_a_terminal(capsys):
    jaxmp.solve(HARD)
    assert capsys.readouterr() == ("", "")
    jaxmp.solve(HARD, progress=True)
    printed = capsys.readouterr()
    assert "gap" in printed.err and not printed.out
