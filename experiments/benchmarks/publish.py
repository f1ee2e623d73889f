"""The stored results of the benchmarks, and the tables of docs/performance.md that are made from them.

python -m experiments.publish

The page has experiments/results/NAME.json between the lines <!-- table NAME --> and <!-- end -->. The name
"hardware" gives a table of the machines on which the page's other tables were measured.
"""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

RESULTS = Path(__file__).parents[1] / "results"
PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
_BLOCK = re.compile(r"<!-- table (\S+) -->\n.*?<!-- end -->", re.DOTALL)


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]  # as printed. The page leaves out a column that is empty in all of them
    hardware: str
    note: str = ""


def store(name: str, table: Table) -> None:
    """With a line for each row, so that a change is easy to read."""
    fields = {key: json.dumps(value, ensure_ascii=False) for key, value in table._asdict().items()}
    rows = ",\n  ".join(json.dumps(row, ensure_ascii=False) for row in table.rows)
    lines = [f'"{key}": {text}' for key, text in (fields | {"rows": f"[\n  {rows}]"}).items()]
    (RESULTS / f"{name}.json").write_text("{" + ",\n ".join(lines) + "}\n", encoding="utf-8")


def load(name: str) -> Table:
    return Table(**json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8")))


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    first, *rest = (f"| {' | '.join(row)} |" for row in (header, *rows))
    return [first, "|" + "---|" * len(header), *rest]


def published(page: str) -> str:
    """The page with each of its marked blocks made anew."""
    tables = {name: load(name) for name in _BLOCK.findall(page) if name != "hardware"}
    tables["hardware"] = _machines(tables)

    def block(match: re.Match[str]) -> str:
        table = tables[match[1]]
        columns = [column for column in zip(table.header, *table.rows, strict=True) if any(column[1:])]
        header, *rows = zip(*columns, strict=True)
        note = ["", table.note] if table.note else []
        return "\n".join(
            [f"<!-- table {match[1]} -->", "", *markdown(header, rows), *note, "", "<!-- end -->"]
        )

    return _BLOCK.sub(block, page)


def _machines(tables: dict[str, Table]) -> Table:
    names: dict[str, list[str]] = {}
    for name, table in tables.items():
        names.setdefault(table.hardware, []).append(name)
    rows = [[machine, ", ".join(each) if len(names) > 1 else "All"] for machine, each in names.items()]
    return Table(["Machine", "Tables"], rows, "")


if __name__ == "__main__":
    PAGE.write_text(published(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
