"""A cvxpy expression as a *table*: a sparse matrix with a row for each of its entries.

The columns stand for 1, for the entries of x, and then for *terms*: products of powers of affine functions,
and logarithms of those. So every affine operation of cvxpy is a product of matrices.

A term has one column however often it occurs, and a product that is really affine, such as 0·x·y or x¹, has
none. So a term of weight 0, or one that cancels, leaves no trace in a row. Its domain stays, as it does for
cvxpy's own solvers.
"""

import functools
import math
from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm

from jaxmp.base.arrays import dense
from jaxmp.base.tolerances import EPS
from jaxmp.cvxpy.terms import Factor, Monomial, Row
from jaxmp.cvxpy.variables import Unsupported, Variables, constant_value, excerpt
from jaxmp.lowering.leeway import is_rounded

_SUM_ERROR = 2 * EPS  # of the sizes of a sum's rounded terms
_CANCELLATION = 4  # times less than its terms: a larger sum is about as accurate as they are
_CLEARLY_APART = 100  # such errors between the decimals, so that few sums are near one by chance
_NOT_AFFINE = (cp.cumprod, cp.real, cp.imag)  # over the reals, though cvxpy files them with the affine atoms
NOT_FINITE = "a coefficient in it is infinite or NaN, as after an overflow or inf - inf"
TOO_SMALL = "a coefficient in it is too small for float64; rescale the variables"
_ATOMS = "products, ratios, powers, prod, geo_mean, log, quad_form and sum_squares of affine expressions"


