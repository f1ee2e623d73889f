"""The CPLEX LP format. A keyword at the start of a line opens a section, and the sections hold:

    objective   [label:] expression
    rows        {[label:] [limit comparison] expression comparison limit}
                or {[label:] name = 0|1 -> row}, an indicator, or a set
    sos         {[label:] S1::|S2:: {name:weight}}
    bounds      {name free | name comparison limit | limit comparison name [comparison limit]}
    kinds       {name}

An expression is a signed sum of terms such as 3, x, 3 x, 3 * x and [ 3 x ^ 2 + x * y - x z ] / 2.
"""

import itertools
import re

from jaxmp.interfaces.files import logic, numerals
from jaxmp.interfaces.files.lp_scanner import COMPARISON, LABEL, NAME, NUMBER, SIGNS, Scanner, keyword, phrase
from jaxmp.interfaces.files.model import (
    NO_LOWER,
    NO_UPPER,
    BadLine,
    Expression,
    Indicator,
    Kind,
    Limit,
    Model,
    OrderedSet,
    Row,
    Variable,
    unread_section,
)
from jaxmp.problem import Problem

COMMENT = re.compile(r"\\.*")

_LINE_END = r"(?= *+(?:\n|\Z))"
_SECTIONS = {
    "minimize": "minimi[sz]e|minimum|min",
    "maximize": "maximi[sz]e|maximum|max",
    "rows": r"subject ++to|such ++that|s\.t\.|st\.?",
    "more_rows": rf"lazy ++constraints(?: ++[123]{_LINE_END})?|user ++cuts",  # Gurobi adds how lazy they are
    "general_constraints": rf"(?:general ++constraints?|gencons){_LINE_END}",
    "piecewise_objective": rf"pwlobj{_LINE_END}",
    "bounds": "bounds?",
    "integer": rf"generals?|gen|integers?|int{_LINE_END}",  # beside other words, int is a name
    "binary": "binary|binaries|bin",
    "semi": "semi *+- *+continuous|semis?",
    "sos": "sos",
    "end": "end",
}
_UNREAD = {"general_constraints": "General Constraints", "piecewise_objective": "PWLObj"}
_KINDS = {"integer": Kind.INTEGER, "binary": Kind.BINARY, "semi": Kind.SEMI_CONTINUOUS}
KEYWORD = re.compile("|".join(f"(?P<{name}>{keyword(words)})" for name, words in _SECTIONS.items()))
_HEADING = re.compile(rf"^[^\S\n]*+(?>{KEYWORD.pattern})(?!\s*+:)", re.MULTILINE)  # `end:` is a label

_SIZE = rf"(?:{NUMBER}|{keyword('inf|infinity')})"
_LIMIT = phrase(rf"(?P<signs>{SIGNS})(?P<size>{_SIZE})")
# The 1 <= of 1 <= x + y <= 3. In 0 <= 3, a whole row without variables, the 0 is an expression instead.
_LAST_IN_ROW = rf"{SIGNS}{_SIZE}[^\S\n]*+(?:\n|\Z|{LABEL}\s*+:)"
_RANGE_START = phrase(rf"{SIGNS}{_SIZE}\s*+{COMPARISON}(?!{_LAST_IN_ROW})")
_COMPARISON = phrase(rf"(?P<comparison>{COMPARISON})")
_NAME = phrase(rf"(?P<name>{NAME})")
_LABEL = phrase(rf"(?P<label>{LABEL})\s*+:")
# Each part is optional, so this always matches.
_TERM = phrase(rf"(?P<signs>{SIGNS})(?:(?P<number>{NUMBER})(?P<times>\s*+\*)?)?(?:\s*+(?P<name>{NAME}))?")
_NUMBER = phrase(rf"(?P<number>{NUMBER})")
_SIGN = phrase(r"[-+]")
_FREE = phrase(keyword("free"))
_SET_START = phrase(rf"(?:(?P<label>{LABEL})\s*+:\s*+)?(?P<type>{LABEL})\s*+::")
# In `c: 3 x <= 1`, the c: 3 starts a row instead.
_MEMBER = phrase(
    rf"(?P<name>{NAME})\s*+:(?P<signs>{SIGNS})(?P<number>{NUMBER})(?=[^\S\n]*+(?:\n|\Z|{LABEL}\s*+:))"
)
_CONDITION = phrase(rf"(?P<name>{NAME})\s*+=(?P<signs>{SIGNS})(?P<number>{NUMBER})\s*+->")
_OPEN, _CLOSE, _TIMES, _POWER, _DIVIDE, _IMPLIES = map(phrase, (r"\[", r"\]", r"\*", r"\^", "/", "->"))

