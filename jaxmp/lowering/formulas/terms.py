"""Expressions as sums of *terms*: products of powers of affine functions, and logarithms of those.

That is all that the public classes can hold. Coefficients may be unknown yet, as expressions of the data.
"""

import collections
import math
import sys
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import Expression, Kind, Node, Space, Terms, Value


class NoClass(Exception):
    """The expression is none that a class can hold."""


class Factor(NamedTuple):
    row: Terms  # affine
    exponent: Value
    may_be_negative: bool = True  # False once it has been under a root or a logarithm


class Term(NamedTuple):
    """coefficient × the product of the factors, or the logarithm of that. The coefficient is a float."""

    coefficient: float
    factors: tuple[Factor, ...] = ()
    is_logarithm: bool = False

    def times(self, other: "Term") -> "Term":
        if not (self.coefficient and other.coefficient):
            return Term(0.0)
        if not _is_in_range(coefficient := self.coefficient * other.coefficient):
            return self.with_size_as_factor().times(other.with_size_as_factor())
        return Term(coefficient, self.factors + other.factors)

    def power(self, exponent: Value) -> "Term":
        size = abs(self.coefficient)
        if not size:
            raise NoClass
        if size != 1 and (type(exponent) is Expression or abs(exponent * math.log(size)) > _LOG_OF_LARGEST):
            return self.with_size_as_factor().power(exponent)
        factors = tuple(Factor(row, e.product(own, exponent), may) for row, own, may in self.factors)
        return Term(1.0 if self.coefficient == 1 else self.coefficient**exponent, factors)

    def with_size_as_factor(self) -> "Term":
        """The solver multiplies factors by adding logarithms, which neither underflow nor overflow."""
        return Term(
            math.copysign(1, self.coefficient), (*self.factors, Factor({0: abs(self.coefficient)}, 1.0))
        )

    def key(self) -> Hashable:
        """The same for terms that differ only in the order of their factors."""
        factors = collections.Counter((key_of(row), exponent, may) for row, exponent, may in self.factors)
        return self.coefficient, frozenset(factors.items()), self.is_logarithm


_LOG_OF_LARGEST = 700


class Reduction:
    """A term has the column of the first node that is a multiple of it, so that equal ones can cancel."""

    def __init__(self, space: Space, values: Sequence[Value]) -> None:
        self._space, self._columns = space, dict[Hashable, int]()
        self._terms: dict[int, Term] = {}
        self._rows: dict[int, Value | None] = {}  # of the nodes. None for one that is no sum of terms
        self.domain: list[Terms] = []  # affine arguments of roots and logarithms, which must be at least 0
        self.assumed: list[Terms] = []  # where such an argument is a product, its factors
        self.has_dropped = False  # whether a node with a domain has cancelled
        for column in space.reached(values):
            try:
                self._rows[column] = self._of_node(column, space.node(column))
            except NoClass:
                self._rows[column] = None

    def split(self, value: Value) -> tuple[Terms, list[tuple[Value, Term]]]:
        """The affine part, and the terms with their weights. Raises `NoClass`."""
        if any(self._rows[column] is None for column in self._space.guards_of(value)):
            raise NoClass
        return self._parts(self._space.terms_of(value))

    def _parts(self, terms: Terms) -> tuple[Terms, list[tuple[Value, Term]]]:
        space, n = self._space, self._space.n
        if max(terms, default=0) <= n:
            return terms, []
        nodes = [j for j in terms if j > n]
        if any(self._rows[j] is None for j in nodes):
            raise NoClass
        affine = space.of_terms({j: weight for j, weight in terms.items() if j <= n})
        whole = e.total([affine, *(self._rows[j] for j in nodes)], [1.0, *(terms[j] for j in nodes)])
        self.has_dropped |= bool(space.guards_of(whole))
        terms = space.terms_of(whole)
        return {j: w for j, w in terms.items() if j <= n}, [
            (w, self._terms[j]) for j, w in terms.items() if j > n
        ]

    def _of_node(self, column: int, node: Node) -> Value:
        """Raises `NoClass`."""
        if node.kind is Kind.POWER:
            exponent = node.right.get(0, 0.0)
            is_whole = type(exponent) is not Expression and exponent % 1 == 0
            term = (self._as_term(node.left) if is_whole else self._as_nonnegative(node.left)).power(exponent)
        elif node.kind is Kind.LOG:
            term = self._as_nonnegative(node.left)._replace(is_logarithm=True)
        elif node.kind is Kind.EXP:
            affine, logarithms = self._parts(node.left)
            term = exponential(affine, logarithms)
        elif node.kind in (Kind.PRODUCT, Kind.QUOTIENT):
            right = self._as_term(node.right)
            term = self._as_term(node.left).times(right if node.kind is Kind.PRODUCT else right.power(-1.0))
        else:
            raise NoClass
        if not term.factors:
            return e.log(term.coefficient) if term.is_logarithm else term.coefficient
        weight, term = (1.0, term) if term.is_logarithm else (term.coefficient, Term(1.0, term.factors))
        first = self._columns.setdefault(term.key(), column)
        self._terms[first] = term
        return Expression(self._space, {first: weight})

    def _as_term(self, terms: Terms) -> Term:
        """One product. c + a/b is (c·b + a)/b. Raises `NoClass`."""
        affine, parts = self._parts(terms)
        if not parts:
            is_number = affine.keys() <= {0} and type(affine.get(0)) is not Expression
            return Term(affine.get(0, 0.0)) if is_number else Term(1.0, (Factor(affine, 1.0),))
        if not affine:
            return weighted(parts, affine)
        [(weight, term), *others] = parts
        if others or term.is_logarithm or not affine.keys() <= {0}:
            raise NoClass
        above, below = ([f for f in term.factors if f.exponent == sign] for sign in (1.0, -1.0))
        if len(below) != 1 or len(above) > 1 or len(term.factors) != 1 + len(above):
            raise NoClass
        if above and not above[0].may_be_negative:  # the sum would hide that
            raise NoClass
        space, numerator = self._space, above[0].row if above else {0: 1.0}
        joined = e.total([space.of_terms(numerator), space.of_terms(below[0].row)], [weight, affine[0]])
        return Term(1.0, (Factor(space.terms_of(joined), 1.0), below[0]))

    def _as_nonnegative(self, terms: Terms) -> Term:
        term = self._as_term(terms)
        if term.coefficient <= 0:
            raise NoClass
        rows = [factor.row for factor in term.factors if factor.may_be_negative]
        is_affine = len(term.factors) == 1 and term.factors[0].exponent == 1
        (self.domain if is_affine else self.assumed).extend(rows)
        return Term(term.coefficient, tuple(Factor(row, own, False) for row, own, _ in term.factors))


