"""Large problems, each solved once in a fresh process on one core, and waiting for its compilation.

python -m experiments.large [--largest-p]
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jaxmp
from experiments import scip
from experiments.large_problems import convex_product, flow_network, signed_sum
from experiments.timing import hardware, in_fresh_process, label, memory, print_table, timed

LIMIT = 60
FAMILIES = [
    ("shifted", 10, 100, 4000),
    ("mixed-box", 20, 100, 1000),
    ("unit-box", 15, 50, 100),
    ("opposed", 15, 20, 100),
]
STRUCTURED: list[tuple[str, Callable[..., jaxmp.Problem], tuple]] = [
    ("Convex product (300, 50, 1000)", convex_product, (300, 50, 1000)),
    ("Convex product (300, 50, 10000)", convex_product, (300, 50, 10_000)),
    ("Cost × time, 5,000 arcs", flow_network, (5000,)),
    ("Cost × time, 50,000 arcs", flow_network, (50_000,)),
    ("Signed sum (5, 100, 2000)", signed_sum, (5, 100, 2000)),
]


def run(build: Callable[..., jaxmp.Problem], arguments: tuple, time_limit: float) -> list[Any]:
    result, seconds = timed(jaxmp.solve, build(*arguments), time_limit=time_limit, progress=False)
    status = result.status.name.lower() + ("" if result.success else f", gap {result.gap:.1g}")
    return [status, seconds, result.stats.nodes, result.stats.lp_solves, memory()]


def rows() -> Iterator[list[Any]]:
    for shape, seed in itertools.product(FAMILIES, range(3)):
        yield [label(*shape), seed, *in_fresh_process(run, jaxmp.random_problem, (*shape, seed), LIMIT)]
    for name, build, arguments in STRUCTURED:
        yield [name, 0, *in_fresh_process(run, build, (*arguments, 0), 3 * LIMIT)]


def growing_p(solver: str) -> Iterator[list[Any]]:
    """opposed (p, 20, 100) with seed 0, until two values of p in a row are not proved in time."""
    failures = 0
    for p in itertools.count(9 if solver == "SCIP" else 12):
        shape = ("opposed", p, 20, 100, 0)
        if solver == "SCIP":
            answer = in_fresh_process(scip.solve_best, jaxmp.random_problem(*shape), LIMIT)
            status, seconds = answer.status, answer.seconds
        else:
            status, seconds, *_ = in_fresh_process(run, jaxmp.random_problem, shape, LIMIT)
        yield [solver, p, status, seconds]
        if (failures := 0 if status == "optimal" else failures + 1) == 2:
            return


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--largest-p", action="store_true", help="instead, raise p until 60 s do not suffice")
    print(hardware())
    if parser.parse_args().largest_p:
        print_table(["Solver", "p", "Status", "Seconds"], itertools.chain(*map(growing_p, ("jaxmp", "SCIP"))))
    else:
        print_table(["Problem", "Seed", "Status", "Seconds", "Nodes", "LPs", "Peak MiB"], rows())


if __name__ == "__main__":
    main()