# The format takes nearly any characters for a name, so each of these slips would become a new variable.
_FALSE_NAMES = re.compile(
    r"""^(nan|inf|infinity)$  # not a coefficient
      | ^[,'’]\d              # the rest of 2,5 or 1'000
      | /[\d.]++$ | ;$        # x/2, and the line ends of other formats
      | [−–—×·²³≤≥]           # typeset mathematics""",
    re.IGNORECASE | re.VERBOSE,
)


def parse(text: str) -> Problem:
    return logic.problem_of(_Reader(text).read())


class _Reader:
    """One pass over the text, with a method for each part of the grammar."""

    def __init__(self, text: str) -> None:
        self._text, self._scanner, self._model = text, Scanner(text), Model()
        self._has_objective = False

    def read(self) -> Model:
        """Read each section, from its heading to the next."""
        scanner, section = self._scanner, None
        headings = itertools.chain([None], _HEADING.finditer(self._text), [None])
        for heading, following in itertools.pairwise(headings):
            section = heading.lastgroup if heading else None
            scanner.enter(
                heading.end() if heading else 0, following.start() if following else len(self._text)
            )
            try:
                self._section(section, is_last=following is None)
            except BadLine:
                raise
            except ValueError as error:
                raise BadLine(scanner.line(), error) from None
        self._model.last_line = scanner.line()
        if section != "end":
            raise scanner.unexpected("`end`", "the file may be cut short")
        return self._model

    def _section(self, section: str | None, is_last: bool) -> None:
        """Read all of a section. None stands for the text before the first heading."""
        scanner = self._scanner
        if section in ("minimize", "maximize"):
            self._objective(maximize=section == "maximize")
        elif section in _UNREAD:
            raise ValueError(unread_section(_UNREAD[section]))
        elif section == "end" and not (is_last and scanner.at_end()):
            raise scanner.unexpected("end of file", "remove what follows `end`")
        while not scanner.at_end():
            if section == "sos" or (section == "rows" and scanner.sees(_SET_START)):
                self._set()
            elif section in ("rows", "more_rows"):
                self._row()
            elif section == "bounds":
                self._bound()
            elif section in _KINDS:
                self._model.discrete.append((self._next_variable(), _KINDS[section], scanner.line()))
            else:
                raise scanner.unexpected("a section keyword, such as `minimize` or `maximize`")

    def _objective(self, maximize: bool) -> None:
        if self._has_objective:
            raise ValueError("the objective is given twice")
        self._has_objective, self._model.maximize = True, maximize
        self._label()
        self._model.objective = self._expression()
        if not self._scanner.at_end():
            raise self._after_term("`+` or `-`")

    def _row(self) -> None:
        """A row, with a limit on its right and perhaps another on its left."""
        scanner, name = self._scanner, self._label()
        if condition := scanner.take(_CONDITION):
            switch, value, line = self._variable(condition["name"]), _coefficient(condition), scanner.line()
            if value not in (0, 1):
                raise ValueError(f"the condition before `->` must compare with 0 or 1, not {value:g}")
        limits = self._left_limit() if scanner.sees(_RANGE_START) else {}
        expression = self._expression()
        if not scanner.sees(_COMPARISON):
            raise self._after_term("`+` or `-`, or a comparison and a number")
        limits = self._right_limit(limits)
        if scanner.sees(_IMPLIES):
            raise ValueError("before `->` there must be one condition, such as z = 1")
        if not (scanner.at_end() or scanner.sees(_LABEL)):
            if not scanner.at_new_line():
                raise scanner.unexpected("a new line", "a row must end with a comparison and one number")
            if expression.constant and not (expression.linear or expression.hessian):
                raise ValueError("this may be a whole row or the start of a ranged one; join the lines")
        lower, upper = limits.get("lower", NO_LOWER), limits.get("upper", NO_UPPER)
        self._model.rows.append(row := Row(name, expression, lower, upper))
        if condition:
            self._model.indicators.append(Indicator(row, switch, bool(value), line))

    def _set(self) -> None:
        start = self._scanner.expect(_SET_START, "a member such as x:1, or a set such as name: S1::")
        if (kind := start["type"].upper()) not in ("S1", "S2"):
            raise ValueError(f"the type of a set must be S1 or S2, but it is {start['type']!r:.60}")
        self._model.sets.append(ordered := OrderedSet(start["label"] or "", int(kind[1])))
        while member := self._scanner.take(_MEMBER):
            ordered.add(self._variable(member["name"]), _coefficient(member))

    def _bound(self) -> None:
        """One bound, or the two of 0 <= x <= 1. A later bound replaces an earlier one."""
        scanner = self._scanner
        limits = self._left_limit() if scanner.sees(_LIMIT) else {}
        variable = self._next_variable()
        if scanner.sees(_COMPARISON):
            limits = self._right_limit(limits)
        elif not limits:
            scanner.expect(_FREE, "`free` or a comparison")
            limits = {"lower": NO_LOWER, "upper": NO_UPPER}
        variable.lower = limits.get("lower", variable.lower)
        variable.upper = limits.get("upper", variable.upper)

    def _left_limit(self) -> dict[str, Limit]:
        """Take a limit and a comparison. Return the limit under each side that it holds for."""
        limit = self._limit()
        return dict.fromkeys(self._comparison(if_less="lower", if_greater="upper"), limit)

    def _right_limit(self, left: dict[str, Limit]) -> dict[str, Limit]:
        """Take a comparison and a limit. Return the limits by side, with those that stood on the `left`."""
        sides = self._comparison(if_less="upper", if_greater="lower")
        if any(side in left for side in sides):
            raise ValueError("with a limit on each side, the comparisons must both be <= or both be >=")
        return left | dict.fromkeys(sides, self._limit())

    def _comparison(self, if_less: str, if_greater: str) -> list[str]:
        """Take a comparison, and return the sides that it limits. An equation limits both."""
        comparison = self._scanner.expect(_COMPARISON, "a comparison")["comparison"]
        return (
            [if_less] if "<" in comparison else [if_greater] if ">" in comparison else [if_less, if_greater]
        )

    def _limit(self) -> Limit:
        match = self._scanner.expect(_LIMIT, "a number")
        return Limit(_sign(match) * numerals.limit(match["size"]), self._scanner.line())

    def _expression(self) -> Expression:
        """The terms up to the first that has no sign before it. There may be none."""
        scanner, expression = self._scanner, Expression()
        more = not (scanner.at_end() or scanner.sees(_COMPARISON))
        while more:
            term = scanner.expect(_TERM, "a term")
            if term["name"]:
                expression.add_linear(self._variable(term["name"]).index, _coefficient(term))
            elif term["times"]:
                raise scanner.unexpected("a variable after `*`")
            elif term["number"]:
                expression.add_constant(_coefficient(term))
            else:
                scanner.expect(_OPEN, "a number, a variable or `[`")
                self._brackets(expression, _sign(term))
            more = scanner.sees(_SIGN)
        return expression

    def _brackets(self, expression: Expression, sign: int) -> None:
        """Add the quadratic terms that follow a `[`. They count in full, unless `/ 2` follows the `]`."""
        scanner = self._scanner
        products: list[tuple[int, int, float]] = []
        while not scanner.take(_CLOSE):
            if products and not scanner.sees(_SIGN):
                raise scanner.unexpected("`+`, `-` or `]`")
            products.append(self._product())
        divisor = self._two("/") if scanner.take(_DIVIDE) else 1
        for i, j, value in products:
            expression.add_product(i, j, sign * value / divisor)

    def _product(self) -> tuple[int, int, float]:
        """The two variables and the coefficient of a term such as 3 x * y, 3 x y or 3 x ^ 2."""
        scanner = self._scanner
        term = scanner.expect(_TERM, "a term")
        if not term["name"]:
            raise scanner.unexpected("a variable")
        first, value = self._variable(term["name"]).index, _coefficient(term)
        if scanner.take(_TIMES) or scanner.sees(_NAME):
            return first, self._next_variable().index, value
        if not scanner.take(_POWER):
            raise scanner.unexpected("`^` or `*`", "linear terms belong outside the brackets")
        self._two("^")
        return first, first, value

    def _two(self, operator: str) -> int:
        number = self._scanner.expect(_NUMBER, f"2 after `{operator}`")["number"]
        if float(number) != 2:
            raise ValueError(f"expected 2 after `{operator}`, but found {number:.60}")
        return 2

    def _label(self) -> str:
        match = self._scanner.take(_LABEL)
        return match["label"] if match else ""

    def _next_variable(self) -> Variable:
        return self._variable(self._scanner.expect(_NAME, "a variable")["name"])

    def _variable(self, name: str) -> Variable:
        if known := self._model.variables.get(name):
            return known
        if _FALSE_NAMES.search(name) or name.count("(") != name.count(")") or not name.isprintable():
            raise ValueError(
                f"{name!r:.60} would be read as a variable; "
                "write terms like 2.5 x - 3 y + [ 4 x^2 ] / 2, or rename the variable"
            )
        return self._model.variable(name)

    def _after_term(self, wanted: str) -> BadLine:
        """The error for a word that cannot follow a term, with advice on the usual slips."""
        scanner, advice = self._scanner, ""
        if scanner.sees(_TIMES) or scanner.sees(_POWER):
            advice = "quadratic terms must be inside `[` and `]`"
        elif scanner.sees(_OPEN):
            advice = "a coefficient must be inside the brackets"
        elif scanner.sees(KEYWORD):
            advice = "a section keyword must start its line, and have no colon"
        return scanner.unexpected(wanted, advice)


def _sign(match: re.Match[str]) -> int:
    return -1 if match["signs"].count("-") % 2 else 1


def _coefficient(term: re.Match[str]) -> float:
    return _sign(term) * (numerals.coefficient(term["number"]) if term["number"] else 1.0)
