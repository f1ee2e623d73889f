"""The columns t and z that formulas add to x, in the order of their making."""

import enum
import math
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.tolerances import EPS
from jaxmp.form.atoms.power import Power
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.odd_power import OddPower
from jaxmp.form.factorable.operation import Operation
from jaxmp.form.factorable.perspective import Perspective
from jaxmp.form.factorable.quotient import Quotient
from jaxmp.form.factorable.unary import Unary
from jaxmp.modelling.expressions import is_rounded
from jaxmp.modelling.intervals import ANYTHING, Interval

# Coefficients by column, or by a pair of variables for their product. Two further keys have the constant,
# and a limit on what rounding has done to that.
Linear = dict[Any, float]
ONE, DOUBT = -1, -2

_SCALED_BITS = 8  # a wide range gets a unit over 1, but only so far that 1 stays this near it in the output
_MOST_STEPS = 2**10  # in one term of a sum of integers. A rounded coefficient would have far more


class Push(enum.IntFlag):
    """Which way the objective or a row would have something move."""

    NONE = 0
    LOW = 1
    HIGH = 2
    BOTH = 3

    def through(self, trend: float) -> "Push":
        """For the argument of a function that rises (+), falls (−), or may do either (0)."""
        if not self or trend > 0:
            return self
        return Push.BOTH if not trend or self is Push.BOTH else Push(Push.BOTH - self)


class Operand(NamedTuple):
    linear: Linear
    ends: Interval


class Argument(NamedTuple):
    """An operand is `size` times this column of x or t."""

    column: int
    size: float


class Column(NamedTuple):
    ends: Interval
    step: float
    level: int  # the passes over all the t and z after which it has its value
    rows: tuple[Linear, ...] = ()  # a t is the greatest of these
    trends: tuple[tuple[int, float], ...] = ()  # a z's arguments, each with how z moves with it


