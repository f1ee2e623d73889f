"""Nonconvex QPs: box QPs and a folder of problem files against SCIP, and time against the concave directions.

python -m experiments.quadratics [FOLDER]
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

import numpy as np

import jaxmp
from experiments.benchmarks.timing import hardware, in_fresh_process, print_table, span, timed
from experiments.instances.ordinary import box_qp, low_rank_qp
from experiments.judges import scip

BOXES = [(20, 100), (30, 100), (40, 100), (50, 40), (60, 20)]  # variables, and density in percent
BOX_SEEDS, BOX_LIMIT = (101, 102, 103), 30
LARGE_SIZES, LARGE_DENSITIES, LARGE_REACH = (70, 80, 90, 100, 125), (25, 50, 75), 100  # as in Burer's set
SEEDS, LIMIT = (201, 202, 203, 204, 205), 20


def compare(folder: Path) -> list[list[Any]]:
    paths = sorted(path for path in folder.iterdir() if path.name != "expected.json")
    problems = [jaxmp.read(path) for path in paths]
    for problem in problems:
        jaxmp.solve(problem, progress=False)  # compiles
    results, warm = zip(*(timed(jaxmp.solve, problem, progress=False) for problem in problems), strict=True)
    answers = [scip.solve_best(problem) for problem in problems]
    for path, ours, theirs in zip(paths, results, answers, strict=True):
        if not ours.success or abs(ours.fun - theirs.value) > 1e-5 * max(1, abs(ours.fun)):
            raise SystemExit(f"{path.name}: jaxmp has {ours}, but SCIP has {theirs}")
    peer = [answer.seconds for answer in answers]
    times = {"jaxmp, warm": warm, "SCIP": peer}
    return [[name, len(paths), sum(each), np.median(each), max(each)] for name, each in times.items()]


def boxes(n: int, density: int) -> list[Any]:
    """Geometric means of the seconds. SCIP's time limit counts as its time."""
    problems = [box_qp(n, density, seed) for seed in BOX_SEEDS]
    for problem in problems:
        jaxmp.solve(problem, progress=False)  # compiles
    results, ours = zip(*(timed(jaxmp.solve, problem, progress=False) for problem in problems), strict=True)
    answers = [scip.solve_best(problem, BOX_LIMIT) for problem in problems]
    for result, answer in zip(results, answers, strict=True):
        is_proven = answer.status == "optimal"
        if not result.success or (is_proven and abs(result.fun - answer.value) > 1e-5 * abs(result.fun)):
            raise SystemExit(f"jaxmp has {result}, but SCIP has {answer}")
    mine, theirs = map(statistics.geometric_mean, (ours, [answer.seconds for answer in answers]))
    unfinished = sum(answer.status != "optimal" for answer in answers)
    return [n, density, mine, max(ours), theirs, unfinished, theirs / mine]


def large_boxes(n: int) -> list[Any]:
    """For each density, the seconds of each seed, or the gap that it leaves."""
    jaxmp.solve(box_qp(n, LARGE_DENSITIES[-1], 0), node_limit=60, progress=False)  # compiles

    def ending(density: int, seed: int) -> str:
        problem = box_qp(n, density, seed, LARGE_REACH)
        result, seconds = timed(jaxmp.solve, problem, time_limit=BOX_LIMIT, progress=False)
        return f"{seconds:.2g}" if result.success else f"gap {result.gap:.1g}"

    return [n, *(" / ".join(ending(density, seed) for seed in BOX_SEEDS) for density in LARGE_DENSITIES)]


def with_concave_directions(concave: int, convex: int, n: int) -> list[Any]:
    """The range of seconds over the seeds that finish, and the others' gaps, beside SCIP on the first."""
    problems = [low_rank_qp(concave, convex, n, seed) for seed in SEEDS]
    jaxmp.solve(problems[0], node_limit=2000, progress=False)  # compiles
    runs = [timed(jaxmp.solve, problem, time_limit=LIMIT, progress=False) for problem in problems]
    peer = scip.solve_best(problems[0], LIMIT)
    ours = span([seconds for result, seconds in runs if result.success])
    gaps = ", ".join(f"{result.gap:.1g}" for result, _ in runs if not result.success)
    return [concave, convex, n, ours, gaps, peer.seconds if peer.status == "optimal" else "unfinished"]


def main() -> None:
    """Print a table for the folder, for box QPs, and for the number of concave directions."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?", help="of QPs in files that jaxmp.read opens")
    folder = parser.parse_args().folder
    print(hardware())
    if folder is not None:
        header = ["Solver", "Problems", "Total s", "Median s", "Longest s"]
        print_table(f"warm-{folder.resolve().name}", header, in_fresh_process(compare, folder))
    header = ["n", "Density %", "Warm s", "Longest s", "SCIP s", "SCIP unfinished", "Ratio"]
    print_table("box-qps", header, (in_fresh_process(boxes, *shape) for shape in BOXES))
    rows = (in_fresh_process(large_boxes, n, cores=2) for n in LARGE_SIZES)
    print_table("large-box-qps", ["n", *(f"Density {each}%" for each in LARGE_DENSITIES)], rows)
    shapes = [(0, 200, 200), (2, 10, 50), (2, 10, 1000), (5, 10, 50), (10, 10, 50), (20, 10, 50)]
    rows = (in_fresh_process(with_concave_directions, *shape) for shape in shapes)
    print_table("concave-directions", ["Concave", "Convex", "n", "Warm s", "Gaps left", "SCIP s"], rows)


if __name__ == "__main__":
    main()
