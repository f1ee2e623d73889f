"""Timed solves of the tables' rows, and the journal that lets a later command resume them."""

import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax.monitoring

import jaxmp
from jaxmp.interfaces.files.storage import replace

_COMPILATION = "/jax/core/compile/"
_BRIEF = 1.0  # seconds under which a kernel's first call would still show, so the solve is made again
_WALL_ALLOWANCE = 10  # times the limit, for compilation and for a core that is shared

Key = tuple[str, str, str, int]  # table, row, method, seed


class Run(NamedTuple):
    status: str
    iterations: int
    lps: int
    seconds: float  # of CPU, which other work on the machine disturbs less than it does the clock
    value: float  # the objective and its bound, in logarithms for a product
    bound: float


class _Clock:
    """CPU time since its creation, less what JAX spends on tracing and compiling while it is entered."""

    def __init__(self) -> None:
        self._start, self._depth, self.compiling = time.process_time(), 0, 0.0

    def __enter__(self) -> "_Clock":
        jax.monitoring.register_scalar_listener(self._begin)
        jax.monitoring.register_event_duration_secs_listener(self._end)
        return self

    def __exit__(self, *_: Any) -> None:
        jax.monitoring.unregister_scalar_listener(self._begin)
        jax.monitoring.unregister_event_duration_listener(self._end)

    def seconds(self) -> float:
        return time.process_time() - self._start - self.compiling

    def _begin(self, event: str, value: float, **_: Any) -> None:
        if event.startswith(_COMPILATION):
            self._depth += 1  # traces nest
            self.compiling -= time.process_time() * (self._depth == 1)

    def _end(self, event: str, duration_secs: float, **_: Any) -> None:
        if event.startswith(_COMPILATION):
            self._depth -= 1
            self.compiling += time.process_time() * (self._depth == 0)


def timed_solve(problem: jaxmp.Problem, method: str, tol: float, time_limit: float) -> Run:
    """The limit is on CPU time and holds between rounds. A looser one on the wall clock ends a long LP."""
    with _Clock() as clock:
        result = jaxmp.solve(
            problem,
            method=method,
            tol=tol,
            batch_size=None if method == "auto" else 1,  # one rectangle at a time, as in the papers
            time_limit=_WALL_ALLOWANCE * time_limit,
            callback=lambda state: clock.seconds() > time_limit,
            progress=False,
        )
    seconds, status, stats = clock.seconds(), result.status, result.stats
    if status is jaxmp.Status.INTERRUPTED:
        if seconds <= time_limit:
            raise KeyboardInterrupt
        status = jaxmp.Status.TIME_LIMIT
    if clock.compiling and seconds < _BRIEF:
        return timed_solve(problem, method, tol, time_limit)
    is_product = isinstance(problem.objective, jaxmp.Product)
    value, bound = (result.log_fun, result.log_bound) if is_product else (result.fun, result.bound)
    return Run(status.name.lower(), stats.splits, stats.lp_solves, seconds, float(value), float(bound))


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
