"""Rerun the papers' tables, and write tables.csv and tables.md. Run it again to resume.

python -m experiments.tables            # everything
python -m experiments.tables 4.3 2011 --time-limit 60 --all-seeds
"""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from experiments.benchmarks.timing import WAITING
from experiments.papers.table_report import contradictions, write_reports
from experiments.papers.table_rows import TABLES, Row, Table
from experiments.papers.table_runs import Journal, Key, Run, timed_solve
from jaxmp.pipeline.options import METHODS

_SLOW = 20.0  # seconds of a solve after which two seeds are enough for its row


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if two methods contradict each other, or 130 after Ctrl-C."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.tables if name not in TABLES]:
        parser.error(f"there is no table {unknown[0]}; choose from {', '.join(TABLES)}")
    if not (arguments.seeds >= 1 and arguments.time_limit >= 0 and arguments.auto_time_limit >= 0):
        parser.error("--seeds must be at least 1, and a time limit at least 0")
    tables = {name: TABLES[name] for name in arguments.tables or TABLES}
    if arguments.quick:
        tables = {name: table._replace(rows=table.rows[:1]) for name, table in tables.items()}
        arguments.seeds = min(arguments.seeds, 2)
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
        journal = Journal(arguments.output / "runs.jsonl")
    except (OSError, ValueError) as error:
        parser.error(str(error))

    rerun, status = _Rerun(journal, arguments), 0
    try:
        rerun.run(tables)
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes.", file=sys.stderr)
        status = 130
    write_reports(tables, rerun.runs, arguments.output)
    print(f"Wrote tables.csv and tables.md in {arguments.output}")
    for key in contradictions(rerun.runs):
        print(f"The bound of {key} is above another method's value.", file=sys.stderr)
        status = status or 1
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)} (default all)")
    add("--methods", nargs="+", choices=METHODS, default=METHODS, help="run only these")
    add("--seeds", type=int, default=10, help="instances per random row (default 10)")
    add("--time-limit", type=float, default=2.0, help="CPU seconds per solve, except for auto (default 2)")
    add("--auto-time-limit", type=float, default=60.0, help="CPU seconds per solve for auto (default 60)")
    add("--all-seeds", action="store_true", help="skip no seeds after a time limit or a slow solve")
    add("--quick", action="store_true", help="only the first row of each table, with two seeds")
    add("--output", type=Path, default=Path("results/tables"), help="the folder (default results/tables)")
    return parser


class _Rerun:
    """Decides which solves the tables need, and takes from the journal those that it has."""

    def __init__(self, journal: Journal, arguments: argparse.Namespace) -> None:
        self._journal, self._arguments = journal, arguments
        self.runs: dict[Key, Run] = {}

    def run(self, tables: dict[str, Table]) -> None:
        columns = [(name, method) for name, table in tables.items() for method in table.methods]
        columns = [(name, method) for name, method in columns if method in self._arguments.methods]
        with tqdm(total=sum(len(tables[name].rows) for name, _ in columns), unit="row", disable=None) as bar:
            for name, method in columns:
                too_hard: list[Row] = []
                for row in tables[name].rows:
                    bar.set_description(f"{name} {row.label} {method}")
                    self._run_row(name, row, method, too_hard)
                    bar.update()

    def _run_row(self, name: str, row: Row, method: str, too_hard: list[Row]) -> None:
        """A slower method leaves a row at its first time limit, and gets one seed on any larger row."""
        arguments, slowest = self._arguments, 0.0
        doomed = any(_is_at_least(row, other) for other in too_hard)
        for seed in range(1 if row.size is None else arguments.seeds):
            run = self._solve((name, row.label, method, seed), row)
            slowest = max(slowest, run.seconds)
            if arguments.all_seeds:
                continue
            if method != "auto" and (doomed or run.status == "time_limit"):
                too_hard.append(row)
                return
            if slowest > _SLOW and seed > 0:
                return

    def _solve(self, key: Key, row: Row) -> Run:
        name, _, method, seed = key
        limit = self._arguments.auto_time_limit if method == "auto" else self._arguments.time_limit
        run = self._journal.runs.get(key)
        if run is None or (run.status == "time_limit" and run.seconds < limit):
            run = timed_solve(row.problem(seed), method, TABLES[name].tol, limit)
            self._journal.add(key, run)
        self.runs[key] = run
        return run


def _is_at_least(row: Row, other: Row) -> bool:
    if row.size is None or other.size is None:
        return False
    return all(mine >= theirs for mine, theirs in zip(row.size, other.size, strict=True))


if __name__ == "__main__":
    os.environ.update(WAITING)
    sys.exit(main())
