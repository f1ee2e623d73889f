"""A problem as JSON text from which the reader rebuilds every bit."""

import itertools
import json
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxmp.base.arrays import Array
from jaxmp.interfaces.files.json_format import (
    FUNCTION,
    KEYS,
    KINDS,
    LIMITS,
    PLAIN,
    ROWS,
    VERSION,
    check_dimensions,
)
from jaxmp.modelling.expressions import Kind
from jaxmp.problem import Function, Linear, Problem, Product, has_formulas


def render(problem: Problem) -> str:
    """The text, in the oldest version that holds it. Refuses NaN."""
    is_new = problem.quadratic_constraints or problem.integrality or isinstance(problem.objective, Linear)
    document: dict[str, Any] = {"version": VERSION if has_formulas(problem) else 2 if is_new else 1}
    document |= {key: getattr(problem, key) for key in PLAIN if getattr(problem, key) is not None}
    document["objective"] = _function("objective.", problem.objective)
    for A, b in (ROWS[:2], ROWS[2:]):
        if getattr(problem, A).shape[0] or sp.issparse(getattr(problem, A)):
            document |= _fields("", problem, (A, b))
    document["bounds"] = _pairs(problem.bounds)
    if problem.product_constraints:
        document["product_constraints"] = [
            _fields(f"product_constraints[{i}].", constraint.product, *KEYS[Product])
            | _fields(f"product_constraints[{i}].", constraint, LIMITS)
            for i, constraint in enumerate(problem.product_constraints)
        ]
    for i, limit in enumerate(problem.quadratic_constraints):
        prefix = f"quadratic_constraints[{i}]."
        fields = _function(prefix, limit.function) | _fields(prefix, limit, LIMITS)
        document.setdefault("quadratic_constraints", []).append(
            fields | {"lb": None} if limit.lb == -math.inf else fields
        )
    for i, each in enumerate(problem.constraints):
        fields = _function(prefix := f"constraints[{i}].", each.function)
        for key, open_end in zip(LIMITS, (-math.inf, math.inf), strict=True):
            ends = _plain(prefix + key, getattr(each, key))
            fields[key] = None if set(ends) <= {open_end} else ends[0] if len(set(ends)) == 1 else ends
        document.setdefault("constraints", []).append(fields)
    if problem.integrality is not None:
        document["integrality"] = 1 if all(problem.integrality) else list(problem.integrality)
    check_dimensions(document)
    return _layout(document, "") + "\n"


def _function(prefix: str, function: Any) -> dict[str, Any]:
    if isinstance(function, Function):
        return _formula(prefix, function)
    kind = next(name for name, cls in reversed(KINDS.items()) if isinstance(function, cls))
    return {"kind": kind, **_fields(prefix, function, *KEYS[KINDS[kind]])}


def _formula(prefix: str, f: Function) -> dict[str, Any]:
    """With the numbers that its args give it."""
    graph, starts = f.graph, f.graph.starts.tolist()
    if not np.isfinite(f.weights).all():
        raise ValueError(f"{prefix[:-1]} has a coefficient that is infinite or NaN")
    columns, weights = graph.columns.tolist(), f.weights.tolist()
    rows = [{"columns": columns[a:b], "weights": weights[a:b]} for a, b in itertools.pairwise(starts)]
    nodes = [
        {"operation": Kind(kind).name.lower(), "u": u} | ({"v": v} if v["columns"] else {})
        for kind, u, v in zip(graph.kinds.tolist(), rows[::2], rows[1::2], strict=False)
    ]
    return {
        "kind": FUNCTION,
        "n": graph.n,
        "shape": list(f.shape),
        "nodes": nodes,
        "outputs": rows[2 * len(nodes) :],
    }


def _fields(prefix: str, node: Any, *groups: tuple[str, ...]) -> dict[str, Any]:
    fields = {key: _plain(prefix + key, getattr(node, key)) for keys in groups for key in keys}
    return {key: None if key == "ub" and value == math.inf else value for key, value in fields.items()}


def _plain(place: str, array: Array) -> Any:
    if sp.issparse(array):
        entries = array.tocoo()
        rows, columns = entries.row.tolist(), entries.col.tolist()
        values = _plain(f"{place}.values", entries.data)
        return {"shape": list(map(int, array.shape)), "rows": rows, "columns": columns, "values": values}
    array = np.asarray(array, dtype=float)
    for index in np.argwhere(np.isnan(array)):
        raise ValueError(f"{place}{index.tolist() or ''} is NaN, which the format cannot hold")
    return {"shape": list(array.shape)} if array.ndim == 2 and not len(array) else array.tolist()


def _pairs(bounds: Array) -> list[Any]:
    pairs = [
        [None if lower == -math.inf else lower, None if upper == math.inf else upper]
        for lower, upper in _plain("bounds", bounds)
    ]
    bits = np.array(bounds, dtype=float).view(np.int64)  # since 0.0 == -0.0
    return pairs[0] if (bits == bits[0]).all() else pairs


def _layout(value: Any, indent: str) -> str:
    """A line for each key and for each row, so that the file reads and compares well."""
    inner, first = indent + " ", value[0] if isinstance(value, list) and value else None
    if isinstance(value, dict) and ("operation" in value or "weights" in value):
        return json.dumps(value)
    if isinstance(value, dict):
        lines, ends = [f'"{key}": {_layout(item, inner)}' for key, item in value.items()], "{}"
    elif isinstance(first, list | dict):
        lines, ends = [_layout(item, inner) for item in value], "[]"
    elif isinstance(value, list | float):
        # JSON has no infinity, but a number that overflows is valid JSON, and reads back as one.
        return json.dumps(value).replace("Infinity", "1e999")
    else:
        return json.dumps(value, ensure_ascii=False)
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{ends[1]}"
