"""Many instances of opposed (4, 10, 20): one batch, a loop over `solve`, and SCIP's loop.

python -m experiments.batches
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxmp
from experiments import scip
from experiments.timing import hardware, in_fresh_process, memory, print_table, timed


def instances(count: int) -> list[jaxmp.Problem]:
    return [jaxmp.random_problem("opposed", 4, 10, 20, seed) for seed in range(count)]


def batch(count: int) -> tuple[np.ndarray, float, str]:
    problems = instances(count)
    jaxmp.solve_batch(problems[:200], progress=False)
    results, seconds = timed(jaxmp.solve_batch, problems, progress=False)
    return np.where(results.success, results.log_fun, np.nan), seconds, f"{memory():.0f} MiB at the peak"


def loop(count: int) -> tuple[np.ndarray, float, str]:
    def solve_all(problems: list[jaxmp.Problem]) -> np.ndarray:
        return np.fromiter((jaxmp.solve(problem, progress=False).log_fun for problem in problems), float)

    problems = instances(count)
    solve_all(problems[:200])
    before = memory("VmRSS")
    values, seconds = timed(solve_all, problems)
    return values, seconds, f"grew by {memory('VmRSS') - before:.1f} MiB"


def scip_loop(count: int) -> tuple[np.ndarray, float, str]:
    """The better of SCIP's two settings for the whole loop."""
    runs = [[scip.solve(problem, heuristics=on) for problem in instances(count)] for on in (False, True)]
    seconds = min(sum(answer.seconds for answer in answers) for answers in runs)
    return np.array([answer.value for answer in runs[0]]), seconds, ""


def rows() -> Iterator[list[Any]]:
    """Time each way to solve a batch in a fresh process. All must give the values of the first."""
    expected = None
    for name, function, count, cores in [
        ("`solve_batch`", batch, 1000, 1),
        ("Loop over `solve`", loop, 1000, 1),
        ("SCIP's loop", scip_loop, 1000, 1),
        ("`solve_batch`", batch, 1000, 2),
        ("Loop over `solve`", loop, 1000, 2),
        ("`solve_batch`", batch, 10_000, 2),
        ("Loop over `solve`", loop, 10_000, 2),
    ]:
        values, seconds, note = in_fresh_process(function, count, cores=cores)
        expected = values if expected is None else expected
        if np.isnan(values).any() or np.abs(values[:1000] - expected).max() > 1e-5:
            raise SystemExit(f"{name} disagrees with the first batch")
        yield [name, count, cores, seconds, note]


if __name__ == "__main__":
    print(hardware())
    print_table(["Way", "Instances", "Cores", "Seconds", "Memory"], rows())
