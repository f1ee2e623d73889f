"""`solve_batch` in one process: its answers, its lockstep, and what a fault or Ctrl-C leaves."""

import gc
import itertools
import signal
import threading
import time

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxmp import (
    Problem,
    Product,
    ProductConstraint,
    Quadratic,
    Status,
    SumOfProducts,
    random_problem,
    solve,
    solve_batch,
)
from jaxmp.runtime import batch, dispatch, local, lockstep, pausable
from jaxmp.runtime.pausable import PausableSolve

pytestmark = pytest.mark.usefixtures("best_first_only", "compiled")

SEARCHED = [random_problem("opposed", 4, 10, 20, seed) for seed in range(12)]  # these need the kernels


def corner(total, **more):
    """(x + 1)(y + 1) with x + y >= total. Its minimum is total + 1."""
    return Problem(Product(np.eye(2), 1), A_ub=[[-1, -1]], b_ub=-np.asarray(total)[..., None], **more)


def reproducible(results):
    """Everything but the times."""
    stats = results.stats
    return results.x, results.fun, results.bound, results.status, stats.nodes, stats.lp_solves, stats.rounds


@pytest.fixture(scope="module")
def searched():
    return solve_batch(SEARCHED)


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setattr(lockstep, "cores", lambda: 3)
    monkeypatch.setattr(lockstep, "_THREADED_ENTRIES", 0)


def test_a_batch_equals_a_loop(searched):
    assert searched.success.all()
    assert (searched.gap <= 1e-6).all()
    assert searched.log_fun == pytest.approx([solve(problem).log_fun for problem in SEARCHED], abs=1e-6)


def test_a_batch_repeats_exactly_also_as_a_stack(searched):
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *SEARCHED)
    np.testing.assert_equal(reproducible(solve_batch(stacked)), reproducible(searched))


def test_threads_change_no_answer(searched, threads, monkeypatch):
    names, advance = set(), PausableSolve.advance
    monkeypatch.setattr(
        PausableSolve, "advance", lambda *call: names.add(threading.current_thread().name) or advance(*call)
    )
    np.testing.assert_equal(reproducible(solve_batch(SEARCHED)), reproducible(searched))
    assert any(name.startswith("jaxmp") for name in names)


def test_one_kernel_call_serves_many_instances(monkeypatch):
    calls, serve = [], dispatch._Pool.serve
    monkeypatch.setattr(dispatch._Pool, "serve", lambda *call: calls.append(None) or serve(*call))
    rounds = solve_batch(SEARCHED).stats.rounds
    assert 0 < len(calls) <= rounds.max() < rounds.sum() / 3


def test_a_mixed_sequence():
    problems = [
        corner(2),
        Problem(Quadratic(-np.eye(3)), bounds=(0, 2)),
        corner(5, bounds=(0, 1)),
        Problem(SumOfProducts([[1]], 0, [[-1]], 4), maximize=True),
        Problem(Quadratic([[-1]])),
        corner(2, product_constraints=[ProductConstraint(Product(np.eye(2)), lb=4)], bounds=[(0, 1), (0, 9)]),
    ]
    results = solve_batch(iter(problems))
    assert repr(results) == "Result(batch of 6, 4 OPTIMAL, 1 INFEASIBLE, 1 UNBOUNDED)"
    assert results[results.success].fun == pytest.approx([3, -6, 4, 10], rel=1e-6)
    np.testing.assert_allclose(results.x[3], [2, np.nan, np.nan])
    for result, alone in zip(results, map(solve, problems), strict=True):
        assert result.status is alone.status
        assert result.message == alone.message
        np.testing.assert_allclose([result.x, result.ray], [alone.x, alone.ray], atol=1e-6)


def test_a_stack_shares_the_arrays_that_lack_the_axis():
    objective = SumOfProducts(sp.csr_array([[1, 0]]), 0, [[0, -1]], 0, constant=[0, 10, 20])
    results = solve_batch(Problem(objective, bounds=[[(0, top), (0, 2)] for top in (1, 2, 3)]))
    assert results.fun == pytest.approx([-2, 6, 14])


def test_batches_of_none_and_of_one():
    assert len(solve_batch([])) == len(solve_batch(corner(np.zeros(0)))) == 0
    assert solve_batch(corner(2)).fun == pytest.approx([3])


def test_bad_instances_cost_no_other():
    negative = Problem(Product([[1]], -1), bounds=(0, 2))
    results = solve_batch([corner(2), corner(np.nan), negative, "a.json", corner([1, 2]), corner(3)])
    assert results.status.tolist() == [Status.OPTIMAL, *[Status.INVALID] * 4, Status.OPTIMAL]
    assert results[results.success].fun == pytest.approx([3, 4])
    assert "b_ub[0] is nan" in results[1].message
    assert "Factor 0" in results[2].message


def test_a_crash_in_one_instance_costs_no_other(monkeypatch, caplog):
    solve_one = pausable.solve_one

    def crash(problem, *rest):
        if problem.name == "cursed":
            raise MemoryError
        return solve_one(problem, *rest)

    monkeypatch.setattr(pausable, "solve_one", crash)
    results = solve_batch([corner(2), corner(3, name="cursed"), corner(4)])
    np.testing.assert_allclose(results.fun, [3, np.nan, 5])
    assert (results[1].status, results[1].log_bound) == (Status.NUMERICAL, -np.inf)
    assert "instance 1 failed with MemoryError" in caplog.text


