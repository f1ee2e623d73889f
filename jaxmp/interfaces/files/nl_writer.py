"""Any problem as the text of an .nl file."""

import collections
import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxmp.interfaces.files.nl_format import ORDER, reordered
from jaxmp.lowering.checks import check_values
from jaxmp.lowering.formulas.statement import Limit, affine_rows, limits_of, values_of
from jaxmp.lowering.formulas.terms import negated
from jaxmp.modelling.expressions import Kind, Node, Space, Terms, Value
from jaxmp.problem import Problem, integers_of, polyhedron_of

_CODES = {Kind.PRODUCT: "o2", Kind.QUOTIENT: "o3", Kind.POWER: "o5", Kind.EXP: "o44", Kind.LOG: "o43"}


def render(problem: Problem) -> str:
    """All the variables count as nonlinear, so that the format asks only for the integers to come last."""
    check_values(problem, None)
    n, is_integer, (A, lower, upper, *_) = len(problem.bounds), integers_of(problem), polyhedron_of(problem)
    space, order = Space(n), np.argsort(is_integer, kind="stable")
    limits = [limit for each in problem.nonlinear for limit in limits_of(space, each, can_vanish=True)]
    curved = len(limits)
    limits += map(Limit, affine_rows(space, A, np.zeros(len(lower))), lower.tolist(), upper.tolist())
    space, values = reordered(
        space, [*values_of(space, problem.objective), *(each.value for each in limits)], np.argsort(order)
    )
    text, m = _Text(space, values), len(limits)
    columns = [text.variables_of(value) for value in values]
    counts = np.bincount([j for each in columns[1:] for j in each], minlength=n + 1)[1:]
    ranges = sum(-math.inf < each.lower < each.upper < math.inf for each in limits)
    lines = [
        "g3 1 1 0",
        f" {n} {m} 1 {ranges} {sum(each.lower == each.upper for each in limits)}",
        *(f" {curved} 1", " 0 0", f" {n} {n} {n}", " 0 0 0 1", f" 0 0 {is_integer.sum()} 0 0"),
        *(f" {counts.sum()} {len(columns[0])}", " 0 0", f" {len(text.defined)} 0 0 0 0"),
    ]
    if (order != np.arange(n)).any():
        lines += [f"S0 {n} {ORDER}", *(f"{j} {place}" for j, place in enumerate(order.tolist()))]
    for column, number in text.defined.items():
        lines += [f"V{number} 0 0", *text.lines(column)]
    for i, value in enumerate([*values[1:], values[0]]):
        lines += [
            f"C{i}" if i < m else f"O0 {int(problem.maximize)}",
            *text.lines(_curved_part(space, value)),
        ]
    lines += ["r", *(_ends(each.lower, each.upper) for each in limits)] if m else []
    lines += ["b", *itertools.starmap(_ends, problem.bounds[order].tolist())]
    lines += [f"k{n - 1}", *map(str, np.cumsum(counts)[:-1].tolist())]
    for name, value, own in zip(
        [*(f"J{i}" for i in range(m)), "G0"],
        [*values[1:], values[0]],
        [*columns[1:], columns[0]],
        strict=True,
    ):
        terms = space.terms_of(value)
        lines += [f"{name} {len(own)}", *(f"{j - 1} {terms.get(j, 0.0)!r}" for j in own)] if own else []
    return "\n".join(lines) + "\n"


class _Text:
    """A node that is used more than once becomes a defined variable, so the text grows only linearly."""

    def __init__(self, space: Space, values: list[Value]) -> None:
        self._space, reached = space, space.reached(values)
        uses = collections.Counter(j for value in values for j in _curved_part(space, value))
        for node in map(space.node, reached):
            uses.update([*node.left, *node.right] * (1 + (node.kind is Kind.MAX and not _is_absolute(node))))
        shared = [column for column in reached if uses[column] > 1]
        self.defined = dict(zip(shared, itertools.count(space.n)))

    def variables_of(self, value: Value) -> list[int]:
        """Their columns."""
        space = self._space
        rows = [
            space.terms_of(value),
            *(terms for j in space.reached([value]) for terms in space.node(j)[1:3]),
        ]
        return sorted({j for terms in rows for j in terms if 0 < j <= space.n})

    def lines(self, start: int | Terms) -> Iterator[str]:
        """Of a node's column, or of a row."""
        waiting = self._parts(start)[::-1]
        while waiting:
            if isinstance(item := waiting.pop(), str):
                yield item
            elif isinstance(item, int) and (item <= self._space.n or item in self.defined):
                yield f"v{self.defined.get(item, item - 1)}"
            else:
                waiting += self._parts(item)[::-1]

    def _parts(self, item: int | Terms) -> list[str | int | Terms]:
        """A maximum is written by an absolute value, which more solvers read."""
        if isinstance(item, dict):
            head = (
                ["n0"] if not item else ["o0"] * (len(item) - 1) if len(item) < 3 else ["o54", str(len(item))]
            )
            terms = (
                [f"n{w!r}"] if not j else [j] if w == 1 else ["o2", f"n{w!r}", j] for j, w in item.items()
            )
            return [*head, *itertools.chain.from_iterable(terms)]  # type: ignore[list-item]
        kind, u, v, *_ = node = self._space.node(item)
        if kind is Kind.MAX:
            return ["o15", u] if _is_absolute(node) else ["o2", "n0.5", "o54", "3", u, v, "o15", "o1", u, v]
        if kind is Kind.XLOGY:
            return ["o2", u, "o43", v]
        return [_CODES[kind], u] if kind in (Kind.EXP, Kind.LOG) else [_CODES[kind], u, v]


def _is_absolute(node: Node) -> bool:
    return node.left == negated(node.right)


def _curved_part(space: Space, value: Value) -> Terms:
    """With the constant, and with 0 times each node that only limits the domain."""
    terms = {j: weight for j, weight in space.terms_of(value).items() if not 0 < j <= space.n}
    return dict.fromkeys(space.guards_of(value), 0.0) | terms


def _ends(lower: float, upper: float) -> str:
    if lower == upper:
        return f"4 {lower!r}"
    ends = [f" {end!r}" for end in (lower, upper) if abs(end) < math.inf]
    return str(2 * (upper == math.inf) + (lower == -math.inf)) + "".join(ends)
