"""Running a MILP so that a time limit or Ctrl-C ends the wait for it, even while HiGHS attends to neither.

Parts of its presolve and of its cuts take time that is quadratic in the integers, and look at no clock. So
a large model gets a process, which can be killed. A small one gets a thread, which is left to end by itself.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.waiting import POLL_SECONDS
from jaxmp.lp.milp import job as milp_job
from jaxmp.lp.milp.job import Job

_MANY_INTEGERS = 5000  # from here on HiGHS can be deaf for a second, and starting a process takes far less
_PATIENCE = 0.5  # seconds that HiGHS gets to stop by itself


class Progress:
    """What a job has reported so far."""

    def __init__(self, cost: np.ndarray) -> None:
        self.x: np.ndarray | None = None
        self.bounds: dict[int, float] = {}  # of each stage that has begun
        self._cost = cost

    def note(self, stage: int, x: np.ndarray | None, bound: float) -> None:
        if (
            x is not None
            and len(x) == len(self._cost)
            and np.isfinite(x.sum())
            and self._cost @ x <= self.value()
        ):
            self.x = x
        self.bounds = self.bounds | {stage: bound}  # a new one, since another thread may be reading the old

    def value(self) -> float:
        return np.inf if self.x is None else float(self._cost @ self.x)


def run_job(job: Job, cost: np.ndarray, integers: int, budget: Budget) -> Progress:
    """What HiGHS finds before the job is over or the budget is spent. Ctrl-C marks that as interrupted."""
    findings = Progress(cost)
    process = _new_process() if integers >= _MANY_INTEGERS else None
    if process is None:
        _wait_for(lambda: milp_job.run(job, findings.note, budget.is_spent), budget, _PATIENCE)
        return findings
    try:
        _wait_for(lambda: _converse(process, job, findings), budget, 0.0)
    finally:
        process.kill()
        process.wait()
    return findings


def _wait_for(work: Callable[[], None], budget: Budget, patience: float) -> None:
    """HiGHS swallows an exception from a callback, so the work must not be on the thread that gets Ctrl-C."""
    errors: list[Exception] = []
    is_over, spent_since = threading.Event(), np.inf

    def guarded() -> None:
        try:
            work()
        except Exception as error:
            errors.append(error)
        finally:
            is_over.set()

    threading.Thread(target=guarded, name="jaxmp").start()
    while not is_over.is_set() and time.monotonic() - spent_since < patience:
        try:
            if not is_over.wait(POLL_SECONDS) and budget.is_spent():
                spent_since = min(spent_since, time.monotonic())
        except KeyboardInterrupt:
            budget.interrupted = True
    if errors:
        raise errors[0]


def _new_process() -> subprocess.Popen[bytes] | None:
    """None if there is no Python to start."""
    if getattr(sys, "frozen", False) or not sys.executable or not os.path.isfile(milp_job.__file__):
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-P", milp_job.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            process_group=0 if os.name == "posix" else None,  # out of reach of the terminal's Ctrl-C
        )
    except OSError:
        return None


def _converse(process: subprocess.Popen[bytes], job: Job, findings: Progress) -> None:
    """Send the job, and take reports until the process ends."""
    assert process.stdin and process.stdout
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError), process.stdout, process.stdin:
        pickle.dump(tuple(job), process.stdin)
        process.stdin.flush()
        while True:
            findings.note(*pickle.load(process.stdout))
