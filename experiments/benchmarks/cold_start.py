"""First solves in a fresh process, the import not counted, beside SCIP. It takes about 15 minutes.

python -m experiments.cold_start [--qps FOLDER]
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxmp
from experiments.benchmarks import benchmark
from experiments.benchmarks.benchmark import Shape
from experiments.benchmarks.timing import hardware, in_fresh_process, label, print_table, timed
from experiments.judges import scip
from jaxmp.base.compiling import background

SMALL: Shape = ("opposed", 4, 10, 20)
ROWS = [SMALL, *benchmark.ROWS]
SEED, OTHER_SEEDS = 0, (1, 2, 3)
BATCH = 1000
FILLING_SOLVES = 30  # enough for a solve of 10 ms to call for its kernels


def fresh(function: Callable[..., Any], *arguments: Any, cache: str, cores: int = 1, mode: str = "") -> Any:
    environment = {"JAXMP_CACHE_DIR": cache, "JAXMP_COMPILE": mode}
    return in_fresh_process(alone, function, *arguments, cores=cores, environment=environment)


def empty(function: Callable[..., Any], *arguments: Any, cores: int = 1) -> Any:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        return fresh(function, *arguments, cache=cache, cores=cores)


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it, and then stop the compilers that it has left, which would disturb the next measurement."""
    result = function(*arguments)
    background.stop_all()
    return result


def fill_cache(problem: jaxmp.Problem) -> None:
    """Solve it as a user would, again and again, until all that this has called for is compiled."""
    for _ in range(FILLING_SOLVES):
        jaxmp.solve(problem, progress=False)
        while background.count():
            time.sleep(0.1)


def solve_seconds(problems: list[jaxmp.Problem]) -> list[tuple[float, float]]:
    """For each problem in turn: its seconds, and those of them that went into getting compiled kernels."""
    runs = [timed(jaxmp.solve, problem, progress=False) for problem in problems]
    if not all(result.success for result, _ in runs):
        raise SystemExit(f"not all are optimal: {runs}")
    return [(seconds, float(result.stats.compile_seconds)) for result, seconds in runs]


def batch_seconds() -> list[float]:
    problems = [jaxmp.random_problem(*SMALL, seed) for seed in range(BATCH)]
    return [timed(jaxmp.solve_batch, problems, progress=False)[1] for _ in range(2)]


def under_a_limit(shape: Shape) -> list[Any]:
    problem, start = jaxmp.random_problem(*shape, SEED), time.perf_counter()
    result = jaxmp.solve(problem, time_limit=1, progress=False)
    seconds, has_point = time.perf_counter() - start, np.isfinite(result.x).all()
    return [label(*shape), seconds, result.status.name, "yes" if has_point else "no", result.gap]


def row(shape: Shape) -> list[Any]:
    first, *others = (jaxmp.random_problem(*shape, seed) for seed in (SEED, *OTHER_SEEDS))
    (one_core, _), *later = empty(solve_seconds, [first, *others])
    ((two_cores, _),) = empty(solve_seconds, [first], cores=2)
    peer = in_fresh_process(scip.solve_best, first, benchmark.SCIP_LIMIT).seconds
    with tempfile.TemporaryDirectory() as cache:
        fresh(fill_cache, first, cache=cache)
        ((filled, _),) = fresh(solve_seconds, [first], cache=cache)
        warm = fresh(solve_seconds, [first] * 3, cache=cache, mode="wait")[-1][0]
    return [label(*shape), one_core, two_cores, peer, filled, warm, max(waited for _, waited in later)]


def batches() -> Iterator[list[Any]]:
    with tempfile.TemporaryDirectory() as cache:
        for name in ("Empty", "Filled"):
            yield [name, *fresh(batch_seconds, cache=cache)]


def scip_total(problems: list[jaxmp.Problem]) -> float:
    return sum(scip.solve_best(problem).seconds for problem in problems)


def quadratics(folder: Path) -> list[Any]:
    problems = [jaxmp.read(path) for path in sorted(folder.iterdir()) if path.name != "expected.json"]
    ours = [sum(seconds for seconds, _ in empty(solve_seconds, problems, cores=cores)) for cores in (1, 2)]
    return [len(problems), *ours, in_fresh_process(scip_total, problems)]


def main() -> None:
    """Print a table for lone solves, for a time limit, for a batch, and for a folder of problems."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--qps", type=Path, help="a folder of problem files, to solve in one process")
    folder = parser.parse_args().qps
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    print(hardware())
    header = ["Empty cache s", "On two cores s", "SCIP s", "Filled cache s", "Warm s", "Other seeds wait s"]
    print_table("cold-start", ["Row", *header], map(row, ROWS))
    hard = [*benchmark.ROWS[-2:], ("opposed", 15, 20, 100), ("shifted", 10, 100, 4000)]
    header = ["With time_limit=1", "Seconds", "Status", "Point", "Gap"]
    print_table("cold-time-limit", header, (empty(under_a_limit, shape) for shape in hard))
    print_table(
        "cold-batch", [f"Cache, for a batch of {BATCH:,}", "First call s", "Second call s"], batches()
    )
    if folder is not None:
        header = ["Problems", "Empty cache s", "On two cores s", "SCIP s"]
        print_table(f"cold-{folder.resolve().name}", header, [quadratics(folder)])


if __name__ == "__main__":
    main()
