"""A cvxpy expression as a *table*: a sparse matrix with a row for each of its entries.

The columns stand for 1, for the entries of x, and then for *terms*: products of powers of affine functions,
and logarithms of those. So every affine operation of cvxpy is a product of matrices.
"""

import math
from typing import Any, NamedTuple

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
from jaxmp.cvxpy.variables import Unsupported, Variables, constant_value

Row = dict[int, float]  # the nonzero entries of a table's row

_NOT_AFFINE = (cp.cumprod, cp.real, cp.imag)  # over the reals, though cvxpy files them with the affine atoms
_ATOMS = "products, ratios, powers, prod, geo_mean, log, quad_form and sum_squares of affine expressions"


class Factor(NamedTuple):
    row: Row  # affine
    exponent: float
    may_be_negative: bool = True  # False once it has been under a root, a logarithm or the like


class Term(NamedTuple):
    """coefficient × the product of the factors, or the logarithm of that."""

    coefficient: float
    factors: tuple[Factor, ...]
    is_logarithm: bool = False

    def times(self, other: "Term") -> "Term":
        return Term(self.coefficient * other.coefficient, self.factors + other.factors)

    def power(self, exponent: float, *, needs_positive: bool = False) -> "Term":
        factors = (Factor(row, own * exponent, may and not needs_positive) for row, own, may in self.factors)
        return Term(float(np.float64(self.coefficient) ** exponent), tuple(factors))


class Tables:
    """Turns the expressions of one problem into tables, and collects their terms."""

    def __init__(self, variables: Variables) -> None:
        self._variables, self.first_term = variables, 1 + variables.n
        self.terms: list[Term] = []
        self.domain: list[Row] = []  # what cvxpy takes to be at least 0, such as the argument of a log

    def of(self, expression: Any) -> sp.csr_array:
        """The table. Raises `Unsupported` with the smallest part that has none."""
        if not expression.variables():
            return _column(constant_value(expression))
        if isinstance(expression, cp.Variable):
            start = 1 + self._variables.spans[expression.id].start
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
            divisor = expression.args[1]
            return self.of(squares * cp.inv_pos(divisor) if divisor.variables() else squares / divisor)
        if isinstance(expression, Power):
            return self._new_terms(self._powers_of(expression))
        if isinstance(expression, cp.log):
            return self._new_terms(self._logarithms_of(expression))
        if isinstance(expression, Prod | GeoMean):
            return self._new_terms(self._products_of(expression))
        raise Unsupported(expression, f"{type(expression).__name__} is none of the {_ATOMS}")

    def term_of(self, row: Row) -> Term | None:
        """The row as one product, if it is affine or a multiple of one."""
        if row.keys() <= {0}:
            return Term(row.get(0, 0.0), ())
        if max(row) < self.first_term:
            return Term(1.0, (Factor(row, 1.0),))
        term = self.terms[max(row) - self.first_term]
        return Term(row[max(row)], ()).times(term) if len(row) == 1 and not term.is_logarithm else None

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
        copy, stand_ins = _with_stand_ins(expression, 0.0)
        parts = [_jacobian(copy, stand_in) @ self.of(argument) for argument, stand_in in stand_ins]
        return _sum([*parts, _column(copy.value)])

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

    def _powers_of(self, expression: Power) -> list[Term]:
        exponent = float(constant_value(expression.p))
        is_whole = exponent == 0 or (exponent >= 1 and math.log2(exponent) % 1 == 0)  # as cvxpy has it
        terms = self._as_terms(expression, expression.args[0], needs_positive=not is_whole)
        return [term.power(exponent) for term in terms.ravel(order="F")]

    def _logarithms_of(self, expression: cp.log) -> list[Term]:
        argument = expression.args[0] + 1 if isinstance(expression, cp.log1p) else expression.args[0]
        terms = self._as_terms(expression, argument, needs_positive=True)
        return [term._replace(is_logarithm=True) for term in terms.ravel(order="F")]

    def _products_of(self, expression: Prod | GeoMean) -> list[Term]:
        """For `prod` or `geo_mean`. An entry of weight 0 has no part in it, and may be negative."""
        copy, [(argument, stand_in)] = _with_stand_ins(expression, 1.0)  # where the gradient is the exponents
        exponents = rows_of(_jacobian(copy, stand_in))
        used = sorted(set().union(*exponents))
        entries = argument if len(used) == argument.size else cp.vec(argument, order="F")[used]
        factors = self._as_terms(expression, entries, needs_positive=isinstance(expression, GeoMean))
        terms = dict(zip(used, factors.ravel(order="F"), strict=True))
        powers = ([terms[j].power(weight) for j, weight in row.items()] for row in exponents)
        return [
            Term(
                math.prod(term.coefficient for term in each), tuple(f for term in each for f in term.factors)
            )
            for each in powers
        ]

    def _as_terms(self, whole: Any, argument: Any, needs_positive: bool = False) -> np.ndarray:
        """A product for each entry of the argument, in an array of its shape."""
        terms = np.empty(argument.size, object)
        for i, row in enumerate(rows_of(self.of(argument))):
            if (term := self.term_of(row)) is None:
                raise Unsupported(whole, f"{argument} is neither affine nor a single product")
            if needs_positive and term.coefficient < 0:
                raise Unsupported(whole, f"{argument} is negative")
            if needs_positive and max(row, default=0) < self.first_term:
                self.domain.append(row)
            terms[i] = term.power(1.0, needs_positive=needs_positive)
        return terms.reshape(argument.shape, order="F")

    def _new_terms(self, terms: list[Term]) -> sp.csr_array:
        start = self.first_term + len(self.terms)
        self.terms += terms
        return sp.eye_array(len(terms), start + len(terms), k=start, format="csr")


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
    return sum(rest, first)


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
    return sp.csr_array((gradient if sp.issparse(gradient) else np.reshape(gradient, shape)).T)
