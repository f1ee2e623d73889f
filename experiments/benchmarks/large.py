"""Large problems, each solved once in a fresh process on one core, and waiting for its compilation.

python -m experiments.large
"""

from collections.abc import Callable, Iterator
from typing import Any

import jaxmp
from experiments.benchmarks.timing import cell, hardware, in_fresh_process, label, memory, print_table, timed
from experiments.instances.large import convex_product, flow_network, signed_sum

LIMIT = 60
FAMILIES = [
    ("shifted", 10, 100, 4000),
    ("mixed-box", 20, 100, 1000),
    ("unit-box", 15, 50, 100),
]
STRUCTURED: list[tuple[str, Callable[..., jaxmp.Problem], tuple]] = [
    ("Convex product (300, 50, 1000)", convex_product, (300, 50, 1000)),
    ("Convex product (300, 50, 10000)", convex_product, (300, 50, 10_000)),
    ("Cost × time, 5,000 arcs", flow_network, (5000,)),
    ("Cost × time, 50,000 arcs", flow_network, (50_000,)),
]


def run(build: Callable[..., jaxmp.Problem], arguments: tuple, time_limit: float) -> list[Any]:
    result, seconds = timed(jaxmp.solve, build(*arguments), time_limit=time_limit, progress=False)
    ending = seconds if result.success else f"{result.status.name.lower()} at gap {result.gap:.1g}"
    return [ending, result.stats.nodes, result.stats.lp_solves, memory()]


def run_warm(build: Callable[..., jaxmp.Problem], arguments: tuple, time_limit: float) -> list[Any]:
    jaxmp.solve(build(*arguments), node_limit=1, progress=False)
    return run(build, arguments, time_limit)


def row(name: str, runs: list[list[Any]]) -> list[Any]:
    *by_seed, peaks = zip(*runs, strict=True)
    return [name, *(" / ".join(map(cell, values)) for values in by_seed), max(peaks)]


def rows() -> Iterator[list[Any]]:
    for shape in FAMILIES:
        runs = [in_fresh_process(run, jaxmp.random_problem, (*shape, seed), LIMIT) for seed in range(3)]
        yield row(label(*shape), runs)
    for name, build, arguments in STRUCTURED:
        yield row(name, [in_fresh_process(run, build, (*arguments, 0), 3 * LIMIT)])
    runs = [in_fresh_process(run, signed_sum, (5, 100, 2000, seed), 3 * LIMIT, cores=2) for seed in range(4)]
    yield row("Signed sum (5, 100, 2000), on two cores", runs)
    runs = [in_fresh_process(run_warm, signed_sum, (5, 100, 2000, seed), LIMIT, cores=2) for seed in range(4)]
    yield row("The same, warm", runs)


def main() -> None:
    print(hardware())
    print_table("large", ["Problem", "Seconds, by seed", "Nodes", "LPs", "Peak MiB"], rows())


if __name__ == "__main__":
    main()
