"""Where the compiled first stage is faster than the best-first search, by kind and size. It takes 20 minutes.

python -m experiments.crossover
"""

import functools
import statistics
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import jaxmp
from experiments.benchmarks.batches import FIRST_SEED, Row, instance
from experiments.benchmarks.timing import hardware, in_fresh_process, label, print_table, timed
from experiments.instances import families
from experiments.instances.ordinary import low_rank_qp
from jaxmp.first_stage import shapes
from jaxmp.pipeline.options import Options
from jaxmp.runtime import alone

ROWS: list[Row] = [
    ("two-factor", 2, 100, 100),
    ("two-factor", 2, 100, 200),
    ("unit-box", 4, 100, 200),
    ("unit-box", 4, 20, 1000),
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
    ("shifted", 4, 50, 1000),
    ("shifted", 10, 20, 100),
    ("shifted", 10, 50, 100),
    ("shifted", 10, 100, 100),
    ("opposed", 6, 20, 40),
    ("opposed", 6, 50, 100),
    ("opposed", 10, 20, 100),
    ("signed sum", 4, 20, 60),
]
SEEDS, LIMIT = 3, 5.0


def _with_binaries(n: int, seed: int) -> jaxmp.Problem:
    return jaxmp.random_problem("opposed", 3, 5, n, seed).replace(integrality=np.arange(n) < n // 2)


def _with_a_limit(n: int, seed: int) -> jaxmp.Problem:
    f = jaxmp.random_problem("opposed", 2, 5, n, seed + 1).objective
    limit = jaxmp.ProductConstraint(f, ub=np.prod(f.C.sum(axis=1) / 2 + f.d))
    return jaxmp.random_problem("opposed", 3, 5, n, seed).replace(product_constraints=[limit])


CASES: dict[str, Callable[[int], jaxmp.Problem]] = {
    **{label(*row): functools.partial(instance, row) for row in ROWS},
    **{f"QP (2, 10, {n})": functools.partial(low_rank_qp, 2, 10, n) for n in (40, 60)},
    "opposed (3, 5, 80), half binary": functools.partial(_with_binaries, 80),
    "opposed (3, 5, 80), with a limit": functools.partial(_with_a_limit, 80),
    "Bits per joule, 6 users": functools.partial(families.energy, users=6),
}


def seconds(problems: list[jaxmp.Problem], *, with_stage: bool) -> float:
    """Warm, as a geometric mean, with the solver's own choice overruled."""
    with (
        mock.patch.object(shapes, "_beats_the_sweeps", return_value=True),
        mock.patch.multiple(
            alone, LEAST_COUNT=0, shape_of=shapes.shape_of if with_stage else lambda *_: None
        ),
    ):
        solve = functools.partial(jaxmp.solve, progress=False)
        solve(problems[0])
        times = [min(timed(solve, problem, time_limit=LIMIT)[1] for _ in range(2)) for problem in problems]
    return statistics.geometric_mean(times)


def measure(name: str) -> list[Any]:
    problems = list(map(CASES[name], range(FIRST_SEED, FIRST_SEED + SEEDS)))
    staged, swept = (1000 * seconds(problems, with_stage=choice) for choice in (True, False))
    chosen = "best-first" if shapes.shape_of(problems[0], Options()) is None else "first stage"
    return [name, staged, swept, swept / staged, chosen]


if __name__ == "__main__":
    print(hardware())
    header = ["Row", "First stage ms", "Best-first ms", "Ratio", "Chosen"]
    print_table("crossover", header, (in_fresh_process(measure, name) for name in CASES))
