"""Many small instances: `solve_batch` and `jit` beside SCIP's loop. It takes about ten minutes.

python -m experiments.batches
"""

import argparse
import functools
import statistics
from typing import Any

import jax
import numpy as np

import jaxmp
from experiments.benchmarks.timing import (
    hardware,
    in_fresh_process,
    label,
    memory,
    on_one_core_and_two,
    print_table,
    timed,
)
from experiments.instances.ordinary import signed_sum
from experiments.judges import scip

Row = tuple[str, int, int, int]
OPPOSED: Row = ("opposed", 4, 10, 20)
ROWS: list[Row] = [
    OPPOSED,
    ("unit-box", 3, 12, 24),
    ("unit-box", 5, 8, 16),
    ("mixed-box", 3, 6, 10),
    ("mixed-box", 5, 12, 24),
    ("two-factor", 2, 5, 8),
    ("two-factor", 2, 10, 20),
    ("signed sum", 2, 10, 20),
]
COUNT, PEERS, FIRST_SEED = 1000, 150, 50_000
AGREEMENT = 1e-5  # SCIP's points may miss a row by 1e-6, which is worth up to this in the objective


def instance(row: Row, seed: int) -> jaxmp.Problem:
    return signed_sum(*row[1:], seed) if row[0] == "signed sum" else jaxmp.random_problem(*row, seed)


def instances(row: Row, count: int, first: int = FIRST_SEED) -> list[jaxmp.Problem]:
    return [instance(row, seed) for seed in range(first, first + count)]


def stacked(problems: list[jaxmp.Problem]) -> jaxmp.Problem:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def warm(problems: Any, repeats: int = 5) -> tuple[jaxmp.Result, float]:
    jaxmp.solve_batch(problems, progress=False)
    return timed(jaxmp.solve_batch, problems, progress=False, repeats=repeats)


def scip_loop(problems: list[jaxmp.Problem]) -> tuple[list[scip.Answer], float]:
    """The answers, and the seconds of the better of SCIP's two settings for the whole loop."""
    runs = [
        [scip.solve(problem, time_limit=10, heuristics=on) for problem in problems] for on in (False, True)
    ]
    return runs[0], min(sum(answer.seconds for answer in answers) for answers in runs)


def against_scip(row: Row, peers: int) -> list[Any]:
    """One line of the first table, in milliseconds an instance. SCIP solves the first `peers` of them."""
    problems = instances(row, COUNT)
    (results, as_list), (_, as_stack) = warm(problems), warm(stacked(problems))
    answers, seconds = scip_loop(problems[:peers])
    values = results.fun if row[0] == "signed sum" else results.log_fun
    for value, answer in zip(values, answers, strict=False):
        if (
            np.isfinite(value)
            and answer.status == "optimal"
            and abs(value - answer.value) > AGREEMENT * max(1, abs(value))
        ):
            raise SystemExit(f"{label(*row)}: jaxmp has {value}, but SCIP has {answer.value}")
    if not results.success.all():
        raise SystemExit(f"{label(*row)}: {results}")
    ours, theirs = 1000 * np.array([as_list, as_stack]) / COUNT, 1000 * seconds / peers
    return [label(*row), *ours, theirs, *theirs / ours, np.count_nonzero(results.stats.lp_solves)]


@functools.cache
def ten_thousand(way: str) -> Any:
    problems = instances(OPPOSED, 10_000)
    return stacked(problems) if way == "Stack" else problems


def seconds_for_ten_thousand(way: str) -> float:
    return timed(jaxmp.solve_batch, ten_thousand(way), progress=False)[1]


def gradient_step(peers: int) -> list[Any]:
    """One `jit(value_and_grad)` with respect to all the data, as a mean over instances, in milliseconds."""
    problems = instances(OPPOSED, peers)
    step = jax.jit(jax.value_and_grad(lambda problem: jaxmp.solve(problem).log_fun))
    _, compiling = timed(lambda: jax.block_until_ready(step(problems[0])))
    ours = statistics.mean(timed(lambda p: jax.block_until_ready(step(p)), p, repeats=3)[1] for p in problems)
    theirs = scip_loop(problems)[1] / peers
    return [1000 * ours, 1000 * theirs, theirs / ours, compiling]


def hundred_thousand() -> list[float]:
    """The seconds, the MiB of data and results, and the most MiB beyond them, compilation included."""
    before = memory("VmRSS")
    stack = jax.tree.map(lambda leaf: np.concatenate([leaf] * 100), stacked(instances(OPPOSED, COUNT)))
    results, seconds = timed(jaxmp.solve_batch, stack, progress=False)
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves((stack, results))) / 2**20
    return [seconds, stored, memory() - before - stored]


def main() -> None:
    """Print a table for the shapes, for two cores, for a gradient, and for the memory of a large stack."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--peers", type=int, default=PEERS, help="how many instances of each row SCIP solves")
    peers = parser.parse_args().peers
    print(hardware())
    header = ["Row", "List ms", "Stack ms", "SCIP ms", "List ratio", "Stack ratio", "Left to HiGHS"]
    shapes = (in_fresh_process(against_scip, row, peers) for row in ROWS)
    print_table("batches", header, shapes, record=peers == PEERS)
    rows = ([way, *on_one_core_and_two(seconds_for_ten_thousand, way, turns=9)] for way in ("List", "Stack"))
    print_table("batch-cores", ["10,000 instances", "One core s", "Two cores s", "Ratio"], rows)
    header = ["Gradient step ms", "SCIP ms", "Ratio", "Compiling s"]
    print_table("gradient", header, [in_fresh_process(gradient_step, min(peers, 200))], record=peers == PEERS)
    header = ["100,000 stacked, s", "Data and results MiB", "Peak MiB beyond data and results"]
    print_table("batch-memory", header, [in_fresh_process(hundred_thousand, cores=2)])


if __name__ == "__main__":
    main()
