"""The CPLEX LP format. HiGHS parses it; this module catches what HiGHS would misread."""

import math
import re

from jaxmp.files.storage import line_at
from jaxmp.lp.reader import Complaint, not_supported, read_model, too_small
from jaxmp.problem import Problem

COMMENT = re.compile(r"\\.*")

_IN_NAME = r"[^\s:+\-*^<>=\[\]]"
_OUT_OF_RANGE = re.compile(rf"(?<!{_IN_NAME})(?:\d+(?:\.\d*)?|\.\d+)[eE][+-]?0*[1-9]\d\d+")
_NUMBER = re.compile(rf"(?<!{_IN_NAME})(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_LABEL = re.compile(rf"(?<!{_IN_NAME})({_IN_NAME}+) *:")

# Gurobi writes names such as flow[a,b], whose brackets HiGHS takes for a quadratic term. They pass through
# HiGHS disguised as Unicode noncharacters, which are reserved for such use.
_SUBSCRIPTS = re.compile(rf"(?<={_IN_NAME})(?:\[[^\s*^\[\]]+\])+")
_OPERATORS = "[]+-:<>="
_STAND_INS = "".join(chr(0xFDD0 + i) for i in range(len(_OPERATORS)))
_HIDE, _SHOW = str.maketrans(_OPERATORS, _STAND_INS), str.maketrans(_STAND_INS, _OPERATORS)

# HiGHS takes nearly any characters for a name, so each of these slips would become a new variable.
_FALSE_NAMES = re.compile(
    r"""^(nan|inf|infinity)$  # not a coefficient
      | ^[,'’]\d              # the rest of 2,5 or 1'000
      | /[\d.]+$ | ;$         # x/2, and the line ends of other formats
      | [−–—×·²³≤≥]           # typeset mathematics""",
    re.IGNORECASE | re.VERBOSE,
)


def parse(text: str) -> Problem:
    text = re.sub(r"[^\S\n ]", " ", text)  # HiGHS would make a no-break space part of a name
    text = _SUBSCRIPTS.sub(lambda match: match[0].translate(_HIDE), text)
    for number in _OUT_OF_RANGE.finditer(text):
        if abs(float(number[0])) in (0, math.inf) and float(re.split("[eE]", number[0])[0]):
            raise ValueError(
                f"line {line_at(text, number.start())}: {number[0]} is outside the range of float64"
            )
    try:
        model = read_model(text, ".lp")
    except Complaint as complaint:
        raise ValueError(_explain(str(complaint), text).translate(_SHOW)) from None
    variables = [name.translate(_SHOW) for name in model.variables]
    for hidden, name in zip(model.variables, variables, strict=True):
        if _FALSE_NAMES.search(name) or name.count("(") != name.count(")") or not name.isprintable():
            use = re.search(rf"{re.escape(hidden)}(?!{_IN_NAME})", text)
            raise ValueError(
                f"line {line_at(text, use.start() if use else 0)}: {name!r:.60} would be read as a "
                "variable; write terms like 2.5 x - 3 y + [ 4 x^2 ] / 2, or rename the variable"
            )
    return model.problem(variables)


def _explain(complaint: str, text: str) -> str:
    """HiGHS's complaint on one line, with the place in the file."""
    cause = " ".join(complaint.partition("\n")[0].split())
    if "below tolerance" in cause:
        return _too_small(cause, text)
    if "more warning" in cause or "further warning" in cause:
        return (
            "too many constraints repeat a variable or have a constant on the left to check; merge the terms"
        )
    place = re.search(r"--> .*:(\d+):\d+\n", complaint)
    if not place:
        return cause
    line, lines = int(place[1]), text.split("\n")
    if "not supported" in cause:
        return f"line {line}: {_unsupported(cause.split()[0], lines, line)}"
    cause = cause.replace("is ignored", "is not allowed")
    advice = re.search(r"= help: (.*)", complaint)
    return f"line {line}: {cause}" + (f"; {advice[1]}" if advice else "")


def _unsupported(kind: str, lines: list[str], line: int) -> str:
    if kind == "SOS":  # HiGHS points at the heading
        labels = _LABEL.findall(" ".join(lines[line - 1 : line + 2]))[:1]
    else:  # the constraint starts after the last line with a comparison
        start = next((i for i in range(line - 1, 0, -1) if re.search("[<>=]", lines[i - 1])), 0)
        before = " ".join(lines[start:line])
        labels = _LABEL.findall(re.split(r"(?i) (?:subject +to|such +that|s\.?t\.?) ", f" {before}")[-1])[-1:]
    article = "a" if kind == "quadratic" else "an"
    return not_supported(labels[0] if labels else "this", f"{article} {kind} constraint")


def _too_small(cause: str, text: str) -> str:
    """HiGHS gives only the size of what it dropped: a number in the file, or half of one in x*y."""
    reported = re.search(r"in \[(\S+),", cause)
    size = float(reported[1]) if reported else math.nan
    numbers = (
        number
        for number in _NUMBER.finditer(text)
        if any(math.isclose(float(number[0]), size * factor, rel_tol=1e-4) for factor in (1, 2, 0.5))
    )
    number = next(numbers, None)
    if number is None:
        return too_small(f"{size:g}, a sum of terms,")
    return f"line {line_at(text, number.start())}: {too_small(number[0])}"
