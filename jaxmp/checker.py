"""Checks a certificate of jaxmp against a problem, with none of the solver's code.

    python checker.py problem.json certificate

It prints what the certificate establishes, and exits with 0 only if that is all that it claims.

A certificate defines *columns*: the constant 1, the variables x, and then operations on earlier columns.
Exact arithmetic shows which of them are the problem's functions. A *box* gives each column a lower and an
upper end. The first box has the problem's limits, and holds the objective at the claimed bound or better. The
*steps* that follow narrow it and divide it, until each piece is empty. So no point is as good as the bound.

The numbers of a step are only proposals: what follows from them is worked out here, and rounded outward.
That takes IEEE float64 arithmetic, matrix products that add up products in some order, and NumPy's `exp`,
`log` and `power` to a relative error of 8·2⁻⁵². Nothing is assumed of its eigenvalues.

A formula counts only where it is defined. No factor of a product may be negative within the linear rows and
the bounds, which is checked to 1e-9 of its size. Where one is 0 or less, read its logarithm as a negative
number so large that all the steps hold.
"""

import decimal
import enum
import hashlib
import json
import math
import os
import struct
import sys
from collections.abc import Container, Iterator
from decimal import Decimal
from io import BufferedReader
from typing import Any, NamedTuple

import numpy as np

MAGIC, VERSION = b"jaxmp certificate\n", 1

EPS = 2.0**-52  # twice the most that one operation loses
ELEMENTARY = 12 * EPS  # the assumed error of exp, log and power, and that of a few operations on the result
SMALL, LARGE = 1e-50, 1e50  # all numbers but 0 and ∞ are between these, so no product of five leaves float64
UNDERFLOW = 1e-200  # more than such a number times anything that has underflowed
FEASIBILITY = 1e-7  # of the size of its terms: by how much the point may miss a limit
NEGATIVE_FACTOR = 1e-9

# These keep the memory within about 2 GB, whatever the file holds.
MOST_NUMBERS = 2**23  # in a record, a step's arrays, or the boxes that wait
MOST_COLUMNS, MOST_IN_A_MATRIX, MOST_PASSES = 2**20, 2500, 64
MOST_EXPANDED = 400  # terms of one product that is multiplied out
DIGITS = 128  # of an exact coefficient, which count as a further term
CELLS = 48  # into which the lifted bound divides an edge

LISTS = ("product_constraints", "quadratic_constraints", "constraints")
KEYS = {
    "problem": "version name variables maximize objective A_ub b_ub A_eq b_eq bounds integrality",
    "product": "kind C d gamma",
    "quadratic": "kind Q q r",
    "sum_of_products": "kind C e D g linear constant",
    "linear": "kind c constant",
    "function": "kind n shape nodes outputs",
}
EXACT = decimal.Context(prec=3000, traps=[decimal.Inexact, decimal.InvalidOperation, decimal.Overflow])
Array = Any


class Kind(enum.IntEnum):
    """Of a column with the operands u and v. All from `POWER` on have only u."""

    VARIABLE = 0  # or the constant 1
    SUM = 1  # of earlier columns, with weights
    PRODUCT = 2
    QUOTIENT = 3
    POWER = 4  # u ≥ 0 unless the exponent is whole
    EXP = 5
    LOG = 6
    ENTROPY = 7  # u·ln u, which is 0 at 0
    ABS = 8


class Established(NamedTuple):
    """What a certificate proves. For a product the last two are the logarithms of the first two."""

    value: float  # the objective at x is at least as good. NaN if there is no point
    bound: float  # no feasible point is better. It is the worst infinity if no point is feasible
    tolerance: float  # x misses no limit by more; in logarithms for a product
    x: Array
    is_infeasible: bool
    log_value: float = math.nan
    log_bound: float = math.nan


def require(condition: Any, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)


# ---- Columns, and the problem in columns of its own ----
class Column(NamedTuple):
    kind: Kind
    operands: Array  # columns
    weights: Array = None  # of a sum
    exponent: float = 1.0


class Limit(NamedTuple):
    name: str
    column: int
    lower: float
    upper: float
    error: float = 0.0  # relative, of those two


