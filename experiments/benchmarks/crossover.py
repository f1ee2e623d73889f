"""Where the compiled first stage is faster than the best-first search, by p, m and n. It takes 20 minutes.

python -m experiments.crossover
"""

import statistics
from typing import Any
from unittest import mock

import jaxmp
from experiments.benchmarks.batches import Row, instances
from experiments.benchmarks.timing import hardware, in_fresh_process, label, print_table, timed
from jaxmp.first_stage import shapes
from jaxmp.pipeline.options import Options

ROWS: list[Row] = [
    ("two-factor", 2, 100, 100),
    ("two-factor", 2, 100, 200),
    ("unit-box", 4, 100, 200),
    ("unit-box", 7, 50, 100),
    ("unit-box", 7, 100, 200),
    ("unit-box", 12, 20, 200),
    ("unit-box", 12, 50, 60),
    ("mixed-box", 12, 50, 100),
    ("mixed-box", 20, 20, 40),
    ("mixed-box", 20, 20, 100),
    ("mixed-box", 20, 50, 100),
    ("shifted", 4, 100, 100),
    ("shifted", 4, 50, 200),
    ("shifted", 10, 20, 100),
    ("shifted", 10, 50, 100),
    ("shifted", 10, 100, 100),
    ("opposed", 6, 20, 40),
    ("opposed", 6, 50, 100),
    ("opposed", 10, 20, 100),
    ("signed sum", 4, 20, 60),
]
SEEDS = 3


def seconds(problems: list[jaxmp.Problem], *, with_stage: bool) -> float:
    """Warm, as a geometric mean, with the solver's own choice overruled."""
    with mock.patch.object(shapes, "_beats_the_sweeps", return_value=with_stage):
        jaxmp.solve(problems[0], progress=False)
        times = [timed(jaxmp.solve, problem, progress=False, repeats=3)[1] for problem in problems]
    return statistics.geometric_mean(times)


def measure(row: Row) -> list[Any]:
    problems = instances(row, SEEDS)
    staged, swept = (1000 * seconds(problems, with_stage=choice) for choice in (True, False))
    chosen = "best-first" if shapes.shape_of(problems[0], Options()) is None else "first stage"
    return [label(*row), staged, swept, swept / staged, chosen]


if __name__ == "__main__":
    print(hardware())
    header = ["Row", "First stage ms", "Best-first ms", "Ratio", "Chosen"]
    print_table("crossover", header, (in_fresh_process(measure, row) for row in ROWS))
