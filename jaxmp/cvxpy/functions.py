"""A table's row as one of jaxmp's functions: linear, quadratic, or a product."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.arrays import Array
from jaxmp.cvxpy.expressions import TOO_SMALL, Tables, rows_of, table_of
from jaxmp.cvxpy.terms import Factor, Monomial, Row, key_of, negated
from jaxmp.cvxpy.variables import Unsupported
from jaxmp.problem import Linear, Product, ProductConstraint, Quadratic, QuadraticConstraint, SumOfProducts

_SHAPES = "one product, a weighted sum of logarithms, or a quadratic"


class Goal(NamedTuple):
    """cvxpy's objective is offset + sign·function, or its logarithm."""

    function: Product | SumOfProducts | Quadratic
    sign: float = 1.0
    offset: float = 0.0
    is_logarithm: bool = False


class CurvedRow(NamedTuple):
    """A row ≤ 0 or = 0. Raising that 0 moves the constraint's limit by sign / divisor times as much."""

    constraint: ProductConstraint | QuadraticConstraint
    owner: Any  # the part of the cvxpy problem that it stands for
    sign: float = 1.0
    divisor: Product | None = None


class Functions:
    """A product needs factors that are not negative. The `box` (2, n) and `rows` (A, b) tell signs."""

    def __init__(self, tables: Tables, box: np.ndarray, rows: tuple[Array, np.ndarray] | None = None) -> None:
        self._tables, self._n, self._rows = tables, tables.first_term - 1, rows
        self._box = np.hstack([np.ones((2, 1)), box])
        self._is_never_zero = np.append(True, tables.variables.is_never_zero)

    def objective(self, row: Row, shown: Any) -> Goal:
        affine, terms = self._split(row)
        if math.isinf(constant := affine.get(0, 0.0)):  # the logarithm of 0, or of 1/0
            return Goal(Product(np.zeros(self._n), 0, -np.sign(constant)), is_logarithm=True)
        if terms and all(term.is_logarithm for _, term in terms) and affine.keys() <= {0}:
            return Goal(self._exponential(affine, terms), is_logarithm=True)
        if len(terms) == 1 and affine.keys() <= {0} and self._suits_a_product(terms):
            term = self._oriented(*terms[0])
            return Goal(self._product(term), math.copysign(1, term.coefficient), affine.get(0, 0.0))
        return Goal(self._quadratic(affine, terms, shown, f"it is not {_SHAPES}"))

    def limit(self, row: Row, is_equality: bool, shown: Any) -> CurvedRow:
        """For a row that has terms."""
        affine, terms = self._split(row)
        if all(term.is_logarithm for _, term in terms) and affine.keys() <= {0}:
            return CurvedRow(
                ProductConstraint(self._exponential(affine, terms), float(is_equality), 1.0), shown
            )
        is_bare = len(terms) == 1 and affine.keys() == {0} and (affine[0] < 0) != (terms[0][0] < 0)
        is_quadratic = self.is_quadratic(row)
        if len(terms) + bool(affine) <= 2 and (is_bare or not is_quadratic) and self._suits_a_product(terms):
            sides = [self._oriented(weight, term) for weight, term in terms]
            if len(sides) == 1:
                sides.append(self._opposite(affine, sides[0]))
            # With equal signs the row holds always or never, and the solver may say so without checking them.
            are_opposed = np.sign(sides[0].coefficient) != np.sign(sides[1].coefficient)
            if are_opposed or (not is_quadratic and all(map(self._has_known_signs, sides))):
                return self._ratio(sides[0], sides[1], is_equality, shown)
        cause = f"it is neither a limit on {_SHAPES}, nor one product on each side"
        function = self._quadratic(affine, terms, shown, cause)
        return CurvedRow(QuadraticConstraint(function, 0.0 if is_equality else None, 0.0), shown)

    def matrix(self, rows: list[Row]) -> tuple[Array, np.ndarray]:
        """C and d of affine rows."""
        table = table_of(rows, 1 + self._n)
        return matrices.vstack([table[:, 1:]]), table[:, :1].toarray().ravel()

    def is_quadratic(self, row: Row) -> bool:
        return all(_is_quadratic(term) for _, term in self._split(row)[1])

    def is_nonnegative(self, row: Row) -> bool:
        """Whether the box shows that of an affine row, or a constraint says it in so many words."""
        return self.least(row) >= 0 or key_of(row) in self._slacks

    def least(self, row: Row, sign: float = 1.0) -> float:
        """Of sign × an affine row, over the box."""
        return sum(sign * value * self._box[int(sign * value < 0), j] for j, value in row.items())

    @functools.cached_property
    def _slacks(self) -> set[tuple]:
        """The keys of b − A·x."""
        if self._rows is None:
            return set()
        A, b = self._rows
        return set(
            map(key_of, rows_of(sp.hstack([sp.csr_array(b[:, None]), sp.csr_array(-A)], format="csr")))
        )

    def _has_known_signs(self, term: Monomial) -> bool:
        return all(self.is_nonnegative(factor.row) for factor in term.factors)

    def _split(self, row: Row) -> tuple[Row, list[tuple[float, Monomial]]]:
        first = self._tables.first_term
        terms = [(weight, self._tables.terms[j - first]) for j, weight in row.items() if j >= first]
        return {j: value for j, value in row.items() if j < first}, terms

    def _suits_a_product(self, terms: list[tuple[float, Monomial]]) -> bool:
        """A quadratic does only if its factors' signs are known. Other products have no other form."""
        if any(term.is_logarithm for _, term in terms):
            return False
        if not all(_is_quadratic(term) for _, term in terms):
            return True
        rows = [factor.row for _, term in terms for factor in term.factors]
        return all(max(self.least(row), self.least(row, -1.0)) >= 0 for row in rows)

    def _oriented(self, weight: float, term: Monomial) -> Monomial:
        """weight × term, with each factor that is never positive negated, as in −x·y·z."""
        coefficient, factors = weight, []
        for row, exponent, may_be_negative in term.factors:
            if may_be_negative and not self.least(row) > 0 and self.is_nonnegative(negated(row)):
                coefficient, row = coefficient * (-1) ** int(exponent), negated(row)
            factors.append(Factor(row, exponent))
        return Monomial(coefficient, tuple(factors))

    def _opposite(self, affine: Row, other: Monomial) -> Monomial:
        """An affine row as a product. Unless it is constant, its coefficient opposes the other's."""
        if affine.keys() <= {0}:
            return Monomial(affine.get(0, 0.0))
        sign = -math.copysign(1, other.coefficient)
        return Monomial(sign, (Factor({j: sign * value for j, value in affine.items()}, 1.0),))

    def _ratio(self, first: Monomial, second: Monomial, is_equality: bool, shown: Any) -> CurvedRow:
        """first + second ≤ 0 as a limit on their ratio."""
        if all(map(self._can_vanish, (first, second))) and second.factors:
            raise Unsupported(
                shown, "both sides can be 0 at once; keep one positive by a bound or by pos=True"
            )
        divisor, sign = Monomial(1.0, second.factors), math.copysign(1, first.coefficient)
        limit, ratio = 0.0 - sign * second.coefficient, self._product(first.times(divisor.power(-1.0)))
        lb, ub = (limit, limit) if is_equality else (0.0, limit) if sign > 0 else (limit, np.inf)
        return CurvedRow(ProductConstraint(ratio, lb, ub), shown, sign, self._product(divisor))

    def _can_vanish(self, term: Monomial) -> bool:
        def is_positive(row: Row) -> bool:
            has_strict_part = any(
                self._is_never_zero[j] and self.least({j: value}) >= 0 for j, value in row.items()
            )
            return self.least(row) > 0 or (
                has_strict_part and all(self.least({j: value}) >= 0 for j, value in row.items())
            )

        return any(factor.exponent > 0 and not is_positive(factor.row) for factor in term.factors)

    def _product(self, term: Monomial) -> Product:
        """Without the sign of its coefficient."""
        size, factors = abs(term.coefficient), term.factors
        if size != 1 or not factors:
            factors = (*factors, Factor({0: size}, 1.0))
        return Product(
            *self.matrix([factor.row for factor in factors]), [factor.exponent for factor in factors]
        )

    def _exponential(self, affine: Row, logarithms: list[tuple[float, Monomial]]) -> Product:
        """The product whose logarithm is the weighted sum, plus a constant."""
        factors = [Factor({0: math.e}, affine[0])] if affine else []
        for weight, term in logarithms:
            factors += Monomial(1.0, term.factors).power(weight).factors
            factors += [Factor({0: term.coefficient}, weight)] * (term.coefficient != 1)
        return self._product(Monomial(1.0, tuple(factors)))

    def _quadratic(
        self, affine: Row, terms: list[tuple[float, Monomial]], shown: Any, cause: str
    ) -> SumOfProducts | Quadratic:
        """A matrix Q for many products without offsets, where no digits are lost by multiplying them out."""
        if not all(_is_quadratic(term) for _, term in terms):
            raise Unsupported(shown, cause)
        linear, constant = self.matrix([affine])
        if not terms:
            return Linear(matrices.row(linear, 0), constant[0])
        pairs = [
            [*(f.row for f in term.factors for _ in range(int(f.exponent))), {0: 1.0}, {0: 1.0}]
            for _, term in terms
        ]
        (C, e), (D, g) = (self.matrix([pair[side] for pair in pairs]) for side in (0, 1))
        weights = np.array([weight for weight, _ in terms])
        sizes = _smallest(C, e) * abs(weights)
        if not sizes.all():
            raise Unsupported(shown, TOO_SMALL)
        C, e = matrices.scaled(C, rows=weights), weights * e
        is_simple = not (e.any() or g.any()) and ((C != 0).sum(axis=1) <= 1).all()
        if 2 * len(terms) >= self._n and is_simple and (sizes * _smallest(D, g)).all():
            return Quadratic(C.T @ D + D.T @ C, matrices.row(linear, 0), constant[0])
        return SumOfProducts(C, e, D, g, linear=matrices.row(linear, 0), constant=constant[0])


def _smallest(C: Array, d: np.ndarray) -> np.ndarray:
    """The least size of a nonzero coefficient in each row of C·x + d."""
    rows, _, values = matrices.entries(C)
    sizes = np.where(d != 0, abs(d), np.inf)
    np.minimum.at(sizes, rows, abs(values))
    return sizes


def _is_quadratic(term: Monomial) -> bool:
    exponents = [factor.exponent for factor in term.factors]
    is_polynomial = all(factor.may_be_negative and factor.exponent >= 0 for factor in term.factors)
    return not term.is_logarithm and is_polynomial and sum(exponents) <= 2
