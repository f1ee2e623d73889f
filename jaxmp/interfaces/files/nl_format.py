"""The reader of AMPL's .nl files, after D. M. Gay's "Writing .nl Files"."""

import collections
import dataclasses
import itertools
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmp.interfaces.files import nl_binary, numerals, storage
from jaxmp.interfaces.files.nl_expressions import Expressions, Lines, counted, whole
from jaxmp.lowering.formulas.models import Stated, stated
from jaxmp.lowering.formulas.statement import Limit
from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import Space, Value
from jaxmp.modelling.graph import graph_of
from jaxmp.problem import Problem

COMMENT = re.compile(r"#[^\n]*")
ORDER = "jaxmp_order"  # the suffix with each variable's place in x, in a file whose own order is another

_HEADER = (3, 2, 2, 3, 2, 5, 2, 2, 5)  # the least count of numbers on each line after the first
_MOST_WORDS = 20  # on a line of the header
_LIMITS = {"0": (0, 1), "1": (None, 0), "2": (0, None), "3": (None, None), "4": (0, 0)}  # places of the ends
_MOST_PAIRS = 500_000  # of variables that ordered sets keep from being nonzero together


class Header(NamedTuple):
    options: list[str]  # which a solution file repeats
    variables: int
    constraints: int
    objectives: int
    integrality: np.ndarray
    binaries: slice
    entries: dict[str, int]  # of the J and the G segments in all


class Read(NamedTuple):
    """`order` has the place in x of each of the file's variables."""

    stated: Stated
    header: Header
    order: np.ndarray
    x0: np.ndarray | None


def text_of(path: Path) -> str:
    return storage.read_text(path, COMMENT, nl_binary.as_text)


def parse(text: str) -> Problem:
    return read(text).stated.problem


def read(text: str) -> Read:
    """Of several objectives, the first counts. Raises `ValueError` with the line."""
    lines = Lines(text)
    try:
        return _Reader(lines, _header(lines)).read()
    except ValueError as error:
        raise ValueError(f"line {max(lines.number, 1)}: {error}") from None


def _header(lines: Lines) -> Header:
    """The integers are the last of each group of nonlinear variables, and the very last variables."""
    if (first := lines.take())[:1] != "g":
        raise ValueError("an .nl file starts with g or b, and then has ten lines of counts")
    rows = []
    for least in _HEADER:
        words = lines.words(least, _MOST_WORDS, f"a line of the header with {least} numbers or more")
        rows.append([whole(word, "a count") for word in words])
    (n, m, objectives, *_), _, _, (in_constraints, in_objectives, in_both, *_), _, discrete, entries, *_ = (
        rows
    )
    if not 0 < n <= lines.left or m + objectives > lines.left:
        raise ValueError(
            f"the header's {n} variables and {m} constraints do not fit the file, which may be cut off"
        )
    integrality, ends = np.zeros(n, int), (0, in_both, in_constraints, max(in_constraints, in_objectives), n)
    for (start, end), count in zip(
        itertools.pairwise(ends), (*discrete[2:5], sum(discrete[:2])), strict=True
    ):
        if count > end - start:
            raise ValueError(
                "the header's counts of nonlinear and of discrete variables contradict one another"
            )
        integrality[end - count : end] = 1
    binaries = slice(n - sum(discrete[:2]), n - discrete[1])
    return Header(
        first[1:].split(), n, m, objectives, integrality, binaries, dict(zip("JG", entries, strict=False))
    )


