"""Timed solves of the tables' rows, and the journal that lets a later command resume them."""

import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax.monitoring

import jaxmp
from jaxmp.files.storage import replace

_WORTH_REPEATING = 15.0  # seconds; beyond them, compilation is a small share
_CLOCK_ALLOWANCE = 10  # times the limit, for a core that is shared

Key = tuple[str, str, str, int]  # table, row, method, seed


class Run(NamedTuple):
    status: str
    iterations: int
    lps: int
    seconds: float  # of CPU, which other work on the machine disturbs less than it does the clock
    value: float  # the objective and its bound, in logarithms for a product
    bound: float


def timed_solve(problem: jaxmp.Problem, method: str, tol: float, time_limit: float) -> Run:
    """A short solve that had to compile is made again, so that its time is that of the method."""
    events: list[str] = []

    def notice(event: str, duration_secs: float, **_: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(notice)
    try:
        run = _solve(problem, method, tol, time_limit)
    finally:
        jax.monitoring.unregister_event_duration_listener(notice)
    if run.seconds < _WORTH_REPEATING and any("/compile/" in event for event in events):
        return timed_solve(problem, method, tol, time_limit)
    return run


def _solve(problem: jaxmp.Problem, method: str, tol: float, time_limit: float) -> Run:
    """The limit is on CPU time and holds between rounds. A looser one on the clock ends a long LP."""
    start = time.process_time()

    def is_late(state: Any = None) -> bool:
        return time.process_time() - start > time_limit

    result = jaxmp.solve(
        problem,
        method=method,
        tol=tol,
        batch_size=None if method == "auto" else 1,  # one rectangle at a time, as in the papers
        time_limit=_CLOCK_ALLOWANCE * time_limit,
        callback=is_late,
        progress=False,
    )
    seconds, status, stats = time.process_time() - start, result.status, result.stats
    if status is jaxmp.Status.INTERRUPTED:
        if not is_late():
            raise KeyboardInterrupt
        status = jaxmp.Status.TIME_LIMIT
    is_product = isinstance(problem.objective, jaxmp.Product)
    value, bound = map(
        float, (result.log_fun, result.log_bound) if is_product else (result.fun, result.bound)
    )
    return Run(status.name.lower(), stats.splits, stats.lp_solves, seconds, value, bound)


class Journal:
    """One JSON line per run. A later line replaces an earlier one, and a line cut short is dropped."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.runs: dict[Key, Run] = {}
        content = path.read_bytes() if path.exists() else b""
        *lines, torn = content.split(b"\n")
        for number, line in enumerate(lines, 1):
            try:
                table, row, method, seed, fields = json.loads(line)
                self.runs[table, row, method, seed] = Run(**fields)
            except (ValueError, TypeError):
                raise ValueError(f"{path}: line {number} is not a run; choose another --output") from None
        if torn:
            replace(path, content.removesuffix(torn))

    def add(self, key: Key, run: Run) -> None:
        with self._path.open("a", encoding="utf-8") as file:
            file.write(json.dumps([*key, run._asdict()]) + "\n")
        self.runs[key] = run