class Statement:
    """A problem in jaxmp's JSON format. The column of a product is its logarithm."""

    def __init__(self, document: dict[str, Any]) -> None:
        """Raises `ValueError`, `KeyError` or `TypeError` for anything else."""
        given = {key: value for key, value in document.items() if value is not None}
        require(given.keys() <= {*KEYS["problem"].split(), *LISTS}, "it has an unknown key")
        require(given.get("version", 1) <= 3, "its version is too new")
        f = given["objective"]
        self.n = n = int(f["n"]) if "n" in f else shape_of(f.get("C", f.get("Q", f.get("c"))))[1]
        require(0 < n < MOST_COLUMNS and type(given.get("maximize", False)) is bool, "it is malformed")
        self.maximize, self.is_product = given.get("maximize", False), f["kind"] == "product"
        self.is_integer, self.work = indices(vector(given.get("integrality", 0), n), 2) == 1, 0
        bounds = np.array(given.get("bounds", [0, None]), float)
        require(bounds.shape in ((2,), (1, 2), (n, 2)), "its bounds are not pairs")
        bounds = np.broadcast_to(bounds, (n, 2))
        self.bounds = np.vstack([(1, 1), np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)]).T
        self.columns = [Column(Kind.VARIABLE, [])] * (1 + n)
        self.rows: list[Limit] = []
        self.constraints: list[Limit] = []
        self.factors: list[Limit] = []  # the limits that the rows and bounds must imply
        for A, b in ("A_ub", "b_ub"), ("A_eq", "b_eq"):
            rows = self.affine(given[A], 0).values() if A in given else []
            require(A in given or b not in given, f"it has {b} without {A}")
            for i, (row, limit) in enumerate(zip(rows, vector(given.get(b, []), len(rows)), strict=True)):
                self.rows.append(Limit(f"{A}[{i}]", row, limit if A == "A_eq" else -np.inf, limit))
        for key in LISTS:
            for i, each in enumerate(given.get(key, [])):
                self.constrain(f"{key}[{i}]", {"kind": "product"} | each)
        [self.objective] = self.function("the objective", f)

    def add(self, kind: Kind, operands: Any, weights: Any = None, exponent: float = 1.0) -> int:
        self.work += 1 + len(operands)
        require(self.work < MOST_NUMBERS and len(self.columns) < MOST_COLUMNS, "it is too large")
        weights = None if weights is None else np.array(weights, float)
        self.columns.append(Column(kind, np.array(operands, int), weights, exponent))
        return len(self.columns) - 1

    def affine(self, matrix: Any, offsets: Any) -> dict[int, int]:
        """The column for each entry of matrix·x + offsets. Without offsets, empty rows get none."""
        count, width = shape_of(matrix)
        require(width == self.n and count < MOST_COLUMNS, "a matrix has the wrong shape")
        if isinstance(matrix, dict):
            rows, columns = indices(matrix.get("rows", []), count), indices(matrix.get("columns", []), width)
            values = vector(matrix.get("values", []), len(rows))
        else:
            rows, columns = np.nonzero(dense := np.array(matrix, float, ndmin=2))
            values = dense[rows, columns]
        order, firsts, found = np.argsort(rows, kind="stable"), vector(offsets or 0, count), {}
        starts = np.searchsorted(rows[order], np.arange(count + 1))
        for i in np.unique(rows).tolist() if offsets is None else range(count):
            own = order[starts[i] : starts[i + 1]]
            found[i] = self.add(Kind.SUM, np.append(0, 1 + columns[own]), np.append(firsts[i], values[own]))
        return found

    def constrain(self, name: str, f: dict[str, Any]) -> None:
        outputs = self.function(name, {key: f[key] for key in f.keys() - {"lb", "ub"}})
        lower = vector(-np.inf if f.get("lb") is None else f["lb"], len(outputs))
        upper = vector(np.inf if f.get("ub") is None else f["ub"], len(outputs))
        if error := ELEMENTARY * (f["kind"] == "product"):
            ends = np.log(np.maximum([lower, upper], 0))
            lower, upper = np.where(upper < 0, np.inf, ends[0]), ends[1]
        self.constraints += [Limit(name, *each, error) for each in zip(outputs, lower, upper, strict=True)]

    def function(self, name: str, f: dict[str, Any]) -> list[int]:
        """The columns of its entries."""
        require(f.keys() <= set(KEYS.get(f["kind"], "").split()), f"{name} has an unknown kind or key")
        if f["kind"] == "function":
            return self.formula(name, f)
        if f["kind"] == "product":
            factors = self.affine(f["C"], f.get("d", 0))
            used = np.flatnonzero(gamma := vector(f.get("gamma", 1), len(factors))).tolist()
            self.factors += [Limit(f"a factor of {name}", factors[i], 0.0, np.inf) for i in used]
            return [self.add(Kind.SUM, [self.add(Kind.LOG, [factors[i]]) for i in used], gamma[used])]
        if f["kind"] == "quadratic":
            pairs = [[1 + i, row] for i, row in self.affine(f["Q"], None).items()]
            linear, constant, weight = f.get("q", 0), f.get("r", 0), 0.5
        elif f["kind"] == "sum_of_products":
            left, right = self.affine(f["C"], f["e"]), self.affine(f["D"], f["g"])
            pairs = [[left[i], right[i]] for i in left | right]
            linear, constant, weight = f.get("linear", 0), f.get("constant", 0), 1.0
        else:
            pairs, linear, constant, weight = [], f["c"], f.get("constant", 0), 1.0
        [affine] = self.affine(vector(linear, self.n), constant).values()
        products = [self.add(Kind.PRODUCT, pair) for pair in pairs]
        return [self.add(Kind.SUM, [affine, *products], [1.0] + [weight] * len(pairs))]

    def formula(self, name: str, f: dict[str, Any]) -> list[int]:
        """A maximum is (u + v + |u − v|)/2. A node that nothing uses would still limit the domain."""
        require(f["n"] == self.n, f"{name} has the wrong number of variables")
        nodes, used = list[int](), set[int]()

        def row(given: dict[str, Any]) -> int:
            own = indices(given["columns"], 1 + self.n + len(nodes)).tolist()
            require(len(set(own)) == len(own), f"a row of {name} repeats a column")
            used.update(j for j in own if j > self.n)
            operands = [nodes[j - 1 - self.n] if j > self.n else j for j in own]
            return self.add(Kind.SUM, operands, vector(given["weights"], len(operands)))

        for node in f["nodes"]:
            operation, second = node["operation"], node.get("v", {"columns": [], "weights": []})
            u, v = row(node["u"]), row(second)
            require(operation not in ("exp", "log") or not second["columns"], "a node has a spare operand")
            if operation == "max":
                size = self.add(Kind.ABS, [self.add(Kind.SUM, [u, v], [1, -1])])
                nodes.append(self.add(Kind.SUM, [u, v, size], [0.5] * 3))
            elif operation == "power":
                require(second["columns"] == [0], f"an exponent in {name} is no number")
                p = float(second["weights"][0])
                nodes.append(u if p == 1 else self.add(Kind.POWER, [u], exponent=p))
            elif operation == "xlogy" and node["u"] == second:
                nodes.append(self.add(Kind.ENTROPY, [u]))
            elif operation == "xlogy":
                require(max(second["columns"]) <= self.n, f"the y of an xlogy in {name} is not affine")
                self.factors.append(Limit(f"the y of an xlogy in {name}", v, SMALL, np.inf))
                nodes.append(self.add(Kind.PRODUCT, [u, self.add(Kind.LOG, [v])]))
            else:
                require(operation in ("product", "quotient", "exp", "log"), "an operation is unknown")
                kind = Kind[operation.upper()]
                nodes.append(self.add(kind, [u] if kind >= Kind.POWER else [u, v]))
        outputs = list(map(row, f["outputs"]))
        require(len(used) == len(nodes), f"{name} has a node that nothing uses")
        return outputs


def shape_of(matrix: Any) -> tuple[int, int]:
    rows, columns = matrix["shape"] if isinstance(matrix, dict) else np.array(matrix, float, ndmin=2).shape
    return int(rows), int(columns)


def vector(given: Any, length: int) -> Array:
    numbers = np.broadcast_to(np.array(given, float), (length,))
    require(not np.isnan(numbers).any(), "a number is missing")
    return numbers


def indices(given: Any, end: int) -> Array:
    numbers = np.array(given, float)
    require(((numbers >= 0) & (numbers < end) & (numbers % 1 == 0)).all(), "an index is out of range")
    return numbers.astype(int)


# ---- Which columns are equal: exact arithmetic ----
Polynomial = dict[tuple[int, ...], Decimal]  # the coefficient of each product of up to two symbols


class Algebra:
    """Writes columns as polynomials in *symbols*: the variables, and whatever is not multiplied out.

    Columns with the same polynomial are equal wherever both are defined.
    """

    def __init__(self, n: int) -> None:
        self.n, self.symbols, self.work = n, dict[Any, int](), 0

    def keys(self, columns: list[Column], factors: Container[int]) -> tuple[list[frozenset], dict[Any, int]]:
        """Their polynomials, and the conditions for all to be defined, each with a column that needs it.

        The logarithms of the `factors` are defined under 0 too.
        """
        forms: list[Polynomial] = [{(j,) if j else (): Decimal(1)} for j in range(1 + self.n)]
        conditions: dict[Any, int] = {}
        for j, column in enumerate(columns[1 + self.n :], 1 + self.n):
            operands, p = [forms[i] for i in column.operands.tolist()], column.exponent
            self.work += 1 + sum(map(len, operands))
            require(self.work < MOST_NUMBERS, "the columns have too many terms")
            require(abs(p) <= 1e4 and (p == 1 or abs(p - 1) > 1e-6) and p, "an exponent is too extreme")
            forms.append(self.polynomial(column, operands))
            self.work += sum(len(str(coefficient)) // DIGITS for coefficient in forms[-1].values())
            if column.kind is Kind.QUOTIENT or p < 0 or column.kind is Kind.LOG:
                conditions["logarithm" if column.kind is Kind.LOG else "not 0", key_of(operands[-1])] = j
            is_strict = column.kind is Kind.LOG and int(column.operands[0]) not in factors
            if is_strict or column.kind is Kind.ENTROPY or p % 1:
                conditions["at least 0", key_of(operands[0])] = j
        return list(map(key_of, forms)), conditions

    def polynomial(self, column: Column, operands: list[Polynomial]) -> Polynomial:
        """Of that column."""
        kind, p = column.kind, column.exponent
        if kind is Kind.SUM:
            total: Polynomial = {}
            for operand, weight in zip(operands, map(Decimal, column.weights.tolist()), strict=True):
                for monomial, coefficient in operand.items():
                    total[monomial] = total.get(monomial, 0) + weight * coefficient
            return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}
        u, v = operands[0], operands[-1]
        if kind is Kind.PRODUCT or p == 2:
            return self.product(u, v)
        if kind is Kind.QUOTIENT:
            return self.product(u, self.symbol(Kind.POWER, key_of(v), -1.0))
        if kind is Kind.ENTROPY:
            return self.product(u, self.symbol(Kind.LOG, key_of(u), 1.0))
        return self.symbol(kind, key_of(u), p)

    def product(self, u: Polynomial, v: Polynomial) -> Polynomial:
        is_long = min(len(u), len(v)) > 1 and len(u) * len(v) > MOST_EXPANDED
        if is_long or max(map(len, u), default=0) + max(map(len, v), default=0) > 2:
            return self.symbol(Kind.PRODUCT, frozenset([key_of(u), key_of(v)]))
        self.work += len(u) * len(v)
        total: Polynomial = {}
        for one, a in u.items():
            for other, b in v.items():
                monomial = tuple(sorted(one + other))
                total[monomial] = total.get(monomial, 0) + a * b
        return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}

    def symbol(self, *key: Any) -> Polynomial:
        return {(self.symbols.setdefault(key, 1 + self.n + len(self.symbols)),): Decimal(1)}


