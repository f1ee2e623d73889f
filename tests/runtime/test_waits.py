"""Limits hold while a compiler is at work. Here it never finishes, and only waiting moves the clock."""

import math
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxmp import Problem, Product, Status, random_problem, solve, solve_batch
from jaxmp.base import budget
from jaxmp.base.compiling import executables
from jaxmp.base.compiling.program import Program
from jaxmp.runtime import alone, dispatch, local, lockstep, rectangles

CORNER = Problem(Product(np.eye(2), 1), A_ub=[[-1, -1]], b_ub=[-1])
SEARCHED = random_problem("opposed", 4, 10, 20, 0)  # this needs the kernels
FOR_EVER = 1000  # seconds, after which Ctrl-C is pressed


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """`clock.now` is the time spent waiting."""
    clock = SimpleNamespace(now=0.0)

    def sleep(seconds):
        clock.now += seconds
        if clock.now > FOR_EVER:
            raise KeyboardInterrupt

    time = SimpleNamespace(sleep=sleep, monotonic=lambda: clock.now, perf_counter=lambda: clock.now)
    for module in alone, budget, dispatch, executables, local, lockstep, rectangles:
        monkeypatch.setattr(module, "time", time)
    monkeypatch.delenv("JAXMP_COMPILE")
    monkeypatch.setenv("JAXMP_CACHE_DIR", "")
    monkeypatch.setattr(executables, "_known", {})
    monkeypatch.setattr(executables, "Compiler", lambda *_, **__: SimpleNamespace(is_running=lambda: True))
    monkeypatch.setattr(Program, "compile", lambda _: pytest.fail("compiled in the foreground"))
    return clock


@pytest.mark.parametrize(
    ("limits", "waited"),
    [
        ({}, FOR_EVER),
        ({"node_limit": 10_000}, FOR_EVER),
        ({"node_limit": 5}, 0),
        ({"node_limit": 5, "time_limit": 60}, 0),
        ({"time_limit": 0.5}, 0),
        ({"time_limit": 5}, 32 * 5 / 2),
    ],
)
def test_a_batch_waits_for_the_first_stage_as_its_limits_allow(clock, limits, waited):
    results = solve_batch([CORNER] * 32, **limits)
    assert clock.now == pytest.approx(waited, abs=0.2)
    if waited < FOR_EVER:
        assert results.success.all() and results.stats.compile_seconds == pytest.approx(clock.now / 32)


def test_so_many_instances_that_their_few_nodes_add_up(clock, monkeypatch):
    monkeypatch.setattr(local, "_READ_AHEAD", 32)
    monkeypatch.setattr(local, "_HOST_SECONDS", executables.COMPILE_SECONDS / 50)
    results = solve_batch(iter([CORNER] * 64), node_limit=1)
    assert clock.now > FOR_EVER and (results.status[32:] == Status.INTERRUPTED).all()


@pytest.mark.parametrize(("node_limit", "waits"), [(3, False), (10**6, True), (None, True)])
def test_a_batch_waits_for_the_sweeps_as_its_node_limit_allows(clock, monkeypatch, node_limit, waits):
    monkeypatch.setattr(dispatch, "_NUMPY_ALLOWANCE", 0.0)
    solve_batch([SEARCHED] * 2, node_limit=node_limit)
    assert (clock.now > 0) == waits


@pytest.mark.parametrize("solver", [solve, solve_batch])
@pytest.mark.parametrize(
    ("limits", "waits"), [({"time_limit": 15}, False), ({"node_limit": 9}, False), ({"time_limit": 60}, True)]
)
def test_on_a_device_that_was_asked_for(clock, solver, limits, waits):
    result = solver(SEARCHED, device=jax.devices("cpu")[0], **limits)
    assert np.isin(result.status, [Status.OPTIMAL, Status.NODE_LIMIT]).all()
    assert (clock.now > 0) == waits and clock.now < limits.get("time_limit", math.inf)


def test_a_lone_solve_does_not_wait_for_an_accelerator_that_is_the_default(clock, monkeypatch):
    monkeypatch.setattr(dispatch, "chosen_device", lambda _: jax.devices("cpu")[0])
    assert solve(SEARCHED).success and clock.now == 0


def test_under_a_time_limit_nothing_is_compiled_in_this_process(monkeypatch):
    monkeypatch.setattr(executables, "Compiler", executables.background.Compiler)
    monkeypatch.setattr(sys, "executable", "")
    assert solve_batch([CORNER] * 32, time_limit=5).success.all()
