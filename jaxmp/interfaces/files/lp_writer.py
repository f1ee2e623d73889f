"""A problem in the CPLEX LP format."""

import math
from collections.abc import Iterable, Iterator

from jaxmp.interfaces.files.listing import OBJECTIVE, model_of
from jaxmp.interfaces.files.model import NO_LOWER, Expression
from jaxmp.problem import Problem

_LINE_LENGTH = 100  # after which a line is broken. CPLEX reads 560 characters


def render(problem: Problem) -> str:
    """The objective names every variable, since their order is that of first appearance."""
    model = model_of(problem)
    names, f = list(model.variables), model.objective
    terms = [f"{f.linear.get(i, 0.0):+} {name}" for i, name in enumerate(names)]
    terms += [*_brackets(f, names, is_halved=True), *[f"{f.constant:+}"] * bool(f.constant)]
    lines = ["Maximize" if model.maximize else "Minimize", *_wrapped([f"{OBJECTIVE}:", *terms]), "Subject To"]
    for name, expression, lower, upper in model.rows:
        terms = [f"{value:+} {names[i]}" for i, value in expression.linear.items()]
        terms += _brackets(expression, names, is_halved=False)
        sense, limit = (
            ("=", upper) if lower == upper else ("<=", upper) if lower == NO_LOWER else (">=", lower)
        )
        lines += _wrapped([f"{name}:", *(terms or [f"0 {names[0]}"]), f"{sense} {limit.value}"])
    lines.append("Bounds")
    for name, variable in model.variables.items():
        lower, upper = variable.lower, variable.upper
        if (lower.value, upper.value) != (0, math.inf):
            lines.append(f" {lower.value} <= {name} <= {upper.value:+}")
    if model.discrete:
        lines += ["Generals", *_wrapped(variable.name for variable, _, _ in model.discrete)]
    return "\n".join([*lines, "End", ""])


def _brackets(expression: Expression, names: list[str], *, is_halved: bool) -> list[str]:
    """The quadratic terms, if there are any."""
    factor = 2 if is_halved else 1
    terms = [
        f"{factor * value / 2:+} {names[i]} ^2" if i == j else f"{factor * value:+} {names[i]} * {names[j]}"
        for (i, j), value in expression.hessian.items()
    ]
    return ["+ [", *terms, "] / 2" if is_halved else "]"] if terms else []


def _wrapped(words: Iterable[str]) -> Iterator[str]:
    line = ""
    for word in words:
        if line and len(line) + len(word) > _LINE_LENGTH:
            yield line
            line = ""
        line += " " + word
    yield line