def key_of(polynomial: Polynomial) -> frozenset:
    """With text, since a file could make the hashes of numbers collide."""
    return frozenset((monomial, str(value.normalize())) for monomial, value in polynomial.items())


# ---- Intervals. An array of them has the lower ends at [0], and the upper ends at [1] ----
def times(a: Array, b: Array) -> Array:
    """With 0·∞ = 0."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def below(values: Array, error: Array) -> Array:
    """Lowered by a relative error, and by what keeps it from `SMALL` and `LARGE`. NaN becomes −∞."""
    values = np.minimum(values * (1 - error * np.sign(values)), LARGE)
    values = np.where(np.abs(values) < SMALL, -SMALL * (values < 0), values)
    return np.where(values >= -LARGE, values, -np.inf)


def outward(ends: Array, error: Array = 0.0) -> Array:
    return np.array([below(ends[0], error), -below(-ends[1], error)]) + 0.0


def sum_below(terms: Array) -> Array:
    """Along the last axis, for terms that may each be a few roundings too high."""
    return terms.sum(axis=-1) - EPS * (terms.shape[-1] + 4) * np.abs(terms).sum(axis=-1)


def least_product(u: Array, v: Array) -> Array:
    """But for one rounding. The ends of u may have more axes than those of v."""
    return np.minimum(*times(u, v[0])).clip(max=np.minimum(*times(u, v[1])))


def product_range(u: Array, v: Array) -> Array:
    return outward([least_product(u, v), -least_product(-u, v)], 2 * EPS)


def quotient_range(z: Array, v: Array, is_nonzero: Array) -> Array:
    """Of u with u·v = z. Unless v `is_nonzero`, it may be 0 where z is."""
    sign = np.where(v[0] >= 0, 1.0, -1.0)
    is_known = ((v[0] >= 0) | (v[1] <= 0)) & (is_nonzero | (v != 0).all(axis=0) | (z[0] > 0) | (z[1] < 0))
    return np.where(is_known, product_range(z, sign / np.abs(v)), [[-np.inf], [np.inf]])


def branches(kind: Kind, p: Array, t: Array) -> Iterator[tuple[float, Array, Array, Array]]:
    """The parts of an edge on which φ is convex or concave: t = side·s and φ(t) = sign·φ(s), for such s.

    Each comes as the side, the sign, the ends of s, and whether it has any point.
    """
    is_even = (p % 2 == 0) | (kind is Kind.ABS)
    for side in (1.0, -1.0) if kind in (Kind.POWER, Kind.ABS) and (t[0] < 0).any() else (1.0,):
        lower, upper = t if side > 0 else -t[::-1]
        lower = lower if kind is Kind.EXP else np.maximum(lower, 0.0) + 0.0
        exists = (lower <= upper) & ((upper > 0) | (p > 0)) & ((side > 0) | (p % 1 == 0))
        yield side, np.where(is_even, 1.0, side), np.array([lower, upper + 0.0]), exists


CURVES: dict[Kind, Any] = {  # φ(s) for s in a branch, and the s at which φ has a given slope
    Kind.POWER: (lambda s, p: s**p, lambda slope, p: (slope / p) ** (1 / (p - 1))),
    Kind.EXP: (lambda s, _: np.exp(s), lambda slope, _: np.log(slope)),
    Kind.LOG: (lambda s, _: np.log(s), lambda slope, _: 1 / slope),
    Kind.ENTROPY: (lambda s, _: times(s, np.log(s)), lambda slope, _: np.exp(slope - 1)),
    Kind.ABS: (lambda s, _: s, lambda slope, _: 1 / slope),
}


def least(kind: Kind, p: Array, a: Array, b: Array, t: Array, is_integer: Array = False) -> Array:
    """A lower bound on a·φ(t) + b·t over each edge: it is least at an end, or where it is stationary.

    The error of that point has only a second-order effect, which is far under the rounding allowed for.
    """
    if kind is Kind.LOG and (t[0] < 0).any():  # only b·t changes under 0
        under = times(np.maximum(b, 0), np.minimum(t[0], 0))
        return sum_below(np.stack([least(kind, p, a, b, np.maximum(t, 0), is_integer), under], axis=-1))
    found, (value_of, where_slope_is) = np.array(1 / UNDERFLOW), CURVES[kind]
    for side, sign, (lower, upper), exists in branches(kind, p, t):
        curved, straight = (0 * a, a + side * b) if kind is Kind.ABS else (sign * a, side * b)
        inner = np.fmin(np.fmax(where_slope_is(-straight / curved, p), lower), upper)
        near = (np.where(is_integer, whole(inner), inner) for whole in (np.floor, np.ceil))
        points = np.array(np.broadcast_arrays(lower, upper, *near))
        parts = np.array([times(curved, value_of(points, p)), times(straight, points)])
        values = parts.sum(axis=0) - ELEMENTARY * np.abs(np.where(np.isinf(parts), 0, parts)).sum(axis=0)
        outgrows = (p > 1) | (kind in (Kind.EXP, Kind.ENTROPY))  # which decides ∞ − ∞
        values = np.where(np.isnan(values), np.where(outgrows, parts[0], parts[1]), values).min(axis=0)
        values -= UNDERFLOW * (((curved < 0) | (straight * curved != 0)) & ((lower != 0) | (upper != 0)))
        is_lost = (straight * curved != 0) & (np.abs(inner) > LARGE)
        found = np.minimum(found, np.where(exists, np.where(is_lost, -np.inf, values), np.inf))
    return found


def image(kind: Kind, p: Array, u: Array, v: Array) -> Array:
    """The range of an operation other than a sum."""
    if kind is Kind.PRODUCT:
        return product_range(u, v)
    if kind is Kind.QUOTIENT:
        return np.where(v.any(axis=0), quotient_range(u, v, True), [[1.0], [-1.0]])
    lowest, highest = least(kind, p, np.array([[1.0], [-1.0]]), np.zeros((2, 1)), u)
    return outward([lowest, -highest])


def preimage(kind: Kind, p: Array, z: Array, t: Array) -> Array:
    """The part of each edge on which φ(t) is within z."""
    if kind is Kind.EXP:
        return outward(np.log(np.maximum(z, 0)), ELEMENTARY)
    if kind is Kind.LOG:
        return outward([np.where(z[0] > -np.inf, np.exp(z[0]), z[0]), np.exp(z[1]) + UNDERFLOW], ELEMENTARY)
    if kind is Kind.ENTROPY:  # t − 1 ≤ t·ln t
        return outward([np.zeros(len(p)), np.maximum(z[1], 0) + 1], EPS)
    hull = np.array([[np.inf], [-np.inf]])
    for side, sign, s, exists in branches(kind, p, t):
        own = np.where(sign > 0, z, -z[::-1])
        roots = np.sort((np.maximum(own, 0.0) + 0.0) ** (1 / p), axis=0)
        roots[1] += UNDERFLOW * ((own[1] > 0) | (p < 0))
        lost = np.nan_to_num(np.abs(np.log(roots)), posinf=0)  # the rounding of 1/p shows so many times
        roots = outward(roots, ELEMENTARY + EPS * lost.max(axis=0))
        s = np.array([np.maximum(s[0], roots[0]), np.minimum(s[1], roots[1])])
        exists &= (own[1] >= 0) & (s[0] <= s[1])
        s = np.where(exists, s if side > 0 else -s[::-1], [[np.inf], [-np.inf]])
        hull = np.array([np.minimum(hull[0], s[0]), np.maximum(hull[1], s[1])])
    return outward(hull)


def least_eigenvalue(H: Array, errors: Array) -> Array:
    """A lower bound on sᵀH′s / sᵀs, for any H′ within `errors` of H. Leading axes hold several matrices.

    H − λI is RRᵀ, which is never negative, plus a residual that is measured.
    """
    k, flip = H.shape[-1], lambda matrix: matrix.swapaxes(-1, -2)
    values, vectors = np.linalg.eigh(np.nan_to_num(H + flip(H), posinf=0, neginf=0) / 2)
    shift, root = values[..., :1, None] * np.eye(k), vectors * np.sqrt(values - values[..., :1])[..., None, :]
    residual = np.abs((H + flip(H)) / 2 - shift - root @ flip(root)) + errors + UNDERFLOW
    residual += EPS * (k + 4) * (np.abs(H) + np.abs(shift) + np.abs(root) @ flip(np.abs(root)))
    return below(values[..., 0] - (residual + flip(residual)).sum(axis=-1).max(axis=-1), EPS)


def power_of_two(sizes: Array) -> Array:
    return np.ldexp(1.0, np.frexp(sizes)[1])  # just over each; scaling by it is exact


# ---- The file ----
class Record:
    """A letter, and its whole and real numbers, which are taken in turn."""

    def __init__(self, letter: bytes, wholes: Array, reals: Array) -> None:
        self.letter, self.lists = letter, [wholes.astype(np.int64), reals]

    def take(self, which: int, shape: tuple[int, ...]) -> Array:
        count, left = math.prod(shape), self.lists[which]
        require(count <= len(left), "it has too few numbers")
        self.lists[which] = left[count:]
        return left[:count].reshape(shape)

    def counts(self, count: int) -> list[int]:
        return self.take(0, (count,)).tolist()

    def reals(self, *shape: int) -> Array:
        sizes = np.abs(numbers := self.take(1, shape))
        require(((sizes == 0) | (sizes >= SMALL) & (sizes <= LARGE)).all(), "a number is out of range")
        return numbers


def records_of(file: BufferedReader) -> Iterator[Record]:
    """The length and the checksum are tested first, so damage is found at once. No proof rests on them."""
    require(file.read(len(MAGIC)) == MAGIC, "it is no certificate")
    require(len(head := file.read(44)) == 44, "it is cut off")
    version, length, checksum = struct.unpack("<IQ32s", head)
    require(version == VERSION, f"it has format version {version}, but this checker reads {VERSION}")
    require(os.fstat(file.fileno()).st_size == (start := file.tell()) + length, "it is cut off, or has grown")
    require(hashlib.file_digest(file, "sha256").digest() == checksum, "its checksum shows it to be altered")
    file.seek(start)
    while head := file.read(9):
        require(len(head) == 9, "its last record is cut off")
        letter, wholes, reals = struct.unpack("<cII", head)
        require(wholes + reals <= MOST_NUMBERS, "a record is too large")
        require(len(data := file.read(size := 4 * wholes + 8 * reals)) == size, "a record is cut off")
        yield Record(letter, np.frombuffer(data, "<u4", wholes), np.frombuffer(data[4 * wholes :], "<f8"))


def columns_of(record: Record, n: int) -> list[Column]:
    """Those that the certificate defines, after the constant and the variables."""
    variables, count = record.counts(2)
    require(variables == n, f"it has {variables} variables, but the problem has {n}")
    require(count < MOST_COLUMNS, "it has too many columns")
    columns = [Column(Kind.VARIABLE, np.zeros(0, int)) for _ in range(1 + n)]
    for kind, length in zip(map(Kind, record.counts(count)), record.counts(count), strict=True):
        operands = record.take(0, (length,))
        arity = length if kind is Kind.SUM else 1 if kind >= Kind.POWER else 2
        require(kind and length == arity and (operands < len(columns)).all(), "a column has bad operands")
        weights = record.reals(length) if kind is Kind.SUM else None
        exponent = float(record.reals()) if kind is Kind.POWER else 1.0
        require(exponent != 1 or kind is not Kind.POWER, "a power has the exponent 1")
        columns.append(Column(kind, operands, weights, exponent))
    return columns


# ---- The steps ----
class Empty(Exception):
    """The box has no point."""


class Table:
    """The certificate's columns as arrays, and the rules that narrow a box in place, or raise `Empty`."""

    def __init__(self, columns: list[Column], is_integer: Array) -> None:
        """A sum s is kept as the row Σ weight·operand − s = 0."""
        self.n, self.size = len(is_integer), len(columns)
        self.kinds = np.array([column.kind for column in columns])
        self.exponents = np.array([column.exponent for column in columns])
        pairs = [each.operands[[0, -1]] if each.kind > Kind.SUM else (0, 0) for each in columns]
        self.u, self.v = np.array(pairs).T
        sums = [(j, column) for j, column in enumerate(columns) if column.kind is Kind.SUM]
        self.lengths = np.array([(len(each.operands) + 1) * (each.kind is Kind.SUM) for each in columns])
        self.operands = np.concatenate([np.zeros(0, int), *(np.append(each.operands, j) for j, each in sums)])
        self.weights = np.concatenate([np.zeros(0), *(np.append(each.weights, -1.0) for _, each in sums)])
        cells = np.repeat(np.arange(self.size), self.lengths) * self.size + self.operands
        places, at = np.unique(cells, return_inverse=True)  # propagation needs each operand only once
        total, sizes = np.bincount(at, self.weights), np.bincount(at, np.abs(self.weights))
        errors = EPS * (np.bincount(at) - 1) * sizes
        rows, operands = np.divmod(np.append(places, places + self.size**2), self.size)  # as ≤ and as ≥
        weights = outward(np.append(total, -total) + np.outer([-1, 1], np.tile(errors, 2)))
        self.sums = rows, operands, weights, np.zeros(2 * self.size)
        self.is_integer = np.pad(np.append(True, is_integer), (0, self.size - 1 - self.n))
        for j, column in enumerate(columns):
            if column.kind in (Kind.SUM, Kind.PRODUCT) or column.exponent == 2:
                is_whole = column.weights is None or not (column.weights % 1).any()
                self.is_integer[j] = is_whole and self.is_integer[column.operands].all()

    def columns(self, record: Record, shape: tuple[int, ...], first: int = 0, last: int = Kind.ABS) -> Array:
        """The record's next ones, whose kinds must be from the `first` to the `last`."""
        columns = record.take(0, shape)
        require((columns < self.size).all(), "it names a column that does not exist")
        kinds = self.kinds[columns]
        require(((kinds >= first) & (kinds <= last)).all(), "it names a column of the wrong kind")
        return columns

    def entries(self, sums: Array) -> tuple[Array, Array]:
        """Of those rows: which of them each belongs to, and its place in `operands` and `weights`."""
        lengths = self.lengths[sums]
        require(lengths.sum() <= MOST_NUMBERS, "it is too large")
        owners = np.repeat(np.arange(len(sums)), lengths)
        return owners, np.arange(len(owners)) + (np.cumsum(self.lengths)[sums] - np.cumsum(lengths))[owners]

    def by_kind(self, columns: Array) -> Iterator[tuple[Kind, Array]]:
        kinds = self.kinds[columns]
        return ((Kind(kind), kinds == kind) for kind in np.flatnonzero(np.bincount(kinds)).tolist())

    def narrow(self, box: Array, columns: Array, ends: Array) -> None:
        """The ends of an integer are rounded inward."""
        np.maximum.at(box[0], columns, np.where(self.is_integer[columns], np.ceil(ends[0]), ends[0]))
        np.minimum.at(box[1], columns, np.where(self.is_integer[columns], np.floor(ends[1]), ends[1]))
        if (box[0] > box[1]).any():
            raise Empty

    def by_rows(self, box: Array, rows: Array, columns: Array, weights: Array, rests: Array) -> None:
        """For rows rest + Σ weight·column ≤ 0, whose weights are intervals. The other terms limit each."""
        terms = least_product(weights, box[:, columns])
        is_open = terms == -np.inf
        terms = np.where(is_open, 0.0, terms)
        total, size, opens = (np.bincount(rows, each, len(rests)) for each in (terms, np.abs(terms), is_open))
        floors = rests + total - EPS * (np.bincount(rows, None, len(rests)) + 4) * (np.abs(rests) + size)
        if ((floors > 0) & (opens == 0)).any():
            raise Empty
        quotients = np.where(opens[rows] == is_open, terms - floors[rows], np.inf) / weights
        lower = np.where(weights[1] < 0, quotients.min(axis=0), -np.inf)
        upper = np.where(weights[0] > 0, quotients.max(axis=0), np.inf)
        self.narrow(box, columns, outward([lower, upper], 2 * EPS))

    def by_operations(self, box: Array) -> None:
        """The range of each, and what that leaves to its operands."""
        for kind, is_own in self.by_kind(np.arange(self.size)):
            if kind > Kind.SUM:
                z, u, v, p = np.flatnonzero(is_own), self.u[is_own], self.v[is_own], self.exponents[is_own]
                self.narrow(box, z, image(kind, p, box[:, u], box[:, v]))
                if kind is Kind.PRODUCT:
                    ends = quotient_range(np.tile(box[:, z], 2), box[:, np.append(v, u)], False)
                    self.narrow(box, np.append(u, v), ends)
                elif kind is Kind.QUOTIENT:
                    self.narrow(box, u, product_range(box[:, z], box[:, v]))
                    self.narrow(box, v, quotient_range(box[:, u], box[:, z], False))
                    is_pole = (box[:, v] == 0) & self.is_integer[v]
                    self.narrow(box, v, np.where(is_pole, [[1.0], [-1.0]], box[:, v]))
                else:
                    self.narrow(box, u, preimage(kind, p, box[:, z], box[:, u]))


