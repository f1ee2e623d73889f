"""Time and memory for sparse quadratic constraints, at one size and at ten times that.

python -m experiments.sparse_sizes
"""

import resource
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxmp
from experiments.benchmarks.collection import COLD, MOST_BYTES
from experiments.benchmarks.timing import hardware, in_fresh_process, memory, print_table, timed
from experiments.instances import sparse

LIMIT = 60


def from_a_file(count: int, seed: int) -> jaxmp.Problem:
    """Ellipses on pairs of variables, which a row links to the next pair."""
    rng = np.random.default_rng(seed)
    costs, shapes = rng.uniform(1, 2, (2, count)).round(2), rng.uniform(1, 2, (count, 3)).round(2)
    lines = ["Maximize", *(f" + {a} x{i} + {b} y{i}" for i, (a, b) in enumerate(costs.T)), "Subject To"]
    lines += [
        f" q{i}: [ {a} x{i} ^2 + {b} y{i} ^2 + {c} x{i} * y{i} ] <= 1" for i, (a, b, c) in enumerate(shapes)
    ]
    lines += [f" r{i}: y{i} + x{i + 1} <= 1" for i in range(count - 1)]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ellipses.lp").write_text("\n".join([*lines, "End"]))
        return jaxmp.read(path)


def hyperbolas(count: int, seed: int) -> jaxmp.Problem:
    return sparse.separate_curves(count, seed, is_convex=False)


CASES: dict[str, tuple[Callable[[int, int], jaxmp.Problem], int]] = {
    "Separate ellipses": (sparse.separate_curves, 2000),
    "Linked ellipses, from an LP file": (from_a_file, 1500),
    "Variables in one ball": (sparse.ball, 40_000),
    "Separate limits on x·y": (hyperbolas, 150),
}


def measure(name: str, size: int) -> list[Any]:
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    problem, building = timed(CASES[name][0], size, 0)
    result, solving = timed(jaxmp.solve, problem, time_limit=LIMIT, progress=False)
    return [name, size, str(result.status), building, solving, memory()]


def main() -> None:
    print(hardware())
    sizes = ((name, factor * size) for name, (_, size) in CASES.items() for factor in (1, 10))
    rows = (in_fresh_process(measure, *each, environment=COLD) for each in sizes)
    print_table("sparse-sizes", ["Model", "Count", "Status", "Building s", "Solving s", "Peak MiB"], rows)


if __name__ == "__main__":
    main()
