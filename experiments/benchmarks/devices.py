"""JAX's default device against the CPU, which gets all its cores. It stops if their answers differ.

python -m experiments.devices
"""

import argparse
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmp
from experiments.benchmarks.batches import FIRST_SEED, stacked
from experiments.benchmarks.power_control import BIT
from experiments.benchmarks.timing import WAITING, hardware, print_table, timed
from experiments.instances import families
from jaxmp.base.machine import cores
from jaxmp.problem import instance

_WARMING_NODES = 400  # enough for a lone solve to reach, and so to compile, all its kernels
_WARMING_COUNT = 64  # instances, likewise
_LIMIT = 20.0  # seconds for a lone solve
_ROUNDING = 1e-9  # by which one device's point may pass the other's bound, relative to its value


class Work(NamedTuple):
    instance: Callable[[int], jaxmp.Problem]  # of a seed
    seeds: range
    tol: float = 1e-6


def _opposed(p: int, m: int, n: int) -> Callable[[int], jaxmp.Problem]:
    return functools.partial(jaxmp.random_problem, "opposed", p, m, n)


def _seeds(count: int) -> range:
    return range(FIRST_SEED, FIRST_SEED + count)


WORK = {
    "opposed (4, 10, 20)": Work(_opposed(4, 10, 20), _seeds(16_000)),
    "pooling": Work(families.pooling, _seeds(9_000)),
    "power control, 8 users": Work(functools.partial(families.rayleigh, 8), _seeds(7_000), BIT / 100),
    "path loss, 12 users": Work(functools.partial(families.path_loss, 12), _seeds(1), BIT / 100),
    "opposed (21, 20, 100)": Work(_opposed(21, 20, 100), range(105, 106)),
    "opposed (25, 20, 100)": Work(_opposed(25, 20, 100), range(102, 103)),
}


@functools.cache
def _problems(name: str) -> jaxmp.Problem:
    problems = list(map(WORK[name].instance, WORK[name].seeds))
    return stacked(problems) if len(problems) > 1 else problems[0]


def solve(name: str, platform: str, is_warming: bool = False) -> tuple[jaxmp.Result, float]:
    options: dict[str, Any] = {"device": jax.devices(platform)[0], "tol": WORK[name].tol, "progress": False}
    if len(WORK[name].seeds) > 1:
        problems = instance(_problems(name), slice(_WARMING_COUNT if is_warming else None))
        return timed(jaxmp.solve_batch, problems, **options)
    options |= {"node_limit": _WARMING_NODES} if is_warming else {"time_limit": _LIMIT}
    return timed(jaxmp.solve, _problems(name), **options)


def contradict(first: jaxmp.Result, second: jaxmp.Result, maximize: bool) -> bool:
    """Whether a point of one is better than the bound of the other."""
    sign = -1 if maximize else 1
    return any(
        np.any(sign * (one.bound - other.fun) > _ROUNDING * np.maximum(1, np.abs(other.fun)))
        for one, other in ((first, second), (second, first))
    )


def rows(names: list[str], platform: str) -> Iterator[list[Any]]:
    """All compile at once, in threads, and are then timed one by one."""
    with ThreadPoolExecutor(cores()) as threads:
        list(
            threads.map(
                lambda pair: solve(pair[0], pair[1], True), itertools.product(names, {"cpu", platform})
            )
        )
    for name in names:
        (on_cpu, cpu_seconds), (on_device, seconds) = (solve(name, each) for each in ("cpu", platform))
        if contradict(on_cpu, on_device, _problems(name).maximize):
            raise SystemExit(f"{name}: the CPU has {on_cpu}, but the {platform} has {on_device}")
        proved = [np.count_nonzero(result.success) for result in (on_cpu, on_device)]
        yield [name, len(WORK[name].seeds), *proved, cpu_seconds, seconds, cpu_seconds / seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=WORK, default=list(WORK), metavar="WORK")
    names = parser.parse_args().only
    os.environ.update(WAITING)
    device = jax.devices()[0]
    print(hardware(device))
    header = ["Work", "Instances", "CPU proves", "Device proves", "CPU s", "Device s", "Ratio"]
    record = device.platform != "cpu" and names == list(WORK)
    print_table("devices", header, rows(names, device.platform), record=record, device=device)


if __name__ == "__main__":
    main()
