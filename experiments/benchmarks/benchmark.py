"""jaxmp against SCIP on the random families, with one core each. It takes about 20 minutes.

python -m experiments.benchmark --plot benchmark.png
"""

import argparse
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import matplotlib.figure
import numpy as np

import jaxmp
from experiments.benchmarks import screening
from experiments.benchmarks.timing import hardware, in_fresh_process, label, memory, print_table, timed
from experiments.judges import scip

Shape = tuple[str, int, int, int]
ROWS: list[Shape] = [
    ("two-factor", 2, 100, 100),
    ("unit-box", 7, 100, 200),
    ("unit-box", 4, 10, 2000),
    ("mixed-box", 20, 50, 100),
    ("shifted", 10, 100, 100),
    ("shifted", 5, 100, 1000),
    ("opposed", 10, 20, 100),
]
SEEDS, SCIP_LIMIT = [0, 1, 2], 120


class Runs(NamedTuple):
    results: list[jaxmp.Result]  # per seed
    warm: list[float]
    peak: float


def run_jaxmp(shape: Shape, seeds: list[int]) -> Runs:
    problems = [jaxmp.random_problem(*shape, seed) for seed in seeds]
    for problem in problems:
        jaxmp.solve(problem, progress=False)  # compiles
    results, warm = zip(*(timed(jaxmp.solve, p, progress=False, repeats=5) for p in problems), strict=True)
    return Runs(list(results), list(warm), memory())


def run_scip(shape: Shape, seeds: list[int]) -> list[scip.Answer]:
    return [scip.solve_best(jaxmp.random_problem(*shape, seed), SCIP_LIMIT) for seed in seeds]


def check_agreement(shape: Shape, runs: Runs, answers: list[scip.Answer]) -> None:
    """SCIP's points may miss a row by 1e-6, which is worth up to about 1e-5 in the objective."""
    for ours, theirs in zip(runs.results, answers, strict=True):
        if not ours.success or ours.log_fun < theirs.bound - 1e-5 or theirs.value < ours.log_bound - 1e-5:
            raise SystemExit(f"{label(*shape)}: jaxmp has {ours}, but SCIP has {theirs}")


def draw(path: str, ours: list[Runs], theirs: list[list[float]]) -> None:
    figure = matplotlib.figure.Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    series = {
        "jaxmp, warm": ([runs.warm for runs in ours], "o"),
        "SCIP": (theirs, "s"),
    }
    for name, (times, marker) in series.items():
        axes.plot(np.ravel(times), np.repeat(range(len(times)), len(times[0])), marker, alpha=0.8, label=name)
    axes.set_yticks(range(len(ROWS)), [label(*shape) for shape in ROWS])
    axes.set(xscale="log", xlabel="seconds on one core (a mark per seed)", ylim=(len(ROWS) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Print the tables of times and of work done, draw the times, and compare the stages of screening."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--plot", default="benchmark.png")
    arguments = parser.parse_args()
    seeds, record, mean = arguments.seeds, arguments.seeds == SEEDS, statistics.geometric_mean
    ours: list[Runs] = []
    theirs: list[list[float]] = []

    def times(shape: Shape) -> list:
        runs, answers = in_fresh_process(run_jaxmp, shape, seeds), in_fresh_process(run_scip, shape, seeds)
        check_agreement(shape, runs, answers)
        ours.append(runs)
        theirs.append([min(answer.seconds, SCIP_LIMIT) for answer in answers])
        warm, peer = mean(runs.warm), mean(theirs[-1])
        two_cores = mean(in_fresh_process(run_jaxmp, shape, seeds, cores=2).warm)
        limited = sum(answer.status != "optimal" for answer in answers)
        return [label(*shape), warm, peer, limited, peer / warm, two_cores, runs.peak]

    def times_and_their_mean() -> Iterator[list]:
        yield from map(times, ROWS)
        ratios = np.ravel(theirs) / np.ravel([runs.warm for runs in ours])
        yield ["Geometric mean", "", "", "", mean(ratios), "", ""]

    def work(shape: Shape, runs: Runs) -> list:
        counts = np.mean([(r.stats.nodes, r.stats.splits, r.stats.lp_solves) for r in runs.results], axis=0)
        phases = ("setup", "kernel", "lp", "polish")
        seconds = [np.mean([getattr(r.stats, f"{phase}_seconds") for r in runs.results]) for phase in phases]
        return [label(*shape), *counts, *1000 * np.array(seconds)]

    print(hardware())
    header = ["Warm s", "SCIP s", "SCIP at its limit", "Ratio", "Two cores s", "Peak MiB"]
    print_table("against-scip", ["Row", *header], times_and_their_mean(), record=record)
    header = ["Nodes", "Splits", "LPs", "Setup ms", "Kernel ms", "LP ms", "Polish ms"]
    print_table("work", ["Row", *header], map(work, ROWS, ours), record=record)
    draw(arguments.plot, ours, theirs)
    screening.compare_stages(ROWS[1:], seeds[0], time_limit=10, record=record)


if __name__ == "__main__":
    main()