class _Reader:
    """Takes the segments in any order."""

    def __init__(self, lines: Lines, header: Header) -> None:
        self._lines, self._header, self._space = lines, header, Space(header.variables)
        self._expressions = Expressions(lines, self._space)
        self._counts = dict.fromkeys("CJr", header.constraints) | dict.fromkeys("OG", header.objectives)
        self._values: dict[str, Value] = {}  # by the segment's name, such as C3
        self._limits: dict[str, list[tuple[float, float]]] = {}
        self._entries = collections.Counter[str]()
        self._suffixes: dict[str, dict[int, float]] = {}  # of the variables. "x" has their starting values
        self._maximize = False

    def read(self) -> Read:
        """Everything that the header announces must be there."""
        header, space = self._header, self._space
        while line := self._lines.take():
            self._segment(line[0], line[1:])
        wanted = [f"{key}{i}" for key in "CO" for i in range(self._counts[key])]
        missing = [name for name in wanted if name not in self._values]
        missing += [key for key in "br"[: 1 + bool(header.constraints)] if key not in self._limits]
        missing += [key for key in "JG" if self._entries[key] < header.entries[key]]
        if missing:
            raise ValueError(f"the file ends without its {missing[0]} segment; it seems to be cut off")

        def function(keys: str, i: int) -> Value:
            return self._expressions.total([self._values.get(f"{key}{i}", 0.0) for key in keys], [1.0, 1.0])

        limits = [Limit(function("CJ", i), *ends) for i, ends in enumerate(self._limits.get("r", ()))]
        limits += [Limit(e.product(*map(space.variable, pair)), 0.0, 0.0) for pair in self._exclusive_pairs()]
        bounds, order = np.array(self._limits["b"]), self._order()
        bounds[header.binaries] = np.stack([np.maximum(bounds[:, 0], 0), np.minimum(bounds[:, 1], 1)], 1)[
            header.binaries
        ]
        objective, back, x0 = function("OG", 0), np.argsort(order), None
        if ORDER in self._suffixes:
            space, (objective, *values) = reordered(
                space, [objective, *(limit.value for limit in limits)], order
            )
            limits = [limit._replace(value=value) for limit, value in zip(limits, values, strict=True)]
        if starts := self._suffixes.get("x"):
            x0 = np.array([starts.get(j, 0.0) for j in back.tolist()])
        arguments = {
            "bounds": bounds[back],
            "integrality": header.integrality[back],
            "maximize": self._maximize,
        }
        return Read(stated(space, objective, limits, **arguments), header, order, x0)

    def _segment(self, key: str, rest: str) -> None:
        """The line that starts it has been taken."""
        n, expressions = self._header.variables, self._expressions
        if key in "COJG":
            words = counted(rest, length := 1 + (key != "C"), length, f"{key} and its numbers")
            name = f"{key}{whole(words[0], f'the number of a {key} segment', self._counts[key])}"
            if name in self._values:
                raise ValueError(f"the segment {name} appears twice")
            if key == "O":
                self._maximize |= bool(whole(words[1], "the objective's sense", 2)) and name == "O0"
            self._values[name] = expressions.read() if key in "CO" else self._linear(key, words[1])
        elif key == "V":
            number, count, _ = counted(rest, 3, 3, "V and three numbers")
            if (j := whole(number, "a defined variable's number")) < n or j in expressions.defined:
                raise ValueError(f"the variable {j} is defined already")
            expressions.defined[j] = expressions.total(
                [self._linear(key, count), expressions.read()], [1.0, 1.0]
            )
        elif key in "rb" and not rest and key not in self._limits:
            self._limits[key] = [self._ends() for _ in range(self._counts.get(key, n))]
        elif key in "xdk":
            length = whole(rest.strip(), "a count")
            self._suffixes[key] = self._numbers(length, n if key == "x" else math.inf, is_indexed=key != "k")
        elif key == "S":
            kind, count, name = counted(rest, 3, 3, "S, two numbers and a name")
            is_of_variables = whole(kind, "a suffix's kind") % 4 == 0
            values = self._numbers(whole(count, "the count"), n if is_of_variables else math.inf)
            self._suffixes[name if is_of_variables and len(name) > 1 else ""] = values
        else:
            refused = {"F": "imported functions", "L": "logical constraints"}
            raise ValueError(
                f"jaxmp cannot bound {refused[key]}"
                if key in refused
                else f"expected a new segment, but found {key + rest!r:.60}"
            )

    def _linear(self, key: str, count: str) -> Value:
        rows = [self._entry() for _ in range(whole(count, "the count of entries"))]
        self._entries[key] += len(rows)
        return self._expressions.total([value for value, _ in rows], [weight for _, weight in rows])

    def _entry(self) -> tuple[Value, float]:
        index, weight = self._lines.words(2, 2, "a variable's number and its coefficient")
        return self._expressions.variable(index), numerals.coefficient(weight)

    def _numbers(self, count: int, size: float, is_indexed: bool = True) -> dict[int, float]:
        values = {}
        for i in range(count):
            *index, value = self._lines.words(
                1 + is_indexed, 1 + is_indexed, "an index and a number" if is_indexed else "a count"
            )
            values[whole(index[0], "the index", size) if is_indexed else i] = numerals.number(value)
        return values

    def _ends(self) -> tuple[float, float]:
        kind, *words = self._lines.words(1, 3, "a kind of limit and its numbers")
        if kind not in _LIMITS or len(words) != len(set(_LIMITS[kind]) - {None}):
            raise ValueError(
                "jaxmp cannot take complementarity constraints"
                if kind == "5"
                else f"{' '.join([kind, *words])!r:.60} is no limit"
            )
        lower, upper = (
            sign * math.inf if i is None else numerals.number(words[i])
            for sign, i in zip((-1, 1), _LIMITS[kind], strict=True)
        )
        if lower == math.inf or upper == -math.inf:
            raise ValueError("a limit is infinite on the side that nothing can meet")
        return lower, upper

    def _exclusive_pairs(self) -> list[tuple[int, int]]:
        """Of the ordered sets that the suffixes sosno and ref state. A negative number means type 2."""
        sets, weights, pairs = (
            collections.defaultdict[float, list[int]](list),
            self._suffixes.get("ref", {}),
            list[tuple[int, int]](),
        )
        for j, number in self._suffixes.get("sosno", {}).items():
            sets[number] += [j] * bool(number)
        if sum(len(members) ** 2 for members in sets.values()) > 2 * _MOST_PAIRS:
            raise ValueError(f"the ordered sets have more pairs than the limit of {_MOST_PAIRS:,}")
        for number, members in sets.items():
            members.sort(key=lambda j: weights.get(j, 0.0))
            pairs += [(i, j) for k, i in enumerate(members) for j in members[k + 1 + (number < 0) :]]
        return pairs

    def _order(self) -> np.ndarray:
        n = self._header.variables
        if ORDER not in self._suffixes:
            return np.arange(n)
        order = [self._suffixes[ORDER].get(j, 0.0) for j in range(n)]
        if sorted(order) != list(range(n)):
            raise ValueError(f"the suffix {ORDER} must give each variable a place of its own")
        return np.array(order, int)


def reordered(space: Space, values: list[Value], places: np.ndarray) -> tuple[Space, list[Value]]:
    """The same values in a space where each variable has moved to its place."""
    graph, new = graph_of(space, values), Space(space.n)
    columns = np.concatenate([[0], 1 + places, 1 + space.n + np.arange(len(graph.kinds))])
    return new, dataclasses.replace(graph, columns=columns[graph.columns]).expressions(
        new, graph.weights.tolist()
    )
