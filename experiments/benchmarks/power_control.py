"""Sum-rate power control in batches on one core, beside a specialist's program. It takes a few minutes.

python -m experiments.power_control [--baseline sum_rate.cpp]

The baseline is compiled with g++ and -DK=users. It reads the noise, the tolerance in bits and the channels'
matrices, and prints for each its rate in bits, its seconds, and whether it has finished.
"""

import argparse
import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxmp
from experiments.benchmarks.batches import FIRST_SEED
from experiments.benchmarks.timing import hardware, in_fresh_process, print_table, timed
from experiments.instances import families
from jaxmp.problem import product_of

BIT = math.log(2)
ROWS = [  # the channels, their users and their number, and tol
    (families.rayleigh, 8, 300, BIT / 100),
    (families.rayleigh, 12, 60, BIT / 100),
    (families.rayleigh, 16, 200, BIT / 100),
    (families.path_loss, 8, 200, 1e-4),
]
_MOST_FOR_THE_BASELINE = 12  # users. With more, or with path loss, it runs out of memory
_ROUNDING = 1e-5  # in bits: the baseline's powers are float32


def by_baseline(source: Path, problems: list[jaxmp.Problem], tol: float) -> np.ndarray:
    """The rates, the seconds, and which have finished."""
    users, noise = len(problems[0].bounds), product_of(problems[0]).d[0]
    numbers = np.concatenate(
        [[noise, tol / BIT], *(product_of(each).C[:users] for each in problems)], axis=None
    )
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "baseline"
        subprocess.run(["g++", "-O3", "-march=native", f"-DK={users}", source, "-o", program], check=True)
        text = subprocess.check_output([program], input=" ".join(map(str, numbers)), text=True)
    return np.array(text.split(), float).reshape(-1, 3).T


def measure(family: Any, users: int, count: int, tol: float, source: Path | None) -> list[Any]:
    """One line of the table."""
    problems = [family(users, seed) for seed in range(FIRST_SEED, FIRST_SEED + count)]
    jaxmp.solve_batch(problems[:40], tol=tol, progress=False)
    results, seconds = timed(jaxmp.solve_batch, problems, tol=tol, progress=False)
    boxes, peer = results.stats.nodes.sum(), list[Any](["", "", ""])
    if source is not None and family is families.rayleigh and users <= _MOST_FOR_THE_BASELINE:
        rates, their_seconds, has_finished = by_baseline(source, problems, tol)
        is_beaten = has_finished * (results.log_fun / BIT > rates + tol / BIT + _ROUNDING)
        if (rates > results.log_bound / BIT + _ROUNDING).any() or is_beaten.any():
            raise SystemExit(f"with {users} users the baseline has {rates}, but jaxmp has {results}")
        peer = [1000 * their_seconds.mean(), 1000 * np.median(their_seconds), their_seconds.sum() / seconds]
    name = "Rayleigh, 0.01 bit" if family is families.rayleigh else f"Path loss, `tol={tol:g}`"
    return [
        name,
        users,
        count,
        results.success.sum(),
        1000 * seconds / count,
        *peer,
        boxes / count,
        boxes / seconds / 1e6,
    ]


def main() -> None:
    """Print the table. It is stored only with the baseline."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--baseline", type=Path, metavar="SOURCE")
    source = parser.parse_args().baseline
    print(hardware())
    header = [
        "Channels",
        "Users",
        "Count",
        "Proved",
        "ms",
        "Baseline ms",
        "Its median",
        "Ratio",
        "Boxes",
        "Million boxes a second",
    ]
    rows = (in_fresh_process(measure, *row, source) for row in ROWS)
    print_table("power-control", header, rows, record=source is not None)


if __name__ == "__main__":
    main()