class Combination:
    """The Lagrangian bound, for several *sets* of multipliers. For each, at every point of the box,

        Σ constants + Σ coefficient·column + Σ terms ≤ 0,

    where a *term* is a·φ(t) + b·t for a column z = φ(t). It starts as a sum of rows, which is 0.
    """

    kappa: Array = None  # with the lifted bound, κ and t̄

    def __init__(self, table: Table, box: Array, record: Record, is_linear: bool) -> None:
        """Add the rows, the products and the terms."""
        self.table, self.box = table, box
        self.sets, rows, products, terms = record.counts(4)
        require(0 < self.sets <= max(len(record.lists[1]), 1), "it has no set, or empty ones")
        require(not (is_linear and products + terms), "it comes too early")
        self.parts: list[list[Array]] = []
        self.constants, self.room = [np.zeros((self.sets, 0))], MOST_NUMBERS // self.sets - table.size
        require(self.room > 0, "it is too large")
        owners, places = table.entries(table.columns(record, (rows,), Kind.SUM, Kind.SUM))
        require(len(places) <= self.room, "it is too large")
        self.add(table.operands[places], record.reals(self.sets, rows)[:, owners], table.weights[places])

        # a·(u − α)(v − β) is linear in the product uv, and least at a corner. For z = u/v the product is zv.
        z = table.columns(record, (products,), Kind.PRODUCT, Kind.QUOTIENT)
        uv, u = np.where(table.kinds[z] == Kind.PRODUCT, [z, table.u[z]], [table.u[z], z])
        v, (a, alpha, beta) = table.v[z], record.reals(3, self.sets, products)
        corners = least_product(times(a, box[:, None, u] - alpha), box[:, None, v] - beta)
        self.constants += [corners, -a * alpha * beta]
        for columns, weights in (uv, -1.0), (u, beta), (v, alpha):
            self.add(columns, a, weights)

        self.z = table.columns(record, (terms,), Kind.POWER)
        self.t, (self.a, self.b) = table.u[self.z], record.reals(2, self.sets, terms)
        self.add(self.z, self.a, -1.0)
        self.add(self.t, self.b, -1.0)

    def add(self, columns: Array, multipliers: Array, weights: Array) -> None:
        """Coefficients, as products of two numbers."""
        self.room -= len(columns)
        require(self.room >= 0, "it is too large")
        places = np.arange(self.sets)[:, None] * self.table.size + columns
        self.parts.append([each.ravel() for each in np.broadcast_arrays(places, multipliers, weights)])

    def coefficients(self) -> Array:
        """As intervals (2, sets, columns). One that may be 0 is worked out exactly if its column is open."""
        places, multipliers, weights = map(np.concatenate, zip(*self.parts, strict=True))
        products, count = multipliers * weights, self.sets * self.table.size
        sums, sizes = (np.bincount(places, each, count) for each in (products, np.abs(products)))
        errors = EPS * (np.bincount(places, products != 0, count) + 2) * sizes
        is_open = np.tile(np.isinf(self.box).any(axis=0), self.sets) & (np.abs(sums) <= errors) & (errors > 0)
        exact = dict.fromkeys(np.flatnonzero(is_open).tolist(), Decimal(0))
        for i in np.flatnonzero(is_open[places]):
            exact[places[i]] += Decimal(multipliers[i]) * Decimal(weights[i])
        for place, value in exact.items():
            sums[place], errors[place] = float(value), 2 * EPS * abs(float(value))
        return outward([sums - errors, sums + errors]).reshape(2, self.sets, -1)

    def minima(self, edges: Array) -> Array:
        """(sets, terms): the least value of each term on these edges of t."""
        found, table = np.empty(self.a.shape), self.table
        for kind, own in table.by_kind(self.z):
            p, a, b, t = table.exponents[self.z[own]], self.a[:, own], self.b[:, own], edges[:, own]
            if self.kappa is None:
                found[:, own] = least(kind, p, a, b, t, table.is_integer[self.t[own]])
            else:
                found[:, own] = least_lifted(kind, a, b, self.kappa[0][:, own], self.kappa[1][:, own], t)
        return found

    def conclude(self, record: Record) -> None:
        """Cut off the slabs that the record names, round by round. Then what is linear narrows the box."""
        table, box, weights, [rounds] = self.table, self.box, self.coefficients(), record.counts(1)
        require(rounds <= MOST_PASSES, "it has too many rounds")
        linear = sum_below(np.hstack([*self.constants, least_product(weights, box)]))
        for new in record.reals(rounds, 2, len(self.z)):
            old = box[:, self.t]
            minima = self.minima(old)
            total = sum_below(np.column_stack([linear, minima]))[:, None]
            if (total > 0).any():
                raise Empty
            for is_cut, slab in (new[0] > old[0], [old[0], new[0]]), (new[1] < old[1], [new[1], old[1]]):
                slab = np.clip(slab, old[0], old[1])
                values = sum_below(np.stack(np.broadcast_arrays(total, -minima, self.minima(slab)), axis=-1))
                require((values > 0).any(axis=0)[is_cut].all(), "its multipliers do not close a slab")
            table.narrow(box, self.t, new)
        rows, columns = np.nonzero(weights.any(axis=0))
        rests = sum_below(np.hstack([*self.constants, self.minima(box[:, self.t])]))
        table.by_rows(box, rows, columns, weights[:, rows, columns], rests)

    def close_open_ends(self) -> None:
        """Bound the open ends toward which some set's value falls, all at once.

        Let M be the farthest that a column lies toward one of them, from 0 or from its finite end. Whichever
        it is, some set gains more by that step than it can lose by steps of M in all the other columns.
        """
        box, weights, is_open = self.box, self.coefficients(), np.isinf(self.box)
        anchors = np.where(is_open, np.clip(0, box[0], box[1]), box)
        linear = least_product(weights, anchors)
        room = -sum_below(np.hstack([*self.constants, linear, self.minima(box[:, self.t])]))[:, None]
        gains = np.where(is_open[:, None], [-weights[1], weights[0]], 0.0)
        losses = np.maximum(-gains, 0).max(axis=0)
        others = losses.sum(axis=1, keepdims=True) * (1 + EPS * (self.table.size + 4)) - losses
        net = below(gains - others, 2 * EPS)
        is_minded = (gains < 0).any(axis=1)
        farthest = np.where(net > 0, np.maximum(room, 0) / net, np.inf).min(axis=1)[is_minded].max(initial=0)
        ends = outward(anchors + np.array([[-farthest], [farthest]]), 4 * EPS)
        self.table.narrow(box, np.arange(self.table.size), np.where(is_minded, ends, box))

    def unfolded(self, columns: Array) -> tuple[Array, Array]:
        """The constant and the variables in these columns, and the columns as a matrix over those."""
        table, is_sum = self.table, self.table.kinds[columns] == Kind.SUM
        owners, places = table.entries(columns)
        is_operand = table.operands[places] != columns[owners]
        rows = np.append(owners[is_operand], np.flatnonzero(~is_sum))
        operands = np.append(table.operands[places][is_operand], columns[~is_sum])
        require((operands <= table.n).all(), "it needs a column to be affine in x")
        variables, at = np.unique(np.append(0, operands), return_inverse=True)
        require(len(variables) * len(columns) <= MOST_IN_A_MATRIX**2, "it is too large")
        matrix = np.zeros((len(columns), len(variables)))
        np.add.at(matrix, (rows, at[1:]), 1.0)
        require(matrix.max(initial=0) <= 1, "it needs a sum without repeated operands")
        matrix[rows, at[1:]] = np.append(table.weights[places][is_operand], np.ones((~is_sum).sum()))
        return variables, matrix

    def add_quadratic(self, record: Record) -> None:
        """Multiply out some products and *triples*, and add a plane under the quadratic that results.

        A triple is c₀·ab + c₁·bc + c₂·ca, for three columns less their centres. It is least at a corner.
        """
        table, box, (products, triples, centred) = self.table, self.box, record.counts(3)
        z = table.columns(record, (products,), Kind.PRODUCT, Kind.POWER)
        is_product = (table.kinds[z] == Kind.PRODUCT) | (table.exponents[z] == 2)
        require(self.sets == 1 and is_product.all(), "it needs one set, and only products or squares")
        y, corners = record.reals(products), table.columns(record, (3, triples))
        c, centres = record.reals(2, 3, triples)
        self.add(z, y, -1.0)
        ends = (box[:, corners] - centres)[list(np.ndindex(2, 2, 2)), [0, 1, 2]]  # (8, 3, triples)
        terms = np.minimum(times(times(c, ends), np.roll(ends, -1, axis=1)), 1 / UNDERFLOW)
        self.constants.append(sum_below(terms.swapaxes(1, 2)).min(axis=0)[None])

        # Σ weight·left·right, over the columns, and then over v = (1, x).
        a, b, ones = corners.ravel(), np.roll(corners, -1, axis=0).ravel(), np.zeros(corners.size, int)
        alpha, beta = centres.ravel(), np.roll(centres, -1, axis=0).ravel()
        pairs = np.hstack([[table.u[z], table.v[z]], [a, b], [a, ones], [b, ones], [ones, ones]])
        weights = np.concatenate([y, *(c.ravel() * each for each in (-1, beta, alpha, -alpha * beta))])
        columns, at = np.unique(pairs.ravel(), return_inverse=True)
        variables, L = self.unfolded(columns)
        require(max(L.shape) <= MOST_IN_A_MATRIX and len(variables) > 1, "it has too many columns, or no x")
        k, cells = len(L), at[: len(weights)] * len(L) + at[len(weights) :]
        W, sizes = (np.bincount(cells, each, k * k).reshape(k, k) for each in (weights, np.abs(weights)))
        M, sizes = L.T @ (W + W.T) @ L / 2, np.abs(L).T @ (sizes + sizes.T) @ np.abs(L) / 2
        errors = sizes * EPS * (np.bincount(cells).max() + len(L) + len(M) + 8)

        # vᵀMv = 2·v̄ᵀMv − v̄ᵀMv̄ + (v − v̄)ᵀM(v − v̄)
        centre = np.zeros(table.size)
        centre[table.columns(record, (centred,), last=Kind.VARIABLE)] = record.reals(centred)
        centre = np.append(1.0, centre[variables[1:]])
        reach, doubts = np.abs(box[:, variables]).max(axis=0), errors @ np.abs(centre)
        self.add(variables, M @ centre, 2.0)
        radii = np.abs(box[:, variables] - centre).max(axis=0)[1:]
        is_open = np.isinf(radii).any()
        scales = power_of_two(np.diag(sizes)[1:] ** -0.5 if is_open else radii) * (radii > 0)
        lowest = least_eigenvalue(*(each[1:, 1:] * np.outer(scales, scales) for each in (M, errors)))
        sag = times(np.minimum(lowest, 0.0), np.inf if is_open else len(radii))
        rest = [sag, -centre @ M @ centre, -UNDERFLOW, *(-2 * times(doubts, 2 * reach + np.abs(centre)))]
        self.constants.append(np.array([rest]))

    def add_ratios(self, record: Record) -> None:
        """Add A·ln v − B·ln u + α·a − β·v, for a = u − ρ·v. For each a ≥ 0 that is least at an end of v."""
        table, z = self.table, self.table.columns(record, (2, *record.counts(1)), Kind.LOG, Kind.LOG)
        (u, v), (A, B, rho, alpha, beta) = table.u[z], record.reals(5, z.shape[1])
        is_concave = (np.minimum(B, alpha) >= 0) & (rho >= 0) & (B * (rho > 0) <= A)
        require(self.sets == 1 and is_concave.all(), "it needs one set, and ratios that are concave in v")
        for columns, *factors in (z[1], A, -1), (z[0], B, 1), (u, alpha, -1), (v, alpha, rho), (v, beta, 1):
            self.add(columns, *factors)
        variables, L = self.unfolded(np.append(u, v))
        (U, V), box = np.split(L, 2), self.box[:, variables]
        rows = np.array([U - rho[:, None] * V, V])
        blur = 2 * EPS * (np.abs(rows) + np.abs(rho[:, None] * V)) * np.abs(box).max(axis=0)
        low, high = (sum_below(least_product(side * rows[None].repeat(2, 0), box) - blur) for side in (1, -1))
        ends, excess = np.array([low[1], -high[1]]), np.maximum([low[0], -high[0]], 0)
        require((ends > 0).all() and (low[0] + rho * low[1] > 0).all(), "it needs positive factors")
        edges = outward(excess[:, None] + rho * ends, 2 * EPS)
        in_u = least(Kind.LOG, np.ones(1), -B, alpha, edges)
        parts = [in_u, A * np.log(ends), -alpha * rho * ends, -beta * ends]
        values = np.sum(parts, axis=0) - 2 * ELEMENTARY * np.abs(parts).sum(axis=0)
        self.constants.append(np.append(values.min(axis=0), alpha * np.minimum(low[0], 0))[None])

    def add_lifted(self, record: Record) -> None:
        """Add Σ κ·(t − t̄)² − Σ λ·(x − x̄)², for t = Cx + d. That is at most 0 if Λ − CᵀKC is semidefinite.

        It suffices that RRᵀ − CΛ⁻¹Cᵀ and I − RᵀKR are, for some R. Chords replace the squares in x.
        """
        table, (variables, L), k = self.table, self.unfolded(self.t), len(self.t)
        is_known = (table.kinds[self.z] == Kind.LOG) | (table.exponents[self.z] == 2)
        require(k and is_known.all(), "it needs logarithms or squares")
        require(self.sets * k * (k + len(variables) + CELLS) <= MOST_NUMBERS // 4, "it is too large")
        kappa, x = record.reals(self.sets, k), variables[1:]
        lam, centre = record.reals(2, self.sets, table.n)[..., x - 1]
        require((lam > 0).all() and np.isfinite(self.box[:, [*x, *self.t]]).all(), "it needs a finite box")
        lower, upper = self.box[:, x]
        for weights in 2 * centre, -lower, -upper:
            self.add(x, lam, weights)
        self.constants += [lam * lower * upper, -lam * centre * centre]

        error, C = EPS * (len(x) + k + 8), L[:, 1:]
        scales = power_of_two(np.sqrt((1 / lam) @ (C * C).T))
        scaled = C / scales[..., None]
        G = (scaled / lam[:, None]) @ scaled.swapaxes(1, 2)  # no entry has terms of more than 1 in all
        values, vectors = np.linalg.eigh(G)
        R = vectors * np.sqrt(np.abs(values) + 16 * k * error)[:, None]
        K, flipped = (kappa * scales**2)[..., None], R.swapaxes(1, 2)
        holds = least_eigenvalue(R @ flipped - G, error * (np.abs(R) @ np.abs(flipped) + 2)) >= 0
        sizes = np.eye(k) + np.abs(flipped) @ np.abs(K * R)
        holds &= least_eigenvalue(np.eye(k) - flipped @ (K * R), error * sizes) >= 0

        t, blur = centre @ C.T + L[:, 0], error * (np.abs(centre) @ np.abs(C).T + np.abs(L[:, 0]))
        distances = np.abs(self.box[:, None, self.t] - t).max(axis=0)
        self.constants.append(-np.abs(kappa) * blur * (3 * distances + blur))
        self.constants.append(np.where(holds, -UNDERFLOW, -np.inf)[:, None])
        self.kappa = np.array([kappa, t])


def least_lifted(kind: Kind, a: Array, b: Array, kappa: Array, centre: Array, t: Array) -> Array:
    """A lower bound on g = a·φ(t) + b·t + κ·(t − centre)², for a logarithm or a square, on finite edges.

    On each cell g is over the parabola through its ends that has its greatest curvature.
    """
    shares = np.linspace(0, 1, CELLS + 1)[1:-1, None]
    inner = t[0] * (t[1] / t[0]) ** shares if kind is Kind.LOG else t[0] + shares * (t[1] - t[0])
    grid = np.sort(np.vstack([t, np.clip(inner, t[0], t[1])]), axis=0)[:, None]
    z = np.log(grid) if kind is Kind.LOG else grid * grid
    parts = np.array([a * z, b * grid, kappa * (grid - centre) ** 2])
    values = parts.sum(axis=0) - 2 * ELEMENTARY * np.abs(parts).sum(axis=0).max(axis=0)
    bends = -a / (2 * grid**2) if kind is Kind.LOG else a + 0 * grid
    bends = bends + kappa + ELEMENTARY * (np.abs(bends) + np.abs(kappa))
    depth = np.maximum(np.maximum(bends[:-1], bends[1:]), 0) * np.diff(grid, axis=0) ** 2
    rise = np.abs(np.diff(values, axis=0))
    sag = np.where(rise < depth, (depth - rise) ** 2 / (4 * depth), 0.0) + ELEMENTARY * depth
    return below((np.minimum(values[:-1], values[1:]) - sag).min(axis=0), EPS)


class Proof:
    """Follows the steps depth first. The last of the `boxes` is the current one, and None is an empty one."""

    def __init__(self, statement: Statement, columns: list[Column], bound: float) -> None:
        """Find the problem's functions among the columns."""
        algebra, self.statement = Algebra(statement.n), statement
        self.keys, given = algebra.keys(statement.columns, {each.column for each in statement.factors})
        keys, needed = algebra.keys(columns, range(len(columns)))
        for condition, j in needed.items():
            require(condition in given, f"column {j} may be undefined where the problem is defined")
        self.equals: dict[frozenset, list[int]] = {}
        for j, key in enumerate(keys):
            self.equals.setdefault(key, []).append(j)
        ends = (bound, np.inf) if statement.maximize else (-np.inf, bound)
        self.limits = [*statement.constraints, Limit("the objective", statement.objective, *ends)]
        for name, j, *_ in statement.rows + statement.factors + self.limits:
            require(self.keys[j] in self.equals, f"none is {name}, so the file is for another problem")
        self.signed = [j for j, key in enumerate(keys) if ("at least 0", key) in given]
        self.table, self.is_linear = Table(columns, statement.is_integer), True
        self.boxes: list[Array] = [np.tile([[-np.inf], [np.inf]], len(columns))]
        try:
            self.table.narrow(self.boxes[0], np.arange(1 + statement.n), outward(statement.bounds))
            self.impose(statement.rows)
        except Empty:
            self.boxes = [None]

    def impose(self, limits: list[Limit]) -> None:
        groups = [self.equals[self.keys[each.column]] for each in limits]
        require(sum(map(len, groups)) < MOST_NUMBERS, "too many columns are equal")
        listed = [(j, *each[2:]) for each, group in zip(limits, groups, strict=True) for j in group]
        columns, lower, upper, errors = np.array(listed).reshape(-1, 4).T
        self.table.narrow(self.boxes[-1], columns.astype(int), outward([lower, upper], errors))

    def follow(self, record: Record) -> None:
        """One step. In an empty box only the shape of the tree matters."""
        require(self.boxes, "the proof has ended before it")
        require(record.letter in b"epcoqlrsdz", "its letter is unknown")
        if record.letter == b"e":
            require(self.boxes.pop() is None, "its box is not shown to be empty")
        elif record.letter in b"dz":
            require(len(self.boxes) * self.table.size < MOST_NUMBERS, "the tree is too deep")
            require(self.boxes[-1] is None or not self.is_linear, "it comes too early")
            self.boxes[-1:] = [None, None] if self.boxes[-1] is None else self.pieces(record)[::-1]
        elif self.boxes[-1] is not None:
            try:
                self.narrow(record, self.boxes[-1])
                require(not any(map(len, record.lists)), "it has numbers to spare")
            except Empty:
                self.boxes[-1] = None

    def pieces(self, record: Record) -> list[Array]:
        """A column is at most a number, or more. Or one factor of a zero product is 0, or the other."""
        table, box, pieces = self.table, self.boxes[-1], []
        if record.letter == b"d":
            [j], position = table.columns(record, (1,)), float(record.reals())
            is_whole = table.is_integer[j] and abs(position) < 1 / EPS
            cases = [(j, -np.inf, position), (j, math.floor(position) + 1 if is_whole else position, np.inf)]
        else:
            [z] = table.columns(record, (1,), Kind.PRODUCT, Kind.PRODUCT)
            require(not box[:, z].any(), "its product is not shown to be 0")
            cases = [(table.u[z], 0.0, 0.0), (table.v[z], 0.0, 0.0)]
        for j, lower, upper in cases:
            try:
                table.narrow(piece := box.copy(), np.array([j]), np.array([[lower], [upper]], float))
                pieces.append(piece)
            except Empty:
                pieces.append(None)
        return pieces

    def narrow(self, record: Record, box: Array) -> None:
        """Until the step `s` only sums may be used, since the factors' signs must follow from the rows."""
        if record.letter == b"s":
            for name, column, lower, *_ in self.statement.factors:
                _, operands, weights, _ = self.statement.columns[column]
                size = np.abs(weights) @ np.minimum(np.abs(box[:, operands]).max(axis=0), 1)
                equals = self.equals[self.keys[column]]
                direct = sum_below(least_product(np.array([weights] * 2), box[:, operands]))
                lowest = box[0, equals] = max(box[0, equals].max(), below(direct, 0))
                require(lowest >= (lower or -NEGATIVE_FACTOR * size), f"{name} is not shown to keep its sign")
            self.is_linear = False
            if self.limits[-1].lower == np.inf or self.limits[-1].upper == -np.inf:
                raise Empty  # such a bound says no more than that
            box[0, self.signed] = np.maximum(box[0, self.signed], 0)
            self.impose(self.limits)
        elif record.letter == b"p":
            [passes] = record.counts(1)
            require(passes <= MOST_PASSES, "it asks for too many passes")
            for _ in range(passes):
                self.table.by_rows(box, *self.table.sums)
                if not self.is_linear:
                    self.table.by_operations(box)
        else:
            require(record.letter in b"co" or not self.is_linear, "it comes too early")
            combination = Combination(self.table, box, record, self.is_linear)
            if record.letter in b"qlr":
                adders = combination.add_quadratic, combination.add_lifted, combination.add_ratios
                adders[b"qlr".index(record.letter)](record)
            if record.letter == b"o":
                combination.close_open_ends()
            combination.conclude(record)


# ---- The point, and the whole ----
def ranges_at(statement: Statement, x: Array) -> Array:
    """(2, columns, 2): each column's ends at x, and those if each term may be off by `FEASIBILITY`."""
    ends = np.empty((2, len(statement.columns), 2))
    ends[:, : 1 + len(x)] = outward([np.append(1.0, x)] * 2)[..., None]
    for j, (kind, operands, weights, p) in enumerate(statement.columns):
        if kind is Kind.SUM:
            own = np.where(weights[:, None] > 0, ends[:, operands], ends[::-1, operands])
            terms = times(weights[:, None], own)
            ends[:, j] = terms.sum(axis=1)
            room = np.abs(np.where(np.isinf(terms), 0, terms)).sum(axis=1)[:, 1] * FEASIBILITY
            ends[:, j, 1] += [-room[0], room[1]]
            for side, inward in (0, np.inf), (1, -np.inf):
                pairs = zip(weights.tolist(), own[side, :, 0].tolist(), strict=True)
                exact = sum(Decimal(weight) * Decimal(end) for weight, end in pairs if weight and end)
                nearest = float(exact)
                ends[side, j, 0] = nearest if nearest == exact else np.nextafter(nearest, -inward)
        elif kind is not Kind.VARIABLE:
            u, v = ends[:, operands[0]], ends[:, operands[-1]]
            has_domain = kind in (Kind.LOG, Kind.ENTROPY) or p % 1
            ends[:, j] = image(kind, np.array([p]), np.maximum(u, 0.0) if has_domain else u, v)
        ends[:, j] = outward(ends[:, j])
    return ends


def assessed(statement: Statement, x: Array) -> tuple[float, float]:
    """The worst that the objective's column can be at x, and the most by which x misses a limit."""
    require(not (x[statement.is_integer] % 1).any(), "an integer is not whole there")
    require(((statement.bounds[0, 1:] <= x) & (x <= statement.bounds[1, 1:])).all(), "it breaks a bound")
    ends, factors, tolerance = ranges_at(statement, x), {each.column for each in statement.factors}, 0.0
    limits = statement.rows + statement.constraints + statement.factors
    for j, column in enumerate(statement.columns):
        if column.kind > Kind.SUM and column.operands[0] not in factors:
            lowest, highest = ends[:, column.operands[-1], 0]
            has_pole = column.kind is Kind.QUOTIENT and lowest <= 0 <= highest
            is_finite = -LARGE < ends[0, j, 0] <= ends[1, j, 0] < LARGE
            require(is_finite and not has_pole, "a formula is undefined there")
            if column.kind is Kind.ENTROPY or column.exponent % 1:
                limits.append(Limit("the domain of a formula", column.operands[0], 0.0, np.inf))
    for name, j, *nearest, error in limits:
        (lower, upper), (least_allowed, most_allowed) = outward(nearest, error), outward(nearest, -error)
        (least_value, widest_low), (most_value, widest_high) = ends[:, j]
        require(widest_low <= upper and widest_high >= lower, f"it breaks {name}")
        misses = [a - b for a, b in ((least_allowed, least_value), (most_value, most_allowed)) if a > b]
        tolerance = max([tolerance, *misses])
    return float(ends[int(not statement.maximize), statement.objective, 0]), float(tolerance * (1 + EPS))


def check(document: dict[str, Any], path: str | os.PathLike[str]) -> Established:
    """What the certificate proves of a parsed JSON problem. A `ValueError` names the first step to fail."""
    place = "the problem"
    with open(path, "rb") as file, np.errstate(all="ignore"), decimal.localcontext(EXACT):
        try:
            statement = Statement(document)
            place, records = "the file", records_of(file)
            claim, definitions = next(records, None), next(records, None)
            if claim is None or definitions is None or claim.letter + definitions.letter != b"bt":
                raise ValueError("it does not begin with its claim and its columns")
            bound, x = float(claim.take(1, ())), claim.lists[1].copy()
            require(bound == bound and len(x) in (0, statement.n) and np.isfinite(x).all(), "a bad claim")
            is_infeasible = bound == (-np.inf if statement.maximize else np.inf)
            require(not (is_infeasible and len(x)), "it has a point, yet claims that there is none")
            place = "the columns"
            proof = Proof(statement, columns_of(definitions, statement.n), bound)
            for number, record in enumerate(records, 1):
                place = f"step {number} ({record.letter.decode('latin-1')!r})"
                proof.follow(record)
            place = "the end"
            require(not proof.boxes, "the steps do not cover the region")
            place = "the point"
            value, tolerance = assessed(statement, x) if len(x) else (math.nan, math.nan)
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, MemoryError) as error:
            cause = error if isinstance(error, ValueError) else f"it cannot be worked out ({error!r:.80})"
            raise ValueError(f"{place}: {cause}") from None
        if not statement.is_product:
            return Established(value, bound, tolerance, x, is_infeasible)
        logs, ways = np.array([value, bound]), np.array([-1, 1] if statement.maximize else [1, -1])
        powers = np.exp(logs) * (1 + ELEMENTARY * ways)
        is_rounded = np.abs(logs) < LARGE / 2  # or else it stands for 0 or ∞
        powers = np.where(is_rounded, np.nextafter(powers, np.where(ways > 0, np.inf, 0)), powers)
        return Established(float(powers[0]), float(powers[1]), tolerance, x, is_infeasible, value, bound)


def described(found: Established) -> str:
    if found.is_infeasible:
        return "proved: no point is feasible"
    return f"value      {found.value!r}\nbound      {found.bound!r}\ntolerance  {found.tolerance!r}"


def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    require(len(dict(pairs)) == len(pairs), "the problem repeats a key")
    return dict(pairs)


def main(arguments: list[str]) -> int:
    try:
        require(len(arguments) == 2, "the usage is: python checker.py problem.json certificate")
        with open(arguments[0], "rb") as file:
            document = json.load(file, object_pairs_hook=unique, parse_constant=int)  # which refuses NaN
        print(described(check(document, arguments[1])))
    except (ValueError, OSError, RecursionError, MemoryError) as error:
        print(f"not established: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
