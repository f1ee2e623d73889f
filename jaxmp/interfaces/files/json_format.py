"""jaxmp's own format, and its reader. The keys mirror the constructors."""

import difflib
import json
import math
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxmp.base.arrays import Array
from jaxmp.modelling.expressions import Kind, Space, Value, total
from jaxmp.modelling.graph import MAKERS
from jaxmp.problem import (
    Constraint,
    Function,
    Linear,
    Problem,
    Product,
    ProductConstraint,
    Quadratic,
    QuadraticConstraint,
    SumOfProducts,
)

VERSION = (
    3  # which adds formulas and `constraints`. Version 2 added the other constraints, integers and Linear
)
COMMENT = None
MAX_NESTING = 7  # the problem, its constraints, one of them, its nodes, one of those, an operand, its columns
MAX_DIMENSION = 10**7  # a sparse shape claims memory that the file's size does not account for

KINDS: dict[str, type] = {
    "product": Product,
    "sum_of_products": SumOfProducts,
    "quadratic": Quadratic,
    "linear": Linear,
}
KEYS: dict[type, tuple[tuple[str, ...], tuple[str, ...]]] = {  # required, optional
    Product: (("C",), ("d", "gamma")),
    SumOfProducts: (("C", "e", "D", "g"), ("linear", "constant")),
    Quadratic: (("Q",), ("q", "r")),
    Linear: (("c",), ("constant",)),
}
FUNCTION = "function"
OPERATIONS = {kind.name.lower(): kind for kind in Kind}
ROWS = ("A_ub", "b_ub", "A_eq", "b_eq")
PLAIN = ("name", "variables", "maximize")
LIMITS = ("lb", "ub")
_LISTS = ("product_constraints", "quadratic_constraints", "constraints")
_ENTRIES = ("rows", "columns", "values")
_MATRICES = ("C", "D", "Q", "A_ub", "A_eq")
_SCALARS = ("constant", "r", "lb", "ub")
_QUOTED, _CONTEXT = 60, 20  # characters of a value, and of text after a slip, so that a message fits a line


def parse(text: str) -> Problem:
    """The problem in a JSON text. The version is checked first, since a newer one may have other keys."""
    document = _load(text)
    _check_version(_object("the problem", document).get("version", float(VERSION)))
    _check_keys(
        "the problem", document, ("objective",), ("version", *PLAIN, *ROWS, "bounds", *_LISTS, "integrality")
    )
    check_dimensions(document)
    given = {key: value for key, value in document.items() if value is not None}
    products, quadratics, others = (
        [(f"{key}[{i}]", fields) for i, fields in enumerate(_list(key, given.get(key, [])))] for key in _LISTS
    )
    if "bounds" in given:
        _check_numbers("bounds", given["bounds"], rank=2, null=True)
    return Problem(
        _function("objective", document["objective"]),
        bounds=given.get("bounds"),
        product_constraints=[_product_constraint(*each) for each in products],
        quadratic_constraints=[_quadratic_constraint(*each) for each in quadratics],
        constraints=[_constraint(*each) for each in others],
        **{key: _array(key, given[key]) for key in (*ROWS, "integrality") if key in given},
        **{key: document[key] for key in PLAIN if key in document},
    )


def check_dimensions(document: dict[str, Any]) -> None:
    """Refuse sparse shapes past the limit, before any memory is taken for them."""
    lists = [document[key] for key in _LISTS if isinstance(document.get(key), list)]
    owners = [document, document["objective"], *(constraint for each in lists for constraint in each)]
    shapes = [
        _shape(key, owner[key]["shape"])
        for owner in owners
        for key in _MATRICES
        if isinstance(owner, dict) and isinstance(owner.get(key), dict) and "shape" in owner[key]
    ]
    if max([sum(rows for rows, _ in shapes), *(columns for _, columns in shapes)]) > MAX_DIMENSION:
        raise ValueError(
            f"the sparse matrices are past the limit of {MAX_DIMENSION:,} columns, or rows in all"
        )


def _load(text: str) -> Any:
    try:
        # Integers as floats: -0 keeps its sign, and one type check covers every number.
        return json.loads(text, parse_int=float, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        following = text[error.pos : error.pos + _CONTEXT]
        found = f"at {following!r}" if following else "at the end of the file"
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: not valid JSON: {cause} {found}"
        ) from None
    except RecursionError:
        raise ValueError(f"the nesting is deeper than the limit of {MAX_NESTING} levels") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = {}
    for key, value in pairs:
        if key in fields:
            raise ValueError(f"the key {_show(key)} appears twice in one object")
        fields[key] = value
    return fields


