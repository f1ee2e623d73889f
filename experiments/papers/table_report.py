"""Summaries of the runs, as CSV and Markdown."""

import collections
import csv
import math
import statistics
from collections.abc import Sequence
from pathlib import Path

from experiments.papers.table_rows import Row, Table
from experiments.papers.table_runs import Key, Run
from jaxmp import Status
from jaxmp.base.tolerances import FEASIBILITY

_MEASURES = ("iterations", "lps", "seconds")
_STATUSES = [status.name.lower() for status in Status]
_ANSWERS = ("optimal", "unbounded", "infeasible")
_PUBLISHED = ("iterations_mean", "seconds_mean", "iterations_std", "seconds_std")
_LEGEND = (
    "A cell gives iterations / LPs / CPU seconds, as mean (standard deviation) over the runs that ended "
    "with an answer, and then the count of each status. The published iterations / seconds come from other "
    "hardware and other random draws."
)

Summary = dict[str, float]


def summarise(runs: Sequence[Run]) -> Summary:
    """The count of each status, and the mean and sample deviation over the runs that gave an answer."""
    counts = collections.Counter(run.status for run in runs)
    summary: Summary = {status: counts[status] for status in _STATUSES}
    for measure in _MEASURES:
        values = [getattr(run, measure) for run in runs if run.status in _ANSWERS]
        if values:
            summary[f"{measure}_mean"] = statistics.fmean(values)
        if len(values) > 1:
            summary[f"{measure}_std"] = statistics.stdev(values)
    return summary


def contradictions(runs: dict[Key, Run]) -> list[Key]:
    """The runs whose bound is above a value that another method reached. All the tables minimise."""
    reached = collections.defaultdict(list)
    for (table, row, _, seed), run in runs.items():
        reached[table, row, seed].append(-math.inf if run.status == "unbounded" else run.value)
    return [
        (table, row, method, seed)
        for (table, row, method, seed), run in runs.items()
        if any(_is_clearly_above(run.bound, value) for value in reached[table, row, seed])
    ]


def _is_clearly_above(bound: float, value: float) -> bool:
    """A point may be slightly infeasible, and so about that much better than the optimum."""
    return bound > value and not math.isclose(bound, value, rel_tol=FEASIBILITY, abs_tol=FEASIBILITY)


def write_reports(tables: dict[str, Table], runs: dict[Key, Run], folder: Path) -> None:
    """Summarise the runs of each row and method beside the published figures, as Markdown and as CSV."""
    groups = collections.defaultdict(list)
    for (name, label, method, _), run in runs.items():
        groups[name, label, method].append(run)
    records, lines = [], [_LEGEND]
    for name, table in tables.items():
        lines += ["", f"### {table.title}", ""]
        lines += [_line(["Row", "Published", *(f"`{method}`" for method in table.methods)]), "|---" * 5 + "|"]
        for row in table.rows:
            summaries = {method: summarise(groups[name, row.label, method]) for method in table.methods}
            lines.append(_line([row.label, _figures(_published(row)), *map(_cell, summaries.values())]))
            published = {f"published_{column}": value for column, value in _published(row).items()}
            records += [
                {"table": name, "row": row.label, "method": method, **summary, **published}
                for method, summary in summaries.items()
            ]
    (folder / "tables.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    measured = [f"{measure}_{moment}" for measure in _MEASURES for moment in ("mean", "std")]
    columns = ["table", "row", "method", *measured, *_STATUSES, *(f"published_{each}" for each in _PUBLISHED)]
    with (folder / "tables.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(records)


def _published(row: Row) -> Summary:
    return dict(zip(_PUBLISHED, row.published, strict=False))


def _cell(summary: Summary) -> str:
    counts = ", ".join(f"{summary[name]} {name.replace('_', ' ')}" for name in _STATUSES if summary[name])
    return "; ".join(filter(None, [_figures(summary), counts])) or "not run"


def _figures(summary: Summary) -> str:
    return " / ".join(
        _rounded(summary[f"{measure}_mean"], 3)
        + (f" ({_rounded(summary[f'{measure}_std'], 2)})" if f"{measure}_std" in summary else "")
        for measure in _MEASURES
        if f"{measure}_mean" in summary
    )


def _rounded(value: float, digits: int) -> str:
    """To that many digits, but to no more than three decimals, and with a whole part left as it is."""
    decimals = digits - 1 - math.floor(math.log10(value)) if value else 0
    return f"{round(value, min(max(decimals, 0), 3)):g}"


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"
