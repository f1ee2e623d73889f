"""HiGHS's branch and bound on one model, with a report of each step forward.

This file is also a script, which reads a job and writes the reports. So it imports nothing of jaxmp, whose
import would take longer than most jobs.
"""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np

_STATUS = highspy.HighsModelStatus
_WITH_A_BOUND = (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kSolutionLimit, _STATUS.kInterrupt)

# Gets the number of the stage, a new point or None, and that stage's bound: +∞ if the model is infeasible,
# and −∞ if HiGHS has failed. The last report of a stage overrules the earlier ones.
Report = Callable[[int, np.ndarray | None, float], None]


class Job(NamedTuple):
    model: tuple[Any, ...]  # the arguments of `passModel`
    stages: list[dict[str, Any]]  # options. A stage is followed by the next only if it runs out of nodes
    limit: float  # a bound at which the search is over
    seconds: float


def run(job: Job, report: Report, should_stop: Callable[[], bool]) -> None:
    """Call it on a thread on which HiGHS has never run, since it makes a scheduler of its own."""
    highs: Any = highspy.Highs()
    end, stage, known = time.monotonic() + job.seconds, 0, -np.inf

    def look_up(event: Any) -> None:
        nonlocal known
        if (bound := event.data_out.mip_dual_bound) > known and bound < np.inf:
            report(stage, None, known := bound)
        if bound >= job.limit or should_stop():  # HiGHS ignores `objective_bound` in a MILP
            event.interrupt()

    highs.cbMipInterrupt.subscribe(look_up)
    highs.cbMipImprovingSolution.subscribe(
        lambda event: report(stage, np.array(event.data_out.mip_solution), known)
    )
    for stage, options in enumerate(job.stages):
        # Unlike an LP's, a MILP's time limit counts from the start of each run.
        known, options = -np.inf, options | {"threads": 1, "time_limit": max(end - time.monotonic(), 0.0)}
        codes = [highs.setOptionValue(name, value) for name, value in options.items()]
        codes += [] if stage else [highs.passModel(*job.model)]
        has_failed = highspy.HighsStatus.kError in codes or highs.run() == highspy.HighsStatus.kError
        status = _STATUS.kSolveError if has_failed else highs.getModelStatus()
        report(stage, *_findings(highs, status))
        if status != _STATUS.kSolutionLimit or should_stop():
            break
    highs.resetThreadScheduler(False)


def _findings(highs: Any, status: Any) -> tuple[np.ndarray | None, float]:
    """After a limit, HiGHS's point and bound still count."""
    if status not in _WITH_A_BOUND:
        return None, np.inf if status == _STATUS.kInfeasible else -np.inf
    solution, bound = highs.getSolution(), np.fmax(highs.getInfo().mip_dual_bound, -np.inf)
    if solution.value_valid:
        return np.array(solution.col_value), bound
    return None, bound if bound < np.inf else -np.inf


def _serve() -> None:
    """The process ends when its input closes, which it does however its parent ends."""
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # HiGHS may print
    job = Job(*pickle.load(sys.stdin.buffer))

    def report(*news: Any) -> None:
        pickle.dump(news, output)
        output.flush()

    def work() -> None:
        try:
            run(job, report, lambda: False)
        finally:
            os._exit(0)

    threading.Thread(target=work, daemon=True).start()
    sys.stdin.buffer.read()
    os._exit(0)


if __name__ == "__main__":
    _serve()
