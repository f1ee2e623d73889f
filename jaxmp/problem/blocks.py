"""A problem's nonlinear constraints in blocks, each of which is evaluated at once."""

import weakref
from typing import Protocol

import numpy as np

from jaxmp.base.accurate import unless_cancelled
from jaxmp.base.arrays import Array
from jaxmp.base.tolerances import EPS, FEASIBILITY, STRICT
from jaxmp.problem.constraints import Excess, Linearised
from jaxmp.problem.objective import Affine
from jaxmp.problem.polynomials import Polynomials
from jaxmp.problem.problem import Problem
from jaxmp.problem.quadratics import slope_error

_ROUNDINGS = 4  # of a quadratic, besides a sum's: of a coefficient, two variables, and the limit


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


class QuadraticRows:
    """All the quadratic constraints of a problem, on the host."""

    def __init__(self, problem: Problem) -> None:
        constraints = problem.quadratic_constraints
        self.functions = Polynomials([each.function for each in constraints], len(problem.bounds))
        self.lb, self.ub = np.array([(float(each.lb), float(each.ub)) for each in constraints]).T
        self._held = self.functions.gradient_changes(np.ones(len(problem.bounds)))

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
        lengths = self._held.by_row(x[self._held.columns] != 0) + _ROUNDINGS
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
    return _KNOWN.get(problem) or _KNOWN.setdefault(problem, QuadraticRows(problem))


def in_blocks(problem: Problem, x: Array = None) -> list[tuple[slice, Block]]:
    """Each block, with its places in `problem.nonlinear`. For a JAX array x, each constraint is its own."""
    is_on_host = x is None or isinstance(x, np.ndarray)
    singles = problem.product_constraints if is_on_host else problem.nonlinear
    blocks: list[tuple[slice, Block]] = [(slice(i, i + 1), each) for i, each in enumerate(singles)]
    if is_on_host and (rows := quadratic_rows(problem)) is not None:
        blocks.append((slice(len(singles), len(singles) + len(rows.lb)), rows))
    return blocks