def weighted(terms: list[tuple[Value, Term]], affine: Terms) -> Term:
    """A single product with its weight. An unknown weight is a factor, as if it were positive."""
    [(weight, term), *others] = terms
    if others or affine or term.is_logarithm:
        raise NoClass
    if type(weight) is Expression:
        return Term(1.0, (*term.factors, Factor({0: weight}, 1.0)))
    return Term(weight, term.factors)


def exponential(affine: Terms, logarithms: list[tuple[Value, Term]]) -> Term:
    """The product whose logarithm is the weighted sum, plus a constant. Raises `NoClass` otherwise."""
    if not affine.keys() <= {0} or not all(term.is_logarithm for _, term in logarithms):
        raise NoClass
    factors = [Factor({0: math.e}, affine[0])] if affine else []
    for weight, term in logarithms:
        factors += Term(1.0, term.factors).power(weight).factors
        factors += [Factor({0: term.coefficient}, weight)] * (term.coefficient != 1)
    return Term(1.0, tuple(factors))


def is_quadratic(term: Term) -> bool:
    is_polynomial = all(factor.may_be_negative and factor.exponent in (1.0, 2.0) for factor in term.factors)
    return not term.is_logarithm and is_polynomial and sum(factor.exponent for factor in term.factors) <= 2


def factor_pairs(space: Space, terms: list[tuple[Value, Term]]) -> list[tuple[Terms, Terms]]:
    """Of quadratic terms: the shorter factor times the weight, and the other. Raises `NoClass` for others."""
    if not all(is_quadratic(term) for _, term in terms):
        raise NoClass
    pairs = []
    for weight, term in terms:
        rows = [*(f.row for f in term.factors for _ in range(int(f.exponent))), {0: 1.0}][:2]
        first, second = sorted(rows, key=len)
        try:
            pairs.append((space.terms_of(e.total([space.of_terms(first)], [weight])), second))
        except ValueError:  # the coefficient underflows
            raise NoClass from None
    return pairs


def suits_a_matrix(pairs: list[tuple[Terms, Terms]], n: int) -> bool:
    """Whether they are many, and no digits are lost by multiplying them out."""
    return 2 * len(pairs) >= n and all(len(u) == 1 and 0 not in u and 0 not in v for u, v in pairs)


def key_of(row: Terms) -> Hashable:
    return frozenset(row.items())


def negated(row: Terms) -> Terms:
    return {j: -value for j, value in row.items()}


def _is_in_range(value: float) -> bool:
    """Whether float64 holds it with all its digits."""
    return sys.float_info.min <= abs(value) < math.inf
