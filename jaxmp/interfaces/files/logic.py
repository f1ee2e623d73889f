"""Semi-continuous variables, ordered sets and indicators, restated with binaries after the file's variables.

Each says that some variable is 0 when a switch is off. A finite bound of that variable gives a linear row.
For an infinite one no big M is invented: the product of the variable and a binary must be 0.
"""

import math

from jaxmp.interfaces.files.model import (
    NO_LOWER,
    NO_UPPER,
    ZERO,
    BadLine,
    Expression,
    Indicator,
    Kind,
    Limit,
    Model,
    OrderedSet,
    Row,
    Variable,
)
from jaxmp.problem import Problem

ONE = Limit(1.0)
_SEMIS = (Kind.SEMI_CONTINUOUS, Kind.SEMI_INTEGER)


def problem_of(model: Model) -> Problem:
    """The model is changed on the way."""
    model.check_limits()
    for variable, kind, _ in model.discrete:
        if kind is Kind.BINARY:
            variable.lower, variable.upper = max(variable.lower, ZERO), min(variable.upper, ONE)
    integers = {variable.index for variable, kind, _ in model.discrete if kind is not Kind.SEMI_CONTINUOUS}
    semis = {variable.index: variable for variable, kind, _ in model.discrete if kind in _SEMIS}
    for variable in semis.values():
        _allow_zero(model, variable)
    for each in model.sets:
        _keep_to_a_window(model, each)
    for indicator in model.indicators:
        switch = indicator.switch
        if switch.index not in integers or switch.lower.value < 0 or switch.upper.value > 1:
            raise BadLine(indicator.line, f"{switch.name:.60} switches a row, so it must be binary")
        _add_slack(model, indicator)
    return model.problem()


def _allow_zero(model: Model, variable: Variable) -> None:
    """It is 0, or else within its bounds."""
    if variable.lower.value > variable.upper.value:
        variable.lower = variable.upper = ZERO
    elif not variable.lower.value <= 0 <= variable.upper.value:
        off = _new_binary(model, f"{variable.name}#off")
        _zero_if(model, variable, Expression({off.index: 1.0}), variable.name)
        variable.lower, variable.upper = min(variable.lower, ZERO), max(variable.upper, ZERO)


def _keep_to_a_window(model: Model, ordered: OrderedSet) -> None:
    """A binary for each run of `size` neighbours says that all the other members are 0."""
    name, members = ordered.name or "sos", ordered.in_order()
    if (count := len(members) - ordered.size + 1) <= 1:
        return
    windows = [_new_binary(model, f"{name}#{k}").index for k in range(count)]
    model.rows.append(Row(name, Expression(dict.fromkeys(windows, 1.0)), ONE, ONE))
    for k, member in enumerate(members):
        holding = windows[max(k - ordered.size + 1, 0) : k + 1]
        if len(holding) < count:
            _zero_if(model, member, Expression(dict.fromkeys(holding, -1.0), constant=1.0), name)


def _add_slack(model: Model, indicator: Indicator) -> None:
    """The slack takes up any excess over the row's limits, and is 0 when the switch has its value."""
    row, switch = indicator.row, indicator.switch.index
    slack = _new_variable(model, f"{row.name or 'indicator'}#slack")
    slack.lower = NO_LOWER if row.lower.value > -math.inf else ZERO
    slack.upper = NO_UPPER if row.upper.value < math.inf else ZERO
    row.expression.add_linear(slack.index, -1.0)
    is_in_force = Expression({switch: 1.0}) if indicator.value else Expression({switch: -1.0}, constant=1.0)
    _zero_if(model, slack, is_in_force, row.name)


def _zero_if(model: Model, variable: Variable, off: Expression, name: str) -> None:
    """`off` is linear, and is 0 or 1. At 0 the variable keeps the bounds that it has now."""
    ends = variable.lower.value, variable.upper.value
    for end, limits in zip(ends, ((ZERO, NO_UPPER), (NO_LOWER, ZERO)), strict=True):
        if end and math.isfinite(end):  # x − end·(1 − off)
            terms = {variable.index: 1.0} | {i: end * value for i, value in off.linear.items()}
            model.rows.append(Row(name, Expression(terms, constant=end * (off.constant - 1)), *limits))
    if math.isinf(max(map(abs, ends))):
        product = Expression()
        product.add_product(variable.index, _as_variable(model, off, f"{variable.name}#off"), 1.0)
        model.rows.append(Row(name, product, ZERO, ZERO))


def _as_variable(model: Model, switch: Expression, name: str) -> int:
    """The index of a binary that equals it. One product that must be 0 is searched faster than a sum."""
    if not switch.constant:
        return next(iter(switch.linear))
    binary = _new_binary(model, name)
    tie = Expression(switch.linear | {binary.index: -1.0}, constant=switch.constant)
    model.rows.append(Row(binary.name, tie, ZERO, ZERO))
    return binary.index


def _new_binary(model: Model, name: str) -> Variable:
    binary = _new_variable(model, name)
    binary.upper = ONE
    model.discrete.append((binary, Kind.BINARY, 0))
    return binary


def _new_variable(model: Model, name: str) -> Variable:
    while name in model.variables:
        name += f"#{len(model.variables)}"
    return model.variable(name)