class Tables:
    """Turns the expressions of one problem into tables, and collects their terms and domains."""

    def __init__(self, variables: Variables, signed_powers: bool) -> None:
        self.variables, self.first_term, self._signed_powers = variables, 1 + variables.n, signed_powers
        self.terms: list[Monomial] = []  # a product here has the coefficient 1
        self._columns: dict[Hashable, int] = {}  # of the terms, by their keys
        self.domain: list[Row] = []  # what cvxpy takes to be at least 0, such as the argument of a log
        self.assumed: list[tuple[Row, Any]] = []  # where that is a product: each factor, with the atom
        self.signed_bases: list[tuple[Row, Any]] = []  # of odd and negative whole powers, with the power

    def of(self, expression: Any) -> sp.csr_array:
        """The table. Raises `Unsupported` with the smallest part that has none."""
        try:
            return self._table_of(expression)
        except ZeroDivisionError:
            raise Unsupported(expression, "it divides by 0") from None

    def factors(self, row: Row) -> list[Factor]:
        """Those of all its terms."""
        return [f for j in row if j >= self.first_term for f in self.terms[j - self.first_term].factors]

    def _table_of(self, expression: Any) -> sp.csr_array:
        """By the kind of its outermost operation."""
        if not expression.variables():
            return _column(constant_value(expression))
        if isinstance(expression, cp.Variable):
            start = 1 + self.variables.spans[expression.id].start
            return sp.eye_array(expression.size, self.first_term, k=start, format="csr")
        if isinstance(expression, MulExpression | DivExpression) and self._is_curved(expression):
            return self._product(expression)
        if isinstance(expression, AffAtom) and not isinstance(expression, _NOT_AFFINE):
            return self._affine(expression)
        if isinstance(expression, QuadForm):
            x = cp.vec(expression.args[0], order="F")
            return self.of(cp.sum(cp.multiply(x, constant_value(expression.args[1]) @ x)))
        if isinstance(expression, cp.quad_over_lin):
            squares = cp.sum(
                cp.square(expression.args[0]), axis=expression.axis, keepdims=expression.keepdims
            )
            if (divisor := expression.args[1]).variables():
                self._as_terms(expression, divisor, needs_positive=True)  # for its domain
            return self.of(squares / divisor)
        if isinstance(expression, Power):
            return self._new_terms(self._powers_of(expression))
        if isinstance(expression, cp.log):
            return self._new_terms(self._logarithms_of(expression))
        if isinstance(expression, Prod | GeoMean):
            return self._new_terms(self._products_of(expression))
        raise Unsupported(expression, f"{type(expression).__name__} is none of the {_ATOMS}")

    def _term_of(self, row: Row) -> Monomial | None:
        """The row as one product, if it is affine or a multiple of one."""
        if row.keys() <= {0}:
            return Monomial(row.get(0, 0.0))
        if max(row) < self.first_term:
            return Monomial(1.0, (Factor(row, 1.0),))
        term = self.terms[max(row) - self.first_term]
        return Monomial(row[max(row)], term.factors) if len(row) == 1 and not term.is_logarithm else None

    @staticmethod
    def _is_curved(product: Any) -> bool:
        left, right = (bool(argument.variables()) for argument in product.args)
        return right and (left or isinstance(product, DivExpression))

    def _affine(self, expression: Any) -> sp.csr_array:
        """cvxpy gives the operation's matrix, as its gradient in variables that stand for its arguments."""
        if isinstance(expression, NegExpression):
            return -self.of(expression.args[0])
        if isinstance(expression, AddExpression) and all(
            each.size == expression.size for each in expression.args
        ):
            return _sum([self.of(argument) for argument in expression.args])
        if expression.is_complex():
            raise Unsupported(expression, "it is complex")
        if isinstance(expression, DivExpression) and not dense(constant_value(expression.args[1])).all():
            raise ZeroDivisionError
        copy, stand_ins = _with_stand_ins(expression, 0.0)
        parts = [_column(copy.value)]
        for argument, stand_in in stand_ins:
            jacobian, table = _jacobian(copy, stand_in), self.of(argument)
            if _underflows(jacobian, table[:, self.first_term :]):
                raise Unsupported(expression, TOO_SMALL)
            terms = _rounded_sizes(jacobian) @ abs(table) + abs(jacobian) @ _rounded_sizes(table)
            terms.data[np.isinf(terms.data)] = 0
            parts.append(_as_decimals(jacobian @ table, terms))
        return _sum(parts)

    def _product(self, expression: Any) -> sp.csr_array:
        """Of two expressions that both vary, or a quotient by one that does."""
        left, right = (self._as_terms(expression, argument) for argument in expression.args)
        if isinstance(expression, cp.multiply | DivExpression):
            exponent = -1.0 if isinstance(expression, DivExpression) else 1.0
            pairs = zip(
                *(np.broadcast_to(each, expression.shape).ravel(order="F") for each in (left, right)),
                strict=True,
            )
            return self._new_terms([one.times(other.power(exponent)) for one, other in pairs])
        if max(left.ndim, right.ndim) > 2:
            raise Unsupported(expression, "it multiplies stacks of matrices that both vary")
        inner = left.shape[-1] if left.ndim else 1
        rows, columns = left.reshape(-1, inner), right.reshape(inner, -1).T
        terms = [
            one.times(other)
            for column in columns
            for row in rows
            for one, other in zip(row, column, strict=True)
        ]
        return sp.kron(sp.eye_array(expression.size), np.ones((1, inner)), format="csr") @ self._new_terms(
            terms
        )

    def _powers_of(self, expression: Power) -> list[Monomial]:
        exponent, base = float(constant_value(expression.p)), expression.args[0]
        has_domain = not (exponent == 0 or (exponent >= 1 and math.log2(exponent) % 1 == 0))  # as in cvxpy
        has_signed_form = has_domain and exponent % 1 == 0 and (exponent < 0 or exponent % 2 == 1)
        terms = []
        for row in rows_of(self.of(base)):
            is_signed = has_signed_form and 0 < max(row, default=0) < self.first_term
            if is_signed:
                self.signed_bases.append((row, expression))
            needs_positive = has_domain and not (is_signed and self._signed_powers)
            terms.append(self._as_term(expression, base, row, needs_positive).power(exponent))
        return terms

    def _logarithms_of(self, expression: cp.log) -> list[Monomial]:
        argument = expression.args[0] + 1 if isinstance(expression, cp.log1p) else expression.args[0]
        terms = self._as_terms(expression, argument, needs_positive=True)
        return [term._replace(is_logarithm=True) for term in terms.ravel(order="F")]

    def _products_of(self, expression: Prod | GeoMean) -> list[Monomial]:
        """For `prod` or `geo_mean`. An entry of weight 0 or 1 may be negative, as for cvxpy's solvers."""
        copy, [(argument, stand_in)] = _with_stand_ins(expression, 1.0)  # where the gradient is the exponents
        entries, products = rows_of(self.of(argument)), []
        for exponents in rows_of(_jacobian(copy, stand_in)):
            powers = (
                self._as_term(expression, argument, entries[j], needs_positive=weight != 1).power(weight)
                for j, weight in exponents.items()
            )
            products.append(functools.reduce(Monomial.times, powers, Monomial(1.0)))
        return products

    def _as_terms(self, whole: Any, argument: Any, needs_positive: bool = False) -> np.ndarray:
        """A product for each entry of the argument, in an array of its shape."""
        terms = np.empty(argument.size, object)
        for i, row in enumerate(rows_of(self.of(argument))):
            terms[i] = self._as_term(whole, argument, row, needs_positive)
        return terms.reshape(argument.shape, order="F")

    def _as_term(self, whole: Any, argument: Any, row: Row, needs_positive: bool) -> Monomial:
        """The product for one entry of the argument. If it `needs_positive`, that domain is recorded."""
        if not all(map(math.isfinite, row.values())):
            raise Unsupported(whole, NOT_FINITE)
        if (term := self._term_of(row)) is None:
            raise Unsupported(
                whole, f"an argument is neither affine nor a single product: {excerpt(argument)}"
            )
        if not needs_positive:
            return term
        if term.coefficient < 0:
            raise Unsupported(whole, f"an argument is negative: {excerpt(argument)}")
        if max(row, default=0) < self.first_term:
            self.domain.append(row)
        else:
            self.assumed += [(factor.row, whole) for factor in term.factors if factor.may_be_negative]
        return term.never_negative()

    def _new_terms(self, terms: list[Monomial]) -> sp.csr_array:
        rows = [self._row_of(term) for term in terms]
        return table_of(rows, self.first_term + len(self.terms))

    def _is_assumed(self, factor: Factor) -> bool:
        """Whether its sign has yet to be checked, as in √(u²). A row could hide that it fails."""
        return not factor.may_be_negative and any(row == factor.row for row, _ in self.assumed)

    def _row_of(self, term: Monomial) -> Row:
        """Only what is not affine gets a column."""
        weight, factors, is_logarithm = term
        if not factors:
            return {0: float(np.log(weight)) if is_logarithm else weight}
        if is_logarithm:
            weight = 1.0
        elif len(factors) == 1 and factors[0].exponent == 1 and not self._is_assumed(factors[0]):
            return {j: weight * value for j, value in factors[0].row.items()}
        else:
            term = Monomial(1.0, factors)
        column = self._columns.setdefault(term.key(), self.first_term + len(self.terms))
        if column == self.first_term + len(self.terms):
            self.terms.append(term)
        return {column: weight}