def test_a_crash_in_a_shared_kernel_call_costs_no_other(searched, monkeypatch):
    serve, cursed = dispatch.Dispatcher.serve, []

    def crash(dispatcher, requests):
        cursed[:] = cursed or [requests[0].kernel]
        if any(request.kernel is cursed[0] for request in requests):
            raise RuntimeError
        return serve(dispatcher, requests)

    monkeypatch.setattr(dispatch.Dispatcher, "serve", crash)
    results = solve_batch(SEARCHED)
    assert results.status[~results.success].tolist() == [Status.NUMERICAL]
    np.testing.assert_equal(results.fun[results.success], searched.fun[results.success])


def test_easy_instances_pass_a_hard_one(searched, monkeypatch):
    monkeypatch.setattr(lockstep, "_MOST_ACTIVE", 2)
    hardest = SEARCHED[searched.stats.rounds.argmax()]
    assert [index for index, _ in batch.stream([hardest, *map(corner, (1, 2, 3))])] == [1, 2, 3, 0]


def test_a_search_that_calls_no_kernel_takes_turns(monkeypatch):
    monkeypatch.setattr(pausable, "_ROUNDS_PER_TURN", 1)
    without_kernels = random_problem("opposed", 4, 4, 5, 0)
    assert solve(without_kernels).stats.rounds > 2
    assert [index for index, _ in batch.stream([without_kernels, corner(3)])] == [1, 0]


def test_finished_instances_are_freed_and_waiting_ones_are_not_read(monkeypatch):
    monkeypatch.setattr(lockstep, "_MOST_ACTIVE", 4)
    monkeypatch.setattr(local, "_READ_AHEAD", 5)

    def alive():
        return sum(type(each) is PausableSolve for each in gc.get_objects())

    gc.collect()
    before, source = alive(), iter(SEARCHED * 100)
    results = batch.stream(source)
    assert all(result.success for _, result in itertools.islice(results, 30))
    assert alive() - before <= 2 * 4  # the active ones, and at most one round of finished ones
    assert len(list(source)) >= 1200 - 30 - 4 - 5
    results.close()


@pytest.mark.parametrize("threaded", [False, True])
def test_ctrl_c_keeps_what_is_finished(searched, monkeypatch, request, threaded):
    if threaded:
        request.getfixturevalue("threads")
    monkeypatch.setattr(lockstep, "_MOST_ACTIVE", 3)
    hardest, advance, is_due = searched.stats.rounds.argmax(), PausableSolve.advance, threading.Event()

    def press(paused):
        if paused.answer is not None and paused.task.problem is SEARCHED[hardest]:
            if not threaded:
                signal.raise_signal(signal.SIGINT)
            is_due.set()
            while not paused.budget.interrupted:
                time.sleep(0.001)
        advance(paused)

    def press_while_waiting(future):
        while not future.done():
            if is_due.wait(0.001):
                signal.raise_signal(signal.SIGINT)
        return future.result()

    monkeypatch.setattr(PausableSolve, "advance", press)
    monkeypatch.setattr(lockstep.waiting, "result_of", press_while_waiting)
    results = solve_batch([corner(2), corner(3), SEARCHED[hardest], *map(corner, range(20))])
    assert results.fun[:2] == pytest.approx([3, 4])
    assert results.success[:2].all()
    assert (results.status[[2, *range(7, 23)]] == Status.INTERRUPTED).all()
    assert results[2].bound <= searched.fun[hardest] <= results[2].fun * (1 + 1e-6) < np.inf


def test_limits_hold_per_instance(searched):
    limit = int(np.median(searched.stats.nodes))
    results = solve_batch(SEARCHED, node_limit=limit)
    assert set(results.status) == {Status.OPTIMAL, Status.NODE_LIMIT}
    assert results.stats.nodes.max() <= limit < results.stats.nodes.sum()
    assert (results.bound <= searched.fun).all()
    assert (solve_batch(SEARCHED, time_limit=0).status == Status.TIME_LIMIT).all()


def test_a_callback_interrupts_only_its_instance(searched):
    hardest = SEARCHED[searched.stats.rounds.argmax()]
    results = solve_batch([hardest, corner(2)], callback=lambda state: len(state.x) == 20)
    assert results.status.tolist() == [Status.INTERRUPTED, Status.OPTIMAL]
    with pytest.raises(ZeroDivisionError):
        solve_batch([corner(2)], callback=lambda state: 1 / 0)


def test_starts_are_shared_or_one_each():
    tied = [corner(2, bounds=(0, 2))] * 2  # both ends of the edge are optimal, so a start there stays
    np.testing.assert_equal(solve_batch(tied, x0=[[0, 2], [2, 0]]).x, [[0, 2], [2, 0]])
    np.testing.assert_equal(solve_batch(tied, x0=[2, 0]).x, [[2, 0], [2, 0]])
    assert solve_batch(tied, x0=[None, [1, 2, 3]]).status.tolist() == [Status.OPTIMAL, Status.INVALID]
    mixed = [corner(2), Problem(Quadratic(np.eye(3)))]
    assert solve_batch(mixed, x0=solve_batch(mixed).x).success.all()


@pytest.mark.parametrize(
    ("problems", "options", "cause"),
    [
        ("a.json", {}, "problems must be"),
        ([corner(1)], {"tol": 0}, "tol must be"),
        ([corner(1)], {"x0": np.ones((3, 2))}, "one for each of 1"),
        ([corner(1)], {"chunk_size": 2}, "without an executor"),
        ([corner(1)], {"executor": 4}, "executor must be"),
    ],
)
def test_bad_arguments_raise(problems, options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_batch(problems, **options)


def test_solve_refuses_a_stack():
    with pytest.raises(ValueError, match="use solve_batch"):
        solve(corner([1, 2]))
