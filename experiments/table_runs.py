"""Timed solves of the tables' rows, and the journal that lets a later command resume them."""

import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax.monitoring

import jaxmp
from jaxmp.files.storage import replace

Key = tuple[str, str, str, int]  # table, row, method, seed


class Run(NamedTuple):
    status: str
    iterations: int
    lps: int
    seconds: float  # of CPU, which other work on the machine disturbs less than it does the clock
    value: float  # the objective and its bound, in logarithms for a product
    bound: float
    time_limit: float


def timed_solve(problem: jaxmp.Problem, method: str, tol: float, time_limit: float) -> Run:
    """A solve that compiled nothing. All but "auto" split one rectangle at a time, as the papers do."""
    compiled = [True]

    def notice(event: str, duration_secs: float, **_: Any) -> None:
        if "/compile/" in event:
            compiled.append(True)

    options: dict[str, Any] = {"method": method, "tol": tol, "batch_size": None if method == "auto" else 1}
    jax.monitoring.register_event_duration_secs_listener(notice)
    try:
        while compiled:
            compiled.clear()
            start = time.process_time()
            result = jaxmp.solve(problem, time_limit=time_limit, progress=False, **options)
            seconds = time.process_time() - start
            if result.status is jaxmp.Status.INTERRUPTED:
                raise KeyboardInterrupt
    finally:
        jax.monitoring.unregister_event_duration_listener(notice)
    is_product, stats = isinstance(problem.objective, jaxmp.Product), result.stats
    value, bound = (result.log_fun, result.log_bound) if is_product else (result.fun, result.bound)
    status = result.status.name.lower()
    return Run(status, stats.splits, stats.lp_solves, seconds, float(value), float(bound), time_limit)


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