def _check_version(version: Any) -> None:
    if type(version) is not float or not version.is_integer() or version < 1:
        raise ValueError(f"version must be a whole number such as {VERSION}, but it is {_show(version)}")
    if version > VERSION:
        raise ValueError(
            f"the file has format version {version:g}, which is too new: this jaxmp reads up to version "
            f"{VERSION}; upgrade jaxmp"
        )


def _function(place: str, fields: Any, further_keys: tuple[str, ...] = ()) -> Any:
    kind = _object(place, fields).get("kind")
    if kind == FUNCTION:
        _check_keys(place, fields, ("kind", "n", "shape", "nodes", "outputs"), further_keys)
        return _formula(place, fields)
    if "kind" not in fields:
        known = [key for required, optional in KEYS.values() for key in required + optional]
        _check_keys(place, fields, ("kind",), dict.fromkeys((*known, *further_keys)))
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(
            f"{place}.kind cannot be {_show(kind)}; {_suggestion(str(kind), [*KINDS, FUNCTION])}"
        )
    required, optional = KEYS[KINDS[kind]]
    _check_keys(place, fields, ("kind", *required), optional + further_keys)
    return _build(place, KINDS[kind], fields)


def _product_constraint(place: str, fields: Any) -> ProductConstraint:
    required, optional = KEYS[Product]
    _check_keys(place, _object(place, fields), required, optional + LIMITS)
    return ProductConstraint(_build(place, Product, fields), **_limits(place, fields))


def _quadratic_constraint(place: str, fields: Any) -> QuadraticConstraint:
    function = _function(place, fields, LIMITS)
    if isinstance(function, Product | Function):
        other = "product_constraints" if isinstance(function, Product) else "constraints"
        raise ValueError(f'{place}.kind cannot be "{fields["kind"]}"; list it under {other}')
    return QuadraticConstraint(function, **_limits(place, fields))


def _constraint(place: str, fields: Any) -> Constraint:
    """A limit is one number, or a flat list of them."""
    function, limits = _function(place, fields, LIMITS), {}
    shape = function.shape if isinstance(function, Function) else ()
    for key in LIMITS:
        if fields.get(key) is not None:
            _check_numbers(f"{place}.{key}", fields[key], rank=1)
            if np.ndim(fields[key]) and len(fields[key]) != math.prod(shape):
                raise ValueError(
                    f"{place}.{key} must be one number, or {math.prod(shape)}: one for each entry"
                )
            limits[key] = np.reshape(fields[key], shape if np.ndim(fields[key]) else ())
    return Constraint(function, **limits)


def _formula(place: str, fields: dict[str, Any]) -> Function:
    """Each node names its operation, and has operands in the columns before its own."""
    n, *shape = _whole_numbers(
        f"{place}.n and shape", [fields["n"], *_list(f"{place}.shape", fields["shape"])], MAX_DIMENSION
    )
    outputs = _list(f"{place}.outputs", fields["outputs"])
    if not n or math.prod(shape) != len(outputs):
        raise ValueError(
            f"{place} must have at least one variable, and an output for each entry of its shape"
        )
    space, nodes = Space(n), list[Value]()

    def row(at: str, given: Any) -> Value:
        _check_keys(at, _object(at, given), ("columns", "weights"), ())
        columns = _whole_numbers(f"{at}.columns", _list(f"{at}.columns", given["columns"]), n + len(nodes))
        weights = _array(f"{at}.weights", _list(f"{at}.weights", given["weights"]))
        if len(columns) != len(weights) or not np.isfinite(weights).all():
            raise ValueError(f"{at} must have a finite weight for each of its columns")
        return total(
            [nodes[j - n - 1] if j > n else space.variable(j - 1) if j else 1.0 for j in columns],
            weights.tolist(),
        )

    for i, node in enumerate(_list(f"{place}.nodes", fields["nodes"])):
        _check_keys(at := f"{place}.nodes[{i}]", _object(at, node), ("operation", "u"), ("v",))
        if not isinstance(name := node["operation"], str) or name not in OPERATIONS:
            raise ValueError(f"{at}.operation cannot be {_show(name)}; {_suggestion(str(name), OPERATIONS)}")
        operands = row(f"{at}.u", node["u"]), row(f"{at}.v", node["v"]) if "v" in node else 0.0
        try:
            nodes.append(MAKERS[OPERATIONS[name]](*operands))
        except ZeroDivisionError:
            raise ValueError(f"{at} divides by 0") from None
    values = [row(f"{place}.outputs[{i}]", each) for i, each in enumerate(outputs)]
    return Function._of(space, values, tuple(shape))


def _whole_numbers(place: str, values: list[Any], most: int) -> list[int]:
    for value in values:
        if type(value) is not float or value % 1 != 0 or not 0 <= value <= most:
            raise ValueError(f"{place} must be whole numbers from 0 to {most}, but one is {_show(value)}")
    return list(map(int, values))


