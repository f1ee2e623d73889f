"""Folders of model files, beside SCIP. Each solver gets each model in a fresh process, on one core.

python -m experiments.collection FOLDER... [--record]

The time is for reading and solving, without the import. SCIP has its defaults, but for our gap of 1e-6.
A model that is not proved counts at the limit. If a folder has a published.json, with each file's "best"
value and "bound", an answer that contradicts it gives the exit status 1.
"""

import argparse
import gzip
import json
import math
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, NamedTuple

import pyscipopt

import jaxmp
from experiments.benchmarks.timing import hardware, in_fresh_process, print_table

LIMIT = 5.0
SHIFT = 0.1  # seconds, so that the quickest models do not decide a geometric mean
AGREEMENT = 2e-5  # relative or absolute. Published points are feasible only to a tolerance
MOST_BYTES = 8 * 2**30
COLD = {"JAXMP_COMPILE": "", "JAXMP_CACHE_DIR": ""}


class Run(NamedTuple):
    is_proved: bool = False
    value: float = math.nan
    bound: float = math.nan
    seconds: float = LIMIT


def by_jaxmp(path: Path) -> Run:
    start = time.perf_counter()
    try:
        result = jaxmp.solve(jaxmp.read(path), time_limit=LIMIT, progress=False)
    except ValueError:  # the model is refused
        return Run()
    is_proved = result.status in (jaxmp.Status.OPTIMAL, jaxmp.Status.INFEASIBLE, jaxmp.Status.UNBOUNDED)
    return Run(is_proved, float(result.fun), float(result.bound), time.perf_counter() - start)


def by_scip(path: Path) -> Run:
    """It reads no compressed .nl file, so that is unpacked before its clock starts."""
    if path.name.endswith(".nl.gz"):
        with tempfile.TemporaryDirectory() as folder:
            (plain := Path(folder) / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
            return by_scip(plain)
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": LIMIT, "limits/gap": 1e-6, "limits/absgap": 1e-6})
    start = time.perf_counter()
    model.readProblem(str(path))
    model.optimize()
    seconds = time.perf_counter() - start
    is_proved = model.getStatus() in ("optimal", "gaplimit", "infeasible", "unbounded")
    return Run(is_proved, model.getObjVal() if model.getNSols() else math.nan, model.getDualbound(), seconds)


def capped(solver: Callable[[Path], Run], path: Path) -> Run:
    hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
    most = MOST_BYTES if hard == resource.RLIM_INFINITY else min(hard, MOST_BYTES)
    resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    return solver(path)


def run(solver: Callable[[Path], Run], path: Path) -> Run:
    try:
        found = in_fresh_process(capped, solver, path, environment=COLD)
    except (BrokenProcessPool, OSError):  # a crash, or a file that SCIP cannot read
        return Run()
    return (
        found
        if found.is_proved and found.seconds <= LIMIT
        else found._replace(is_proved=False, seconds=LIMIT)
    )


def contradicts(found: Run, published: dict[str, Any]) -> bool:
    """Whether its bound cuts off the best known point, or its point beats the best known bound."""
    sign, best, bound = (
        -1 if published.get("maximize") else 1,
        *(published.get(key, math.nan) for key in ("best", "bound")),
    )
    slack = AGREEMENT * max(1.0, abs(best))
    return sign * (found.bound - best) > slack or sign * (bound - found.value) > slack


def mean_seconds(runs: Sequence[Run]) -> float:
    return statistics.geometric_mean(each.seconds + SHIFT for each in runs) - SHIFT


def compare(folder: Path) -> list[Any]:
    """A row of the table. Each model's line is printed on the way."""
    listing = folder / "published.json"
    published, pairs, wrong = json.loads(listing.read_text()) if listing.exists() else {}, [], 0
    for path in sorted(set(folder.iterdir()) - {listing}):
        pairs.append(pair := (run(by_jaxmp, path), run(by_scip, path)))
        wrong += (is_wrong := contradicts(pair[0], published.get(path.name, {})))
        times = (f"{each.seconds:6.2f}" if each.is_proved else "     -" for each in pair)
        print(f"{path.name:36}", *times, "CONTRADICTS" * is_wrong, file=sys.stderr, flush=True)
    ours, theirs = zip(*pairs, strict=True)
    proved = (sum(each.is_proved for each in runs) for runs in (ours, theirs))
    points = (sum(not math.isnan(each.value) for each in runs) for runs in (ours, theirs))
    means = mean_seconds(ours), mean_seconds(theirs)
    return [folder.name, len(pairs), *proved, *points, *means, means[1] / means[0], wrong]


def main() -> int:
    """Returns the exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--record", action="store_true", help="store the table for the docs")
    arguments = parser.parse_args()
    print(hardware())
    rows = list(map(compare, arguments.folders))
    header = [
        "Models",
        "Count",
        "Proved",
        "By SCIP",
        "With a point",
        "By SCIP",
        "Seconds",
        "SCIP s",
        "Ratio",
        "Wrong",
    ]
    print_table("collection", header, rows, record=arguments.record)
    return int(any(row[-1] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
