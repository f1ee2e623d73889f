"""What the command line says of one file: a record of plain values, and that record as text."""

import dataclasses
import math
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmp.base.statuses import Status
from jaxmp.result import Result, Stats

Record = dict[str, Any]

_NUMBERS = ("fun", "log_fun", "bound", "log_bound", "gap")
_SHOWN = 20  # entries of x in a text report, so that it fits a screen
# Unicode's categories for controls, for invisible marks such as those that reverse the direction of the text,
# for bytes of a file's name that are not text, and for line breaks.
_UNPRINTABLE = ("Cc", "Cf", "Cs", "Zl", "Zp")
_JOINERS = "\u200c\u200d"  # invisible too, but Persian and the Indic scripts spell words with them


def unsolved(file: str, status: Status, message: str) -> Record:
    """The record of a file that has no result."""
    head = {"file": file, "status": status.name.lower(), "message": message}
    return head | dict.fromkeys((*_NUMBERS, "x")) | {"stats": dataclasses.asdict(Stats())}


def solved(file: str, result: Result, variables: Sequence[str] | None) -> Record:
    record = unsolved(file, Status(int(result.status)), result.message)
    record |= {name: _finite(getattr(result, name)) for name in _NUMBERS}
    record["x"] = list(map(_finite, result.x))
    record["stats"] = {name: np.asarray(getattr(result.stats, name)).item() for name in record["stats"]}
    if result.status == Status.UNBOUNDED:
        record["ray"] = list(map(_finite, result.ray))
    if variables:
        record["variables"] = list(variables)
    return record


def status_of(record: Record) -> Status:
    return Status[record["status"].upper()]


def as_text(record: Record) -> str:
    """The report for a terminal."""
    stats = record["stats"]
    rows = [("objective", _value(record, "fun")), ("bound", _value(record, "bound"))]
    if record["gap"] is not None:
        rows.append(("gap", f"{record['gap']:.2g}"))
    if stats["seconds"]:
        rows.append(("work", f"{stats['nodes']} nodes, {stats['lp_solves']} LPs, {stats['seconds']:.2f} s"))
    lines = [f"{record['file']}: {record['status'].replace('_', ' ')}", f"  {record['message']}"]
    lines += [f"  {label:<10} {value}" for label, value in rows if value]
    for label, key in (("point", "x"), ("ray", "ray")):
        if record.get(key) and None not in record[key]:
            entries = _entries(record[key], record.get("variables"))
            lines += [f"  {'' if i else label:<10} {entry}" for i, entry in enumerate(entries)]
    return "\n".join(map(printable, lines))


def printable(line: str) -> str:
    """With Python's escapes for the characters that a terminal would obey, since names come from files."""
    return "".join(
        ascii(each)[1:-1] if unicodedata.category(each) in _UNPRINTABLE and each not in _JOINERS else each
        for each in line
    )


def _value(record: Record, key: str) -> str:
    value, logarithm = record[key], record[f"log_{key}"]
    if not value and logarithm is not None:  # the product overflowed or underflowed
        return f"exp({logarithm:.10g})"
    return "" if value is None else f"{value + 0.0:.10g}"


def _entries(vector: list[float], names: list[str] | None) -> list[str]:
    listed = [i for i, value in enumerate(vector) if value or len(vector) <= _SHOWN]
    lines = [f"{names[i] if names else f'x[{i}]'} = {vector[i] + 0.0:.10g}" for i in listed[:_SHOWN]]
    if len(listed) > _SHOWN:
        lines.append(f"and {len(listed) - _SHOWN} more that are not 0; --json prints them all")
    elif len(listed) < len(vector):
        lines.append(f"{'the other' if listed else 'all'} {len(vector) - len(listed)} are 0")
    return lines


def _finite(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None