def table_of(rows: list[Row], columns: int) -> sp.csr_array:
    starts = np.cumsum([0, *map(len, rows)])
    entries = [value for row in rows for value in row.values()], [j for row in rows for j in row], starts
    return _without_zeros(sp.csr_array(entries, (len(rows), columns), dtype=float))


def rows_of(table: sp.csr_array) -> list[Row]:
    starts, columns, values = table.indptr.tolist(), table.indices.tolist(), table.data.tolist()
    spans = map(slice, starts[:-1], starts[1:])
    return [
        {j: value for j, value in zip(columns[span], values[span], strict=True) if value} for span in spans
    ]


def widened(table: sp.csr_array, columns: int) -> sp.csr_array:
    return sp.csr_array((table.data, table.indices, table.indptr), (table.shape[0], columns))


def _column(values: Any) -> sp.csr_array:
    return sp.csr_array(np.reshape(dense(values), (-1, 1), order="F"), dtype=float)


def _sum(tables: list[sp.csr_array]) -> sp.csr_array:
    first, *rest = (widened(table, max(each.shape[1] for each in tables)) for table in tables)
    return _as_decimals(sum(rest, first), sum(map(_rounded_sizes, rest), _rounded_sizes(first)))


def _rounded_sizes(table: sp.csr_array) -> sp.csr_array:
    sizes = np.where(is_rounded(table.data), abs(table.data), 0.0)
    return sp.csr_array((sizes, table.indices, table.indptr), table.shape)


def _as_decimals(sums: sp.csr_array, terms: sp.csr_array) -> sp.csr_array:
    """A sum that its terms' rounding cannot tell from a shorter decimal, or from 0, becomes that.

    The solver allows for the rounding of each number, but 100.5 − 100.2 has that of its much larger terms.
    """
    if sums.nnz and terms.nnz:
        sizes = terms[sums.tocoo().coords]
        error = np.where(_CANCELLATION * abs(sums.data) < sizes, _SUM_ERROR * sizes, 0.0)
        with np.errstate(all="ignore"):
            scale = 10 ** np.floor(-np.log10(_CLEARLY_APART * error))
            nearest = np.where(abs(sums.data) <= error, 0.0, np.round(sums.data * scale) / scale)
            sums.data = np.where(abs(nearest - sums.data) <= error, nearest, sums.data)
    return _without_zeros(sums)


def _with_stand_ins(expression: Any, value: float) -> tuple[Any, list[tuple[Any, cp.Variable]]]:
    """A copy with new variables of that value for the arguments that vary, and those arguments with them."""
    arguments: list[Any] = []
    stand_ins = []
    for argument in expression.args:
        if argument.variables():
            arguments.append(cp.Variable(argument.shape, value=np.full(argument.shape, value)))
            stand_ins.append((argument, arguments[-1]))
        else:
            arguments.append(cp.Constant(constant_value(argument)))
    return expression.copy(arguments), stand_ins


def _jacobian(expression: Any, variable: cp.Variable) -> sp.csr_array:
    gradient = expression.grad[variable]
    shape = variable.size, expression.size
    return _without_zeros(
        sp.csr_array((gradient if sp.issparse(gradient) else np.reshape(gradient, shape)).T)
    )


def _without_zeros(matrix: sp.csr_array) -> sp.csr_array:
    """A stored 0 would turn an infinite constant, such as the logarithm of 0, into NaN."""
    matrix.eliminate_zeros()
    return matrix


def _underflows(left: sp.csr_array, right: sp.csr_array) -> bool:
    """Whether an entry of the matrices' product is 0 only because its parts are too small."""
    return bool(right.nnz) and (abs(left) @ abs(right)).count_nonzero() < ((left != 0) @ (right != 0)).nnz
