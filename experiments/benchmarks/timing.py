"""What the timing experiments share. They need Linux, and a machine that is otherwise idle."""

import contextlib
import multiprocessing
import os
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

from experiments.benchmarks.publish import Table, markdown, store

T = TypeVar("T")

# For warm times: the first solve waits for its kernels, so that the later ones all have them.
WAITING = {"JAXMP_COMPILE": "wait", "JAXMP_CACHE_DIR": ""}


@contextlib.contextmanager
def fresh_process(cores: int = 1, environment: Mapping[str, str] = WAITING) -> Iterator[Executor]:
    """A process that has only `cores` cores from its start, and nothing compiled."""
    allowed = os.sched_getaffinity(0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        os.sched_setaffinity(0, sorted(allowed)[:cores])
        try:
            with mock.patch.dict(os.environ, environment):
                process.submit(int).result()  # starts it
        finally:
            os.sched_setaffinity(0, allowed)
        yield process


def in_fresh_process(
    function: Callable[..., T], *arguments: Any, cores: int = 1, environment: Mapping[str, str] = WAITING
) -> T:
    with fresh_process(cores, environment) as process:
        return process.submit(function, *arguments).result()


def on_one_core_and_two(seconds: Callable[..., float], *arguments: Any, turns: int) -> list[float]:
    """The median of `seconds` on one core and on two, and of their ratio, after a turn to warm up.

    The two processes take turns, since a virtual machine's speed drifts by more than is to be measured.
    """
    with fresh_process(1) as one, fresh_process(2) as two:
        pairs = [[each.submit(seconds, *arguments).result() for each in (one, two)] for _ in range(turns + 1)]
    return [statistics.median(column) for column in zip(*((a, b, a / b) for a, b in pairs[1:]), strict=True)]


def timed(function: Callable[..., T], *arguments: Any, repeats: int = 1, **options: Any) -> tuple[T, float]:
    """The result, and the median seconds of the repeats."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return result, statistics.median(seconds)


def memory(field: str = "VmHWM") -> float:
    """This process's resident MiB: the peak, or with "VmRSS" the present."""
    return int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0]) / 1024


def hardware(device: Any = None) -> str:
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = ", ".join(f"{package} {version(package)}" for package in ("jax", "highspy", "pyscipopt"))
    accelerator = "" if device is None or device.platform == "cpu" else f"{device.device_kind}; "
    return (
        f"{accelerator}{name[1] if name else 'unknown CPU'}, {len(os.sched_getaffinity(0))} cores; {packages}"
    )


def cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def span(values: Sequence[float]) -> str:
    return f"{cell(min(values))} to {cell(max(values))}" if values else ""


def print_table(
    name: str,
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    *,
    record: bool = True,
    device: Any = None,
) -> None:
    """A Markdown table, each row printed as soon as it is measured. It is stored once it is complete.

    `record` is False where arguments have changed what is measured.
    """
    measured: list[list[str]] = []
    print("", *markdown(header, []), sep="\n", flush=True)
    for row in rows:
        measured.append([cell(value) for value in row])
        print(markdown(header, measured)[-1], flush=True)
    if record:
        store(name, Table(list(header), measured, hardware(device)))


def label(family: str, p: int, m: int, n: int) -> str:
    return f"{family} ({p}, {m}, {n})"
