"""Polynomials in scaled variables, multiplied out. Each coefficient is right but for one rounding."""

from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate
from jaxmp.base.entries import Entries, matches
from jaxmp.lowering.scaling import Scaling
from jaxmp.problem.polynomials import Polynomials


class Monomials(NamedTuple):
    """The terms value·v[left]·v[right] of some rows, with left ≤ right."""

    rows: np.ndarray
    left: np.ndarray
    right: np.ndarray
    values: np.ndarray

    def only(self, chosen: np.ndarray) -> "Monomials":
        return Monomials(*(each[chosen] for each in self))

    def then(self, more: "Monomials") -> "Monomials":
        return Monomials(*map(np.concatenate, zip(self, more, strict=True)))


class Expanded(NamedTuple):
    """Function i is constantsᵢ + linearᵢ·x and its monomials."""

    monomials: Monomials
    linear: Entries
    constants: np.ndarray


def expanded(functions: Polynomials, scaling: Scaling, signs: np.ndarray) -> Expanded:
    """Each function times its sign. Its value and gradient at the shift are the constant and the slopes."""
    n, unit = len(scaling.unit), scaling.unit
    C, D = functions.C.scaled(signs[functions.owners], unit), functions.D.scaled(columns=unit)
    i, j = matches(C.rows, D.rows)
    left, right = np.minimum(C.columns[i], D.columns[j]), np.maximum(C.columns[i], D.columns[j])
    products, errors = accurate.two_product(C.values[i], D.values[j])
    terms = Entries(functions.owners[C.rows[i]] * n + left, right, products, (functions.count * n, n)).merged(
        errors
    )
    linear = functions.gradients(scaling.shift).scaled(signs, unit)
    monomials = Monomials(terms.rows // n, terms.rows % n, terms.columns, terms.values)
    return Expanded(monomials, linear.only(linear.values != 0), signs * functions.values(scaling.shift))


def count_of_terms(functions: Polynomials) -> float:
    """Before like ones are merged."""
    return float(functions.C.by_row(None) @ functions.D.by_row(None))
