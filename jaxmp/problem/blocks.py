"""A problem's nonlinear constraints in blocks, each of which is evaluated at once."""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmp.base.accurate import unless_cancelled
from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import EPS, FEASIBILITY, STRICT
from jaxmp.problem.constraints import QUADRATIC_ROUNDINGS, Excess, Linearised, QuadraticConstraint
from jaxmp.problem.objective import Affine
from jaxmp.problem.polynomials import Polynomials
from jaxmp.problem.problem import Problem
from jaxmp.problem.quadratics import slope_error


class Block(Protocol):
    """Some constraints in a row. The methods are those of `Limited`, which is a block of one."""

    def values(self, x: Array) -> Array: ...
    def normals(self, x: Array, factors: Array) -> Array: ...
    def curvature(self, weights: Array, moves: Array, factors: Array) -> Array: ...
    def value_errors(self, x: Array, factors: Array, blur: Array, accuracy: float) -> Array: ...
    def gradient_errors(self, weights: Array, x: Array, factors: Array, unit: Array) -> Array: ...
    def excess(self, x: Array) -> Excess: ...
    def linearised(self, x: np.ndarray) -> list[Linearised]: ...
    def affine_parts(self) -> list[Affine]: ...


class Placed(NamedTuple):
    index: int  # type: ignore[assignment]  # of its first constraint in `problem.nonlinear`
    rows: slice  # among all the nonlinear rows
    block: Block


class QuadraticRows:
    """Quadratic constraints in n variables, on the host."""

    def __init__(self, constraints: Sequence[QuadraticConstraint], n: int) -> None:
        self.functions, self.count = Polynomials([each.function for each in constraints], n), len(constraints)
        self.lb, self.ub = np.array([(float(each.lb), float(each.ub)) for each in constraints]).T
        self._held = self.functions.gradient_changes(np.ones(n))

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.functions.values(x)

    def normals(self, x: np.ndarray, factors: None = None) -> Array:
        slopes, terms = self.functions.gradients(x), self.functions.gradient_terms(x)
        return slopes.with_values(unless_cancelled(slopes.values, terms.values, STRICT)).matrix()

    def curvature(self, weights: np.ndarray, moves: np.ndarray, factors: None) -> np.ndarray:
        return self.functions.hessian_times(weights, moves)

    def value_errors(self, x: np.ndarray, factors: None, blur: np.ndarray, accuracy: float) -> np.ndarray:
        return abs(self.functions.gradients(x)) @ blur + STRICT * self.functions.terms(x)

    def gradient_errors(self, weights: np.ndarray, x: np.ndarray, factors: None, unit: np.ndarray) -> Array:
        f = self.functions
        slopes, terms, changes = f.gradients(x), f.gradient_terms(x), f.gradient_changes(unit)
        return np.abs(weights) @ slopes.with_values(slope_error(slopes.values, terms.values, changes.values))

    def excess(self, x: np.ndarray) -> Excess:
        values, terms = self.values(x), self.functions.terms(x)
        lengths = self._held.by_row(x[self._held.columns] != 0) + QUADRATIC_ROUNDINGS
        amounts = np.stack([values - self.ub, self.lb - values], axis=1).ravel()
        return Excess(amounts, np.repeat(EPS * lengths * terms, 2), np.repeat(FEASIBILITY * terms, 2))

    def linearised(self, x: np.ndarray) -> list[Linearised]:
        normals, (amounts, roundings, _) = self.normals(x), self.excess(x)
        return [
            Linearised(sign * normals, amounts[side::2], roundings[side::2])
            for side, sign in enumerate((1, -1))
        ]

    def affine_parts(self) -> list[Affine]:
        rows, offsets = self.functions.affine_parts()
        return [(rows.matrix(), offsets)]


_KNOWN: weakref.WeakKeyDictionary[Problem, QuadraticRows] = weakref.WeakKeyDictionary()


def quadratic_rows(problem: Problem) -> QuadraticRows | None:
    if not problem.quadratic_constraints:
        return None
    return _KNOWN.get(problem) or _KNOWN.setdefault(
        problem, QuadraticRows(problem.quadratic_constraints, len(problem.bounds))
    )


def in_blocks(problem: Problem, x: Array = None) -> list[Placed]:
    """For a JAX array x, each constraint is its own block."""
    is_on_host, placed, first = x is None or isinstance(x, np.ndarray), [], 0
    nonlinear, products = problem.nonlinear, len(problem.product_constraints)
    rows = quadratic_rows(problem) if is_on_host else None
    for i in (
        (*range(products + 1), *range(products + len(rows.lb), len(nonlinear)))
        if rows
        else range(len(nonlinear))
    ):
        each = nonlinear[i]
        block: Any = rows if rows and i == products else each
        if is_on_host and isinstance(block, QuadraticConstraint):
            block = QuadraticRows([block], len(problem.bounds))
        placed.append(Placed(i, slice(first, first := first + block.count), block))
    return placed
