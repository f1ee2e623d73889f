"""A fresh process on each paper example, beside one that only imports the dependencies.

python -m experiments.cold_start
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

from experiments.timing import hardware, print_table, timed


def seconds(*arguments: str) -> float:
    return timed(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True, repeats=3)[1]


if __name__ == "__main__":
    print(hardware())
    examples = sorted(Path(__file__).parents[1].glob("examples/papers/*20*.json"))
    imports = seconds("-c", "import jax, optax, highspy")
    solves = [seconds("-m", "jaxmp", "solve", str(path)) for path in examples]
    print_table(
        ["Imports alone s", "Median example s", "Slowest example s"],
        [[imports, np.median(solves), max(solves)]],
    )
