"""Limits and Ctrl-C inside a MILP, and the points that a limit must not lose. No test reads the clock."""

import signal
import threading

import highspy
import numpy as np
import pytest

import jaxmp
from experiments.instances import models
from experiments.judges.judge import violation
from jaxmp import Linear, Problem, Quadratic, QuadraticConstraint, Status
from jaxmp.base.budget import Budget
from jaxmp.lp.milp import runner as milp_runner

LIMIT = 1e6  # seconds, which pass only when a test says so
HARD = models.indivisible_goods(30, 100, 0)


@pytest.fixture
def run_out(monkeypatch):
    """Call it to use up the time."""
    is_over, elapsed = threading.Event(), Budget.elapsed
    monkeypatch.setattr(Budget, "elapsed", lambda self: LIMIT if is_over.is_set() else elapsed(self))
    return is_over.set


def at_the_first_point(action, monkeypatch):
    note, is_first = milp_runner.Progress.note, iter([True])

    def watched(self, stage, x, bound):
        note(self, stage, x, bound)
        if x is not None and next(is_first, False):
            action()

    monkeypatch.setattr(milp_runner.Progress, "note", watched)


def ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.mark.parametrize("many", [1, 10**9], ids=["in a process", "on a thread"])
@pytest.mark.parametrize("status", [Status.TIME_LIMIT, Status.INTERRUPTED], ids=str)
def test_a_milp_that_is_stopped_leaves_its_point_and_bound(status, many, run_out, monkeypatch):
    monkeypatch.setattr(milp_runner, "_MANY_INTEGERS", many)
    at_the_first_point(run_out if status is Status.TIME_LIMIT else ctrl_c, monkeypatch)
    result = jaxmp.solve(HARD, time_limit=LIMIT)
    assert result.status is status and violation(HARD, result.x) == 0 and result.bound < np.inf
    assert jaxmp.solve(models.indivisible_goods(3, 6, 0)).success


def test_a_process_gives_the_answer_of_a_thread(monkeypatch):
    problem = models.indivisible_goods(3, 6, 0)
    on_a_thread = jaxmp.solve(problem)
    monkeypatch.setattr(milp_runner, "_MANY_INTEGERS", 1)
    monkeypatch.setattr(milp_runner.milp_job, "run", None)
    result = jaxmp.solve(problem)
    assert result.success and result.x.tolist() == on_a_thread.x.tolist()


def test_the_limit_holds_while_highs_is_deaf(run_out, monkeypatch):
    has_returned, run = threading.Event(), highspy.Highs.run

    def deaf(self):
        if threading.current_thread() is not threading.main_thread():
            run_out()
            has_returned.wait()
        return run(self)

    monkeypatch.setattr(highspy.Highs, "run", deaf)
    knapsack = Problem(
        Linear([5, 4, 3]), A_ub=[[4, 3, 2]], b_ub=[6], bounds=(0, 1), integrality=1, maximize=True
    )
    try:
        result = jaxmp.solve(knapsack, time_limit=LIMIT)
    finally:
        has_returned.set()
    assert result.status is Status.TIME_LIMIT and result.fun == 7 and result.bound >= 8


def test_each_run_of_a_milp_gets_only_the_time_that_is_left(monkeypatch):
    limits, run = [], highspy.Highs.run

    def watched(self):
        if threading.current_thread() is not threading.main_thread():
            limits.append(self.getOptionValue("time_limit")[1])
        return run(self)

    monkeypatch.setattr(highspy.Highs, "run", watched)
    monkeypatch.setattr("jaxmp.lp.milp.program._SMALL_TREE", 1)
    assert jaxmp.solve(models.indivisible_goods(5, 12, 1), time_limit=LIMIT).success
    assert len(limits) > 1 and limits == sorted(limits, reverse=True) and limits[0] < LIMIT


@pytest.mark.parametrize("by_ctrl_c", [False, True])
def test_the_best_point_survives_a_limit(by_ctrl_c, run_out):
    """This one is outside a quadratic limit by more than the tolerance, until it is corrected."""
    rng = np.random.default_rng(44)
    Q, q, A, whole = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(size=(2, 4)), rng.random(4) < 0.3
    rng.uniform(size=8), rng.choice(4, 2)
    H = rng.normal(size=(4, 4))
    limit = QuadraticConstraint(Quadratic(H + H.T), ub=H.sum() + rng.normal())
    region = {"A_ub": A, "b_ub": A.sum(1) + 1, "bounds": (0, 3), "integrality": 1 * whole}
    problem = Problem(Quadratic(Q + Q.T, q), **region, quadratic_constraints=limit)

    def stop_at_node_30(state):
        if state.stats.nodes >= 30:
            signal.raise_signal(signal.SIGINT) if by_ctrl_c else run_out()

    result = jaxmp.solve(problem, time_limit=LIMIT, callback=stop_at_node_30)
    assert not result.success and result.fun == pytest.approx(4.60669, rel=1e-5)


def test_a_warm_start_is_moved_inside_a_tightened_row():
    problem = jaxmp.random_problem("opposed", 8, 20, 40, 0)
    first, tighter = jaxmp.solve(problem), problem.replace(b_ub=problem.b_ub - 1e-5)
    assert violation(tighter, first.x) > 1e-7
    for limit in 0, 1:
        assert jaxmp.solve(tighter, x0=first.x, node_limit=limit).fun == pytest.approx(first.fun, rel=1e-2)
