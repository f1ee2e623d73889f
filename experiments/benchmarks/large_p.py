"""Time against p on opposed (p, 20, 100), on the CPU and on JAX's default device if that is another.

python -m experiments.large_p --plot large-p.png
"""

import argparse
import os
import statistics
from collections.abc import Iterator
from typing import Any

import jax
import matplotlib.figure

import jaxmp
from experiments.benchmarks.timing import WAITING, hardware, on_one_core_and_two, print_table, timed
from experiments.judges import scip

ROWS, VARIABLES = 20, 100
_WARMING_NODES = 400  # enough to reach the lifted bound, and so to compile both kernels


def solved(p: int, seed: int, limit: float, **options: Any) -> tuple[jaxmp.Result, float]:
    problem = jaxmp.random_problem("opposed", p, ROWS, VARIABLES, seed)
    jaxmp.solve(problem, node_limit=_WARMING_NODES, progress=False, **options)
    return timed(jaxmp.solve, problem, time_limit=limit, progress=False, **options)


def seconds_for(p: int, seed: int, limit: float) -> float:
    return solved(p, seed, limit)[1]


def peer_row(p: int, seed: int, limit: float) -> list[Any]:
    answer = scip.solve(jaxmp.random_problem("opposed", p, ROWS, VARIABLES, seed), time_limit=limit)
    return [p, answer.status, answer.seconds, abs(answer.value - answer.bound)]


def rows(device: Any, arguments: argparse.Namespace, axes: Any, colour: str) -> Iterator[list[Any]]:
    """A row for each p, which is also drawn. A run that reaches the limit is a cross."""
    medians = []
    for p in arguments.factors:
        runs = [solved(p, seed, arguments.limit, device=device) for seed in arguments.seeds]
        for result, seconds in runs:
            axes.semilogy(p, seconds, colour + ("o" if result.success else "x"), alpha=0.6)
        medians.append(statistics.median(seconds for _, seconds in runs))
        yield [
            device.device_kind,
            p,
            *(s if result.success else f"gap {result.gap:.1g}" for result, s in runs),
        ]
    axes.semilogy(arguments.factors, medians, colour, label=f"{device.device_kind}, median")


def main() -> None:
    """Print and draw the times, or with --cores compare one core with two."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--factors", type=int, nargs="+", default=[15, 18, 21, 25, 30])
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103, 104, 105])
    parser.add_argument("--limit", type=float, default=60, help="seconds for each solve")
    parser.add_argument("--scip", action="store_true", help="also give SCIP the first seed of each p")
    parser.add_argument("--plot", default="large-p.png")
    parser.add_argument("--cores", type=int, nargs=2, metavar=("P", "SEED"), help="time one core against two")
    arguments = parser.parse_args()
    record = all(getattr(arguments, key) == parser.get_default(key) for key in ("factors", "seeds", "limit"))
    os.environ.update(WAITING)
    print(hardware())
    if arguments.cores:
        row = on_one_core_and_two(seconds_for, *arguments.cores, arguments.limit, turns=3)
        return print_table(
            "factors-cores",
            ["p", "Seed", "One core s", "Two cores s", "Ratio"],
            [[*arguments.cores, *row]],
            record=record and arguments.cores[1] in arguments.seeds,
        )
    figure = matplotlib.figure.Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for index, device in enumerate(dict.fromkeys([jax.devices("cpu")[0], jax.devices()[0]])):
        header = ["Device", "p", *(f"Seed {seed}" for seed in arguments.seeds)]
        print_table(
            f"factors-{device.platform}", header, rows(device, arguments, axes, f"C{index}"), record=record
        )
    axes.set(xlabel="opposed factors, p", ylabel="seconds, warm (×: unfinished)", xticks=arguments.factors)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(arguments.plot, dpi=110)
    if arguments.scip:
        peers = (peer_row(p, arguments.seeds[0], arguments.limit) for p in arguments.factors)
        print_table("factors-scip", ["p", "SCIP", "Seconds", "Gap of the logarithm"], peers, record=record)


if __name__ == "__main__":
    main()
