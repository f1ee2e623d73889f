"""A problem's objective and quadratic constraints as rows of monomials, with their limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate
from jaxmp.base.tolerances import EPS, FAR
from jaxmp.form.factorable.form import Role
from jaxmp.form.factorable.operation import Operation
from jaxmp.lowering.factorable.monomials import Expanded, count_of_terms, expanded
from jaxmp.lowering.leeway import are_exact, is_rounded
from jaxmp.lowering.scaling import Scaling
from jaxmp.lowering.squares import floor_for
from jaxmp.problem import Linear, Polynomial, Problem, quadratic_rows
from jaxmp.problem.polynomials import Polynomials

_MOST_TERMS = 3_000_000  # of the products multiplied out. Past this, their few factors are the better form
_DATA_ROUNDINGS = 4  # of a term: its coefficient, two variables and the limit
_DECIMALS = 1e4  # the finest decimal step that is looked for, as its inverse
_STRIDE_BITS = 30  # coefficients that need more have no common step worth knowing


class Nested(NamedTuple):
    """The columns t and z of formulas, which follow x in the order of their making, and what the rows are."""

    box: np.ndarray
    steps: np.ndarray
    operations: Sequence[Operation]
    roles: np.ndarray  # of the rows. The definitions come last
    defined: np.ndarray  # the t of each of those
    idle: np.ndarray  # as in `Factorable`
    depth: int = 1
    margin: float = 0.0  # the rounding of the objective's constant
    plain_rows: tuple[int, ...] = ()  # those that are not diagonalised, since they must share their products


def flat(count: int) -> Nested:
    """For so many rows over x alone."""
    roles, idle = np.full(count, Role.STATED), np.zeros((2, count), bool)
    return Nested(np.zeros((2, 0)), np.zeros(0), (), roles, np.zeros(0, int), idle)


class Functions(NamedTuple):
    """Row 0 is the objective, to be minimised, or 0 for a product. The limits are less the constants."""

    terms: Expanded
    lower: np.ndarray
    upper: np.ndarray
    nested: Nested

    @property
    def senses(self) -> np.ndarray:
        is_idle = (np.isinf([self.lower, self.upper]) | self.nested.idle)[:, 1:]
        return np.append(1, 1 * is_idle[0] - is_idle[1])

    def floor(self, box: np.ndarray) -> float:
        """The s of the gap, from the most that one term changes over a unit of x."""
        (rows, left, right, values), linear, _ = self.terms
        box = np.hstack([box, self.nested.box])
        origin, widths, values = np.clip(0, *box), np.minimum(box[1] - box[0], 1), values * (rows == 0)
        gradient = linear.by_column(linear.values * (linear.rows == 0))
        gradient += np.bincount(
            np.append(left, right), np.tile(values, 2) * origin[np.append(right, left)], len(origin)
        )
        curved = np.abs(values * widths[left] * widths[right]).max(initial=0)
        return float(floor_for(max(np.abs(gradient * widths).max(), curved)))

    def stride(self, steps: np.ndarray, box: np.ndarray) -> tuple[float, float]:
        """A step or 0, and how far the objective less its constant can be from a multiple of it.

        Decimal costs, such as tenths, are multiples of their step only up to rounding.
        """
        (rows, left, right, values), linear, _ = self.terms
        steps, box = np.append(steps, self.nested.steps), np.hstack([box, self.nested.box])
        reach, own = np.abs(box).max(axis=0), linear.only(linear.rows == 0)

        def times(sizes: np.ndarray) -> np.ndarray:
            return np.abs(
                np.append((values * sizes[left] * sizes[right])[rows == 0], own.values * sizes[own.columns])
            )

        if not len(strides := times(steps)) or not strides.all():
            return 0.0, 0.0
        if exact := accurate.common_step(strides, _STRIDE_BITS):
            return exact, 0.0
        multiples = np.round(strides * _DECIMALS)
        is_decimal = (
            np.abs(strides * _DECIMALS - multiples) <= 2 * EPS * multiples
        ).all() and multiples.max() < 1 / EPS
        if not is_decimal or not (total := float(times(reach).sum())) < FAR * FAR * strides.min():
            return 0.0, 0.0
        return math.gcd(*multiples.astype(int).tolist()) / _DECIMALS, 4 * _DATA_ROUNDINGS * EPS * total


def functions_of(problem: Problem, scaling: Scaling, box: np.ndarray) -> Functions | None:
    """None if they have too many terms. A limit gets leeway for the rounding of its data near the origin."""
    n, rows, f = len(scaling.unit), quadratic_rows(problem), problem.objective
    objective = f if isinstance(f, Polynomial) else Linear(np.zeros(n))
    functions = Polynomials([objective, *(each.function for each in problem.quadratic_constraints)], n)
    if count_of_terms(functions) > _MOST_TERMS:
        return None
    terms = expanded(functions, scaling, np.append(problem.sign, np.ones(functions.count - 1)))
    limits = np.hstack([[[-np.inf], [np.inf]], np.zeros((2, 0)) if rows is None else [rows.lb, rows.ub]])
    room, error = accurate.two_sum(limits, -terms.constants)
    leeway = np.abs(np.nan_to_num(error)) + EPS * np.abs(terms.constants) * scaling.shift.any()
    if not scaling.is_literal:
        corners = (scaling.to_user(np.clip(end, *box)) for end in (-1.0, 1.0))
        noise = _DATA_ROUNDINGS * EPS * np.maximum(*map(functions.terms, corners))
        is_inexact = _has_rounded_data(functions) | is_rounded(limits).any(axis=0)
        is_inexact |= not are_exact(scaling.shift, problem.bounds)
        is_a_sign = (limits == 0) & _is_one_term(functions, terms, scaling)  # which no rounding changes
        leeway += np.where(is_inexact & ~is_a_sign, noise, 0.0)
    lower, upper = room + np.array([[-1.0], [1.0]]) * leeway * (1 + 2 * EPS)
    return Functions(terms, lower, upper, flat(len(lower)))


def _is_one_term(f: Polynomials, terms: Expanded, scaling: Scaling) -> np.ndarray:
    """As x·y is, and not as what is left of terms that cancel. `f.terms` counts a product twice."""
    counts = np.bincount(terms.monomials.rows, minlength=f.count) + terms.linear.by_row(None)
    if not (is_single := counts == 1).any():
        return is_single
    corner = scaling.to_user(np.ones(len(scaling.unit)))
    return is_single & (f.terms(scaling.shift) == 0) & (4 * np.abs(f.values(corner)) > f.terms(corner))


def _has_rounded_data(f: Polynomials) -> np.ndarray:
    products = is_rounded(f.e) | is_rounded(f.g)
    for factors in f.C, f.D:
        products |= factors.by_row(is_rounded(factors.values)) > 0
    counts = np.bincount(f.owners, products, f.count) + f.linear.by_row(is_rounded(f.linear.values))
    return (counts > 0) | is_rounded(f.constants)
