"""The lines of an .nl file, and the expressions in them, which are in prefix order. Nothing here recurses."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

from jaxmp.interfaces.files import numerals
from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import MOST_TERMS, Space, Value

_WHOLE = re.compile(r"\d{1,18}", re.ASCII)
_LISTED = -1  # in place of an operator's number of operands, which the next line has


class Lines:
    """`number` is that of the last line taken, counted from 1."""

    def __init__(self, text: str) -> None:
        self._lines, self.number = text.split("\n"), 0

    @property
    def left(self) -> int:
        return len(self._lines) - self.number

    def take(self) -> str:
        """The next line that is not blank, or "" at the end. One without a line end may have lost digits."""
        while self.left:
            self.number += 1
            if line := self._lines[self.number - 1].strip():
                if not self.left:
                    raise ValueError("the last line has no line end, so the file seems to be cut off")
                return line
        return ""

    def words(self, least: int, most: int, what: str) -> list[str]:
        return counted(self.take(), least, most, what)


def counted(line: str, least: int, most: int, what: str) -> list[str]:
    if not least <= len(words := line.split()) <= most:
        raise ValueError(
            f"expected {what}, but "
            + (f"found {line!r:.60}" if line else "the file ends; it seems to be cut off")
        )
    return words


def whole(word: str, what: str, count: float = math.inf) -> int:
    """A whole number under the count."""
    if not _WHOLE.fullmatch(word):
        raise ValueError(f"expected {what}, a whole number, but found {word!r:.60}")
    if int(word) >= count:
        raise ValueError(f"{what} is {word}, but must be under {count}")
    return int(word)


@dataclasses.dataclass(slots=True)
class _Sum:
    """It is added up only when an operator needs it, so that a long chain of sums takes linear time."""

    parts: list[Any]
    weights: list[float]


def _sinh(u: Value, sign: float = -1.0) -> Value:
    return e.total([e.exp(u), e.exp(-u)], [0.5, 0.5 * sign])


_SUMS = {0: [1.0, 1.0], 1: [1.0, -1.0], 16: [-1.0]}
_PRODUCT, _SUM = 2, 54
_OPERATORS: dict[int, tuple[int, Callable[..., Value]]] = {
    _PRODUCT: (2, e.product),
    3: (2, e.quotient),
    **dict.fromkeys((5, 76, 78), (2, e.power)),
    6: (2, lambda u, v: e.maximum([u - v, 0.0])),
    11: (_LISTED, lambda *values: e.minimum(values)),
    12: (_LISTED, lambda *values: e.maximum(values)),
    15: (1, e.absolute),
    37: (1, lambda u: 1.0 - e.quotient(2.0, 1.0 + e.exp(2.0 * u))),
    39: (1, lambda u: e.power(u, 0.5)),
    40: (1, _sinh),
    42: (1, lambda u: e.quotient(e.log(u), math.log(10))),
    43: (1, e.log),
    44: (1, e.exp),
    45: (1, lambda u: _sinh(u, 1.0)),
    77: (1, lambda u: e.power(u, 2.0)),
}
_REFUSED = {
    **{4: "mod", 13: "floor", 14: "ceil", 35: "if-then-else", 38: "tan", 41: "sin", 46: "cos", 47: "atanh"},
    **{48: "atan2", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos", 55: "div", 56: "precision"},
    **{57: "round", 58: "trunc", 59: "count", 60: "numberof", 64: "a piecewise-linear term"},
    **dict.fromkeys((20, 21, 22, 23, 24, 28, 29, 30, 34), "a logical operator"),
}


class Expressions:
    """`defined` has the values of the defined variables, which are numbered after the others."""

    def __init__(self, lines: Lines, space: Space) -> None:
        self._lines, self._space, self._terms = lines, space, 0
        self.defined: dict[int, Value] = {}

    def variable(self, word: str) -> Value:
        if (j := whole(word, "a variable's number")) >= self._space.n and j not in self.defined:
            raise ValueError(f"there is no variable {j}, and no earlier V segment defines one")
        return self._space.variable(j) if j < self._space.n else self.defined[j]

    def read(self) -> Value:
        """The next expression. The stack has each operator that still waits, with its operands so far."""
        stack: list[tuple[int, int, list[Any]]] = []
        while True:
            [word] = self._lines.words(1, 1, "an operator, a number or a variable")
            if word[0] == "o":
                stack.append(self._operator(whole(word[1:], "an operator's number")))
                continue
            if word[0] not in "vnsl":
                raise ValueError(
                    "imported functions cannot be bounded"
                    if word[0] in "fh"
                    else f"expected an operator, a number or a variable, but found {word!r:.60}"
                )
            value = self.variable(word[1:]) if word[0] == "v" else numerals.coefficient(word[1:])
            while stack:
                code, count, operands = stack[-1]
                operands.append(value)
                if len(operands) < count:
                    break
                value = self._applied(code, operands)
                stack.pop()
            else:
                return self._value(value)

    def total(self, values: list[Value], weights: list[float]) -> Value:
        self._terms += sum(len(self._space.terms_of(value)) for value in values)
        if self._terms > MOST_TERMS:
            raise ValueError(f"the expressions have more terms than the limit of {MOST_TERMS:,} in all")
        return _finite(e.total(values, weights), self._space)

    def _operator(self, code: int) -> tuple[int, int, list[Any]]:
        if code not in (*_SUMS, _SUM) and code not in _OPERATORS:
            name = f"{_REFUSED[code]} (o{code})" if code in _REFUSED else f"the operator o{code}"
            raise ValueError(f"jaxmp cannot bound {name}")
        count = len(_SUMS[code]) if code in _SUMS else _OPERATORS.get(code, (_LISTED,))[0]
        if count == _LISTED and not (
            count := whole(self._lines.words(1, 1, "a count")[0], "the count of operands", self._lines.left)
        ):
            raise ValueError("an operator has no operands")
        return code, count, []

    def _applied(self, code: int, operands: list[Any]) -> Any:
        if code in _SUMS or code == _SUM:
            return _Sum(operands, _SUMS.get(code) or [1.0] * len(operands))
        for weight, other in (operands, operands[::-1]) if code == _PRODUCT else ():
            if type(weight) is float:
                return _Sum([other], [weight])
        try:
            return _finite(_OPERATORS[code][1](*map(self._value, operands)), self._space)
        except ZeroDivisionError:
            raise ValueError("the expression divides by 0") from None

    def _value(self, item: Any) -> Value:
        waiting, values, weights = [(item, 1.0)], [], []
        while waiting:
            item, weight = waiting.pop()
            if type(item) is _Sum:
                waiting += [
                    (part, e.product(weight, own))
                    for part, own in zip(item.parts[::-1], item.weights[::-1], strict=True)
                ]
            else:
                values.append(item)
                weights.append(weight)
        return self.total(values, weights)


def _finite(value: Value, space: Space) -> Value:
    if not all(map(math.isfinite, space.terms_of(value).values())):
        raise ValueError("a constant in the expression is undefined, or outside the range of float64")
    return value
