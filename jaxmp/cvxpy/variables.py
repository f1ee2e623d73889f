"""cvxpy's variables as one vector x: in the problem's order, and each by columns, as cvxpy flattens them."""

from typing import Any

import cvxpy as cp
import numpy as np

from jaxmp.base.arrays import dense

_TAKEN = {"nonneg", "nonpos", "pos", "neg", "bounds", "integer", "boolean"}
_EXCERPT = 80  # characters of an expression in a message: one line of a terminal


class Unsupported(cp.SolverError, ValueError):
    """A model that jaxmp cannot take."""

    def __init__(self, what: object, cause: str) -> None:
        super().__init__(f"{cause}. jaxmp cannot take {excerpt(what)}")


def excerpt(expression: object) -> str:
    text = " ".join(str(expression).split())
    return text if len(text) <= _EXCERPT else f"{text[:_EXCERPT]}..."


def constant_value(expression: Any) -> np.ndarray:
    if expression.is_complex():
        raise Unsupported(expression, "it is complex")
    for parameter in expression.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"the parameter {parameter.name()} has no value")
    value = expression.value
    return value if hasattr(value, "toarray") else np.asarray(value, dtype=float)


class Variables:
    """Where each variable lies in x, with the bounds and the integers that their attributes state."""

    def __init__(self, variables: list[Any]) -> None:
        ends = np.cumsum([0, *(variable.size for variable in variables)]).tolist()
        self.spans = {variable.id: slice(*ends[i : i + 2]) for i, variable in enumerate(variables)}
        self.n, self._variables = ends[-1], variables
        self.bounds = np.concatenate([_bounds(variable) for variable in variables])
        self.integers = np.concatenate(
            [_marked(each, each.integer_idx) | _marked(each, each.boolean_idx) for each in variables]
        )
        self.is_never_zero = np.concatenate(
            [np.full(each.size, each.is_pos() or each.is_neg()) for each in variables]
        )

    def names(self) -> list[str]:
        return [
            variable.name() + (str(list(index[::-1])) if index else "")
            for variable in self._variables
            for index in np.ndindex(variable.shape[::-1])
        ]

    def values(self, x: np.ndarray) -> dict[int, np.ndarray]:
        return {each.id: x[self.spans[each.id]].reshape(each.shape, order="F") for each in self._variables}

    def start(self) -> np.ndarray | None:
        """The variables' present values, if they all have one."""
        if any(variable.value is None for variable in self._variables):
            return None
        return np.concatenate([np.ravel(variable.value, order="F") for variable in self._variables])


def _bounds(variable: Any) -> np.ndarray:
    """(size, 2). Like cvxpy's solvers, this lets a `pos` variable reach 0."""
    attributes = variable.attributes
    for name, value in attributes.items():
        if name not in _TAKEN and value not in (False, None):
            raise Unsupported(variable, f"it has the attribute {name}")
    ends = np.array([np.full(variable.size, -np.inf), np.full(variable.size, np.inf)])
    for side, end in enumerate(attributes["bounds"] or ()):
        if end is not None:
            end = constant_value(end) if isinstance(end, cp.Expression) else end
            ends[side] = np.broadcast_to(dense(end), variable.shape).ravel(order="F")
    is_boolean = _marked(variable, variable.boolean_idx)
    lower = np.where(is_boolean | attributes["nonneg"] | attributes["pos"], 0.0, -np.inf)
    upper = np.where(attributes["nonpos"] or attributes["neg"], 0.0, np.where(is_boolean, 1.0, np.inf))
    return np.column_stack([np.maximum(ends[0], lower), np.minimum(ends[1], upper)])


def _marked(variable: cp.Variable, indices: Any) -> np.ndarray:
    """`indices` has the entries' places along each axis."""
    marks = np.zeros(variable.shape or 1, bool)
    if len(indices):
        marks[tuple(indices)] = True
    return marks.ravel(order="F")
