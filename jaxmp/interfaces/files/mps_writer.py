"""A problem in free MPS. Short names keep to the fixed columns, since some readers guess which it is."""

import itertools
import math
from collections.abc import Iterator

from jaxmp.interfaces.files.listing import OBJECTIVE, model_of
from jaxmp.interfaces.files.model import NO_LOWER, Model, Row, Variable
from jaxmp.problem import Problem


def render(problem: Problem) -> str:
    """Every bound is stated, since solvers differ in their defaults."""
    model = model_of(problem)
    names, f = list(model.variables), model.objective
    lines = [f"NAME          {model.name or ''}".rstrip(), *["OBJSENSE", "    MAX"] * model.maximize]
    lines += ["ROWS", _line("N", OBJECTIVE), *(_line(_sense(row), row.name) for row in model.rows)]
    lines += ["COLUMNS", *_columns(model), "RHS"]
    limits = [(row.name, (row.upper if row.lower == NO_LOWER else row.lower).value) for row in model.rows]
    lines += [_line("", "RHS", name, value) for name, value in [(OBJECTIVE, -f.constant), *limits] if value]
    lines += ["BOUNDS", *itertools.chain(*map(_bounds, model.variables.values()))]
    if f.hessian:
        lines += ["QUADOBJ", *(_line("", names[i], names[j], value) for (i, j), value in f.hessian.items())]
    for row in model.rows:
        if hessian := row.expression.hessian:
            both = hessian | {(j, i): value for (i, j), value in hessian.items()}
            lines.append(f"QCMATRIX      {row.name}")
            lines += [_line("", names[i], names[j], value / 2) for (i, j), value in sorted(both.items())]
    return "\n".join([*lines, "ENDATA", ""])


def _sense(row: Row) -> str:
    return "E" if row.lower == row.upper else "L" if row.lower == NO_LOWER else "G"


def _columns(model: Model) -> Iterator[str]:
    """Each has an entry in the objective, if only a 0, or else it would not be declared."""
    entries = [[(OBJECTIVE, model.objective.linear.get(i, 0.0))] for i in range(len(model.variables))]
    for row in model.rows:
        for i, value in row.expression.linear.items():
            entries[i].append((row.name, value))
    integers = {variable.index for variable, _, _ in model.discrete}
    for is_integer, run in itertools.groupby(model.variables.values(), lambda each: each.index in integers):
        lines = [_line("", each.name, *entry) for each in run for entry in entries[each.index]]
        yield from [_marker("INTORG"), *lines, _marker("INTEND")] if is_integer else lines


def _bounds(variable: Variable) -> list[str]:
    name, lower, upper = variable.name, variable.lower.value, variable.upper.value
    if (lower, upper) == (-math.inf, math.inf):
        return [_line("FR", "BND", name)]
    return [
        _line("MI", "BND", name) if lower == -math.inf else _line("LO", "BND", name, lower),
        _line("PL", "BND", name) if upper == math.inf else _line("UP", "BND", name, upper),
    ]


def _marker(kind: str) -> str:
    return _line("", "MARKER", "'MARKER'", f"{'':15}'{kind}'")


def _line(code: str, first: str, second: str = "", value: float | str = "") -> str:
    return f" {code:2} {first:8}  {second:8}  {value}".rstrip()