class Columns:
    """Equal ones are made once. Column n + i is `table[i]`."""

    def __init__(self, steps: np.ndarray) -> None:
        self.n, self._steps = len(steps), steps.tolist()
        self.table: list[Column] = []
        self.held_both_ways: list[int] = []  # by a condition that no row shows
        self._known: dict[Hashable, int] = {}
        self._groups: dict[tuple[Any, ...], list[tuple[int, tuple[int, ...], float]]] = {}

    def argument(self, operand: Operand, degree: float = 2.0, size: float | None = None) -> Argument:
        """For a function that grows like that power. A multiple of one x or t needs no new column."""
        linear, ends = operand
        wanted = size or size_for(ends, degree)
        if len(linear) == 1 and self._is_input(j := next(iter(linear))) and linear[j] > 0:
            is_near = degree <= 2 or degree * abs(math.log2(linear[j] / wanted)) <= _SCALED_BITS
            if linear[j] == size or (size is None and is_near):
                return Argument(j, linear[j])
        row = combined([linear], [1 / wanted])
        step = self._step_of_sum(row)
        is_binary = step == 1 and ends == (0, wanted)
        box = Interval(0.0 if ends.lower >= 0 else -math.inf, 1.0 if is_binary else math.inf)
        return Argument(self.greatest([row], box, step), wanted)

    def greatest(self, rows: list[Linear], ends: Interval, step: float = 0.0) -> int:
        """A new t."""
        level = 1 + max((self._level(j) for row in rows for j in row), default=0)
        key = tuple(frozenset(row.items()) for row in rows), ends
        return self._made(key, Column(ends, step, level, tuple(rows)))

    def output(
        self,
        kind: type,
        trends: Iterable[tuple[int, float]],
        atom: Any = None,
        exponent: float = 0.0,
        ends: Interval = ANYTHING,
    ) -> int:
        """A new z. The atom is an instance, or the class `Power`."""
        trends = tuple(sorted(trends) if kind is Bilinear else trends)
        arguments, count = tuple(j for j, _ in trends), len(self.table)
        step = math.prod(map(self._step, arguments)) if kind is Bilinear else 0.0
        level = max(1, *map(self._level, arguments))
        column = self._made((kind, arguments, atom, exponent, ends), Column(ends, step, level, trends=trends))
        if len(self.table) > count:
            group = kind, atom, exponent > 0, exponent > 1
            self._groups.setdefault(group, []).append((column, arguments, exponent))
        return column

    def operations(self) -> list[Operation]:
        found: list[Operation] = []
        for (kind, atom, *_), members in self._groups.items():
            outputs, arguments, exponents = map(np.array, zip(*members, strict=True))
            atom = Power.of(exponents) if atom is Power else atom
            rest = {
                Unary: (np.full(len(outputs), -1), atom),
                Perspective: (atom,),
                Bilinear: (),
                Quotient: (),
                OddPower: (exponents,),
            }
            found.append(kind(outputs, arguments.T, *rest[kind]))
        return found

    def pushes(self, rows: Iterable[tuple[Linear, Push]]) -> list[Push]:
        """For each column of the table, from those on the rows."""
        pushes = [Push.NONE] * len(self.table)

        def press(entries: Iterable[tuple[Any, float]], push: Push) -> None:
            for j, trend in entries:
                if type(j) is int and j >= self.n:
                    pushes[j - self.n] |= push.through(trend)

        press([(j, 0.0) for j in self.held_both_ways], Push.BOTH)
        for linear, push in rows:
            press(linear.items(), push)
        for i, column in reversed(list(enumerate(self.table))):
            for entries in column.trends, *(row.items() for row in column.rows):
                press(entries, pushes[i])
        return pushes

    def _made(self, key: Hashable, column: Column) -> int:
        if key not in self._known:
            self._known[key] = self.n + len(self.table)
            self.table.append(column)
        return self._known[key]

    def _is_input(self, j: Any) -> bool:
        return type(j) is int and j >= 0 and (j < self.n or bool(self.table[j - self.n].rows))

    def _step(self, j: Any) -> float:
        if type(j) is tuple:
            return self._steps[j[0]] * self._steps[j[1]]
        return 0.0 if j < 0 else self._steps[j] if j < self.n else self.table[j - self.n].step

    def _step_of_sum(self, row: Linear) -> float:
        """The largest power of two of which each term is a multiple, or 0 if that is too fine to be exact."""
        steps = [abs(value) * (1.0 if j == ONE else self._step(j)) for j, value in row.items()]
        if not all(steps) or row.keys() <= {ONE}:
            return 0.0
        step = min((top & -top) / bottom for top, bottom in map(float.as_integer_ratio, steps))
        return step if max(steps) <= _MOST_STEPS * step else 0.0

    def _level(self, j: Any) -> int:
        return 1 if type(j) is tuple else 0 if j < self.n else self.table[j - self.n].level


def size_for(ends: Interval, degree: float) -> float:
    """A power of two. Where an optimum lies within a wide range is unknown, so it stays near 1."""
    nearest, reach = ends.magnitude()
    size = min(reach, max(nearest, 1.0) * 2 ** (_SCALED_BITS / max(degree, 2)))
    return 2.0 ** round(math.log2(size)) if 0 < size < math.inf else 1.0


def combined(parts: Iterable[Linear], weights: Iterable[float]) -> Linear:
    """Raises `OverflowError` if a coefficient leaves the range of float64."""
    total: Linear = {}
    for part, weight in zip(parts, weights, strict=True):
        for key, value in part.items():
            if (
                not 0 < abs(term := (abs(weight) if key == DOUBT else weight) * value) < math.inf
                and key != DOUBT
            ):
                raise OverflowError
            before = total.get(key, 0.0)
            total[key] = before + term
            is_exact = (
                key == DOUBT
                or (key != ONE and before * term >= 0)
                or not (is_rounded(term) or is_rounded(before))
            )
            if not is_exact:
                total[DOUBT] = total.get(DOUBT, 0.0) + 2 * EPS * (abs(term) + abs(before))
    return {key: value for key, value in total.items() if value}
