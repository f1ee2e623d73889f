"""What certificates cost, on the benchmark's rows and on folders of model files. With those, half an hour.

python -m experiments.certificates [FOLDER...]

A model counts if a plain solve proves it in 5 s. Its certified solve has a minute.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxmp
from experiments.benchmarks.benchmark import ROWS
from experiments.benchmarks.collection import LIMIT
from experiments.benchmarks.timing import hardware, in_fresh_process, label, print_table, timed
from experiments.judges.certifying import certified
from jaxmp import Problem, Status

CERTIFIED_LIMIT = 60.0
SEED = 3  # not used for tuning
HARD, NODE_LIMITS = ("opposed", 25, 20, 100), (50, 200, 800, 3200)


class Cost(NamedTuple):
    plain: float
    certified: float
    checking: float
    size: int


def cost_of(problem: Problem, limit: float) -> Cost | str | None:
    """Or else why it has no certificate of its optimum. None if the plain solve does not prove that."""
    plain, seconds = timed(jaxmp.solve, problem, time_limit=limit, progress=False)
    if plain.status not in (Status.OPTIMAL, Status.INFEASIBLE):
        return None
    found = certified(problem, CERTIFIED_LIMIT)
    if found.fault:
        raise SystemExit(f"a certificate is refused {found.fault}")
    if found.excuse or found.result.status != plain.status:
        return found.excuse or f"a gap of {found.result.gap:.2g} is left"
    return Cost(seconds, found.seconds, found.check_seconds, found.size)


def warm_cost(problem: Problem) -> Cost | str | None:
    """By the best-first search, since the first stage records nothing."""
    with mock.patch("jaxmp.runtime.alone.shape_of", return_value=None):
        certified(problem, None)
        return cost_of(problem, CERTIFIED_LIMIT)


def _problems() -> Iterator[tuple[str, Problem]]:
    for row in [*ROWS, ("opposed", 12, 20, 100)]:
        yield label(*row), jaxmp.random_problem(*row, SEED)
    yield (
        "opposed (4, 10, 20), 8 binaries",
        jaxmp.random_problem("opposed", 4, 10, 20, SEED).replace(integrality=np.arange(20) < 8),
    )
    rng = np.random.default_rng(SEED)
    yield (
        "Box QP in 40 variables",
        Problem(jaxmp.Quadratic(rng.integers(-50, 51, (40, 40)), rng.integers(-50, 51, 40)), bounds=(0, 1)),
    )


def by_size() -> list[list[Any]]:
    """Proofs of one problem, which node limits cut short at different sizes."""
    problem, rows = jaxmp.random_problem(*HARD, SEED), []
    with tempfile.TemporaryDirectory() as folder:
        for limit in NODE_LIMITS:
            jaxmp.solve(
                problem, certificate=(path := Path(folder, "proof")), node_limit=limit, progress=False
            )
            megabytes, seconds = path.stat().st_size / 1e6, timed(jaxmp.check, problem, path)[1]
            rows.append([limit, megabytes, seconds, seconds / megabytes])
    return rows


def of_folder(folder: Path) -> list[Any]:
    """A row of the table. The models that are not certified are printed on the way."""
    costs, count = [], 0
    for path in sorted(set(folder.iterdir()) - {folder / "published.json"}):
        cost = cost_of(jaxmp.read(path), LIMIT)
        count += cost is not None
        costs += [cost] * isinstance(cost, Cost)
        print(f"{path.name:36} {cost}", file=sys.stderr, flush=True)
    plain, both, checking, sizes = np.array(costs).T
    ratios = (statistics.geometric_mean(each) for each in (both / plain, checking / both))
    return [
        folder.name,
        count,
        len(costs),
        *ratios,
        max(checking / both),
        np.median(sizes) / 1000,
        max(sizes) / 1000,
    ]


def main() -> None:
    """Print a table for the rows, one for the size of a file, and one for the folders."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", nargs="*", type=Path, metavar="FOLDER")
    folders, rows = parser.parse_args().folders, list[list[Any]]()
    print(hardware())
    for name, problem in _problems():
        if not isinstance(cost := in_fresh_process(warm_cost, problem), Cost):
            raise SystemExit(f"{name} has no certificate: {cost}")
        rows.append(
            [
                name,
                *cost[:2],
                cost.certified / cost.plain,
                cost.checking,
                cost.checking / cost.certified,
                cost.size / 1000,
            ]
        )
    solving, checking = (statistics.geometric_mean(row[i] for row in rows) for i in (3, 5))
    header = ["Row", "Plain s", "Certified s", "Ratio", "Checking s", "Checking ÷ certified", "File kB"]
    print_table("certificates", header, [*rows, ["Geometric mean", "", "", solving, "", checking, ""]])
    header = ["Node limit", "File MB", "Checking s", "Seconds for each MB"]
    print_table("checking-by-size", header, in_fresh_process(by_size))
    header = [
        "Models",
        "Proved",
        "Certified",
        "Certified ÷ plain",
        "Checking ÷ certified",
        "At most",
        "Median kB",
        "Largest kB",
    ]
    rows = [in_fresh_process(of_folder, each, environment={"JAXMP_COMPILE": "never"}) for each in folders]
    print_table("certified-models", header, rows, record=bool(folders))


if __name__ == "__main__":
    main()