def _limits(place: str, fields: dict[str, Any]) -> dict[str, Array]:
    return {key: _array(f"{place}.{key}", fields[key]) for key in LIMITS if fields.get(key) is not None}


def _build(place: str, cls: type, fields: dict[str, Any]) -> Any:
    required, optional = KEYS[cls]
    arrays = {key: _array(f"{place}.{key}", fields[key]) for key in required + optional if key in fields}
    try:
        return cls(**arrays)
    except ValueError as error:
        raise ValueError(f"{place}.{error}") from None  # the constructors' messages start with the argument


def _array(place: str, value: Any) -> Array:
    key = place.rpartition(".")[2]
    if key in _MATRICES and isinstance(value, dict):
        return _sparse(place, value)
    _check_numbers(place, value, rank=2 if key in _MATRICES else 0 if key in _SCALARS else 1)
    try:
        return np.array(value, dtype=float)  # the constructors are slow on long lists
    except ValueError:
        sizes = [len(row) if isinstance(row, list) else None for row in value]
        odd = next(i for i, size in enumerate(sizes) if size != sizes[0])
        raise ValueError(f"{place} must have rows of one length, but row {odd} differs from row 0") from None


def _sparse(place: str, fields: dict[str, Any]) -> Array:
    """The matrix that an object gives by its shape and its entries, none of which may appear twice."""
    if list(fields) == ["shape"] and (shape := _shape(place, fields["shape"]))[0] == 0:
        return np.empty(shape)  # an empty list could not give the number of columns
    _check_keys(place, fields, ("shape", *_ENTRIES), ())
    shape = _shape(place, fields["shape"])
    rows, columns, values = (_array(f"{place}.{k}", _list(f"{place}.{k}", fields[k])) for k in _ENTRIES)
    if not len(rows) == len(columns) == len(values):
        raise ValueError(f"{place} must have equally many rows, columns and values, one of each per entry")
    for key, indices, size in (("rows", rows, shape[0]), ("columns", columns, shape[1])):
        for i in np.flatnonzero((indices < 0) | (indices >= size) | (indices != np.floor(indices))):
            raise ValueError(
                f"{place}.{key}[{i}] must be a whole number from 0 to {size - 1}, but it is {indices[i]:g}"
            )
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    cells, counts = np.unique(rows * shape[1] + columns, return_counts=True)
    for cell in cells[counts > 1]:
        raise ValueError(f"{place} gives the entry {divmod(int(cell), shape[1])} more than once")
    return sp.csr_array((values, (rows, columns)), shape=shape)


def _shape(place: str, value: Any) -> tuple[int, int]:
    sizes = value if isinstance(value, list) else []
    if len(sizes) != 2 or not all(
        type(size) in (int, float) and size >= 0 and size % 1 == 0 for size in sizes
    ):
        raise ValueError(f"{place}.shape must be two whole numbers: [rows, columns]")
    return int(sizes[0]), int(sizes[1])


def _check_numbers(place: str, value: Any, rank: int, null: bool = False) -> None:
    """Require numbers, in lists nested up to `rank` deep. NumPy would take true, and "1", for a number."""
    if isinstance(value, list) and rank:
        total = sum(value) if set(map(type, value)) == {float} else np.nan
        if total != total:  # the common case is cleared without a call per entry
            for i, item in enumerate(value):
                _check_numbers(f"{place}[{i}]", item, rank - 1, null)
    elif not ((type(value) is float and value == value) or (null and value is None)):
        wanted = "a number" + (" or null" if null else "") + (", or a list of them" if rank else "")
        raise ValueError(f"{place} must be {wanted}, but it is {_show(value)}")


def _check_keys(place: str, fields: dict, required: Collection[str], optional: Collection[str]) -> None:
    known = (*required, *optional)
    for key in fields:
        if key not in known:
            raise ValueError(f"unknown key {_show(key)} in {place}; {_suggestion(key, known)}")
    for key in required:
        if key not in fields:
            raise ValueError(f"{place} lacks the key {_show(key)}")


def _suggestion(word: str, known: Collection[str]) -> str:
    folded = {name.lower(): name for name in known}
    for nearest in difflib.get_close_matches(word[:_QUOTED].lower(), folded, n=1):
        return f"did you mean {_show(folded[nearest])}?"
    return f"use one of {', '.join(known)}"


def _object(place: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{place} must be an object, in braces, but it is {_show(value)}")
    return value


def _list(place: str, value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise ValueError(f"{place} must be a list, but it is {_show(value)}")
    return value


def _show(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value[:_QUOTED] if isinstance(value, str) else value, ensure_ascii=False)
