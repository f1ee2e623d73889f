"""Formulas as the products and quadratics that they may be, so that a spelling costs no speed."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.budget import Budget
from jaxmp.lowering.formulas.signs import Signs, affine_arrays
from jaxmp.lowering.formulas.statement import values_of
from jaxmp.lowering.formulas.terms import (
    Factor,
    NoClass,
    Reduction,
    Term,
    exponential,
    factor_pairs,
    is_quadratic,
    negated,
    suits_a_matrix,
)
from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import Space, Terms, Value
from jaxmp.problem import (
    Function,
    Linear,
    Problem,
    Product,
    ProductConstraint,
    Quadratic,
    QuadraticConstraint,
    SumOfProducts,
)
from jaxmp.problem.quadratics import Listed

Weighted = list[tuple[float, Term]]

_LARGEST_DENSE = 100  # variables. With more, a quadratic constraint is kept as the list of its entries


class Goal(NamedTuple):
    """The objective as stated is offset + sign·function, or the function's logarithm."""

    function: Product | SumOfProducts | Quadratic | Function
    sign: float = 1.0
    offset: float = 0.0
    is_logarithm: bool = False


class Recognised(NamedTuple):
    problem: Problem  # in the same variables. Its linear rows begin with those that were stated
    goal: Goal


def recognised(
    problem: Problem, budget: Budget, is_never_zero: np.ndarray | None = None, *, has_products: bool = True
) -> Recognised | None:
    """All of it in the classes. Failing that, an objective that is a product of positive factors; or None.

    A variable that `is_never_zero` may be 0 as far as its bounds go, but no product is to be 0/0 for that.
    """
    space, f = Space(len(problem.bounds)), problem.objective
    objective = values_of(space, f) if isinstance(f, Function) else []
    rows, kept = _one_sided(space, problem)
    reduction = Reduction(space, [*objective, *(value for value, _ in rows)])
    linear: list[tuple[Terms, Weighted, bool]] = []
    curved, is_whole = linear.copy(), True
    for value, is_equality in rows:
        try:
            affine, terms = reduction.split(value)
        except NoClass:
            is_whole = False
        else:
            (curved if terms else linear).append((affine, terms, is_equality))
    polyhedron = _with_rows(problem, linear, reduction.domain)
    classes = _Classes(space, Signs(polyhedron, budget), is_never_zero, has_products)
    with contextlib.suppress(NoClass):
        goal = classes.goal(*reduction.split(*objective)) if objective else Goal(f)
        stated = {"objective": goal.function, "maximize": problem.maximize == (goal.sign > 0)}
        with contextlib.suppress(NoClass):
            if is_whole and all(map(classes.signs.is_nonnegative, reduction.assumed)):
                kept += [classes.limit(*row) for row in curved]
                lists = {
                    name: [*getattr(problem, name), *(each for each in kept if isinstance(each, kind))]
                    for name, kind in (
                        ("product_constraints", ProductConstraint),
                        ("quadratic_constraints", QuadraticConstraint),
                    )
                }
                return Recognised(polyhedron.replace(**stated, **lists), goal)
        if objective and _is_a_positive_product(problem, space, objective, goal, budget):
            return Recognised(problem.replace(**stated), goal)
    return None


def _one_sided(space: Space, problem: Problem) -> tuple[list[tuple[Value, bool]], list]:
    """The `constraints` as values that are at most 0, or equal to it, and those that have a class already."""
    rows, kept = [], []
    for constraint in problem.constraints:
        if not isinstance(constraint.function, Function | Linear):
            kept.append(constraint.as_limited)
            continue
        limits = constraint.lb.tolist(), constraint.ub.tolist()
        for value, lower, upper in zip(values_of(space, constraint.function), *limits, strict=True):
            sides = [(1.0, upper), (-1.0, lower)][: 1 + (lower < upper)]
            rows += [
                (e.total([value, limit], [sign, -sign]), lower == upper)
                for sign, limit in sides
                if abs(limit) < math.inf
            ]
            if lower == -math.inf and upper == math.inf:
                rows.append((e.total([value, -1.0], [0.0, 1.0]), False))  # for its domain
    return rows, kept


def _with_rows(problem: Problem, linear: list[tuple[Terms, Weighted, bool]], domain: list[Terms]) -> Problem:
    """The polyhedron alone, with these rows, and with those of the domains that the bounds do not imply."""
    n, box = len(problem.bounds), np.hstack([np.ones((2, 1)), problem.bounds.T]).tolist()
    limits = [
        negated(row) for row in domain if not sum(value * box[value < 0][j] for j, value in row.items()) >= 0
    ]
    changes = {}
    for kind, rows in (
        ("ub", [row for row, _, is_eq in linear if not is_eq] + limits),
        ("eq", [row for row, _, is_eq in linear if is_eq]),
    ):
        if rows:
            C, d = affine_arrays(rows, n)
            changes[f"A_{kind}"] = matrices.vstack([getattr(problem, f"A_{kind}"), C])
            changes[f"b_{kind}"] = np.append(getattr(problem, f"b_{kind}"), 0.0 - d)
    return problem.replace(
        objective=Linear(np.zeros(n)),
        product_constraints=(),
        quadratic_constraints=(),
        constraints=(),
        **changes,
    )


def _is_a_positive_product(
    problem: Problem, space: Space, objective: list[Value], goal: Goal, budget: Budget
) -> bool:
    """Of three factors or more, and on the stated polyhedron. Its logarithm then has the better bounds."""
    f = goal.function
    if (
        not isinstance(f, Product)
        or goal.is_logarithm
        or goal.offset
        or len(f.d) < 3
        or space.guards_of(*objective)
    ):
        return False
    signs = Signs(_with_rows(problem, [], []), budget)
    rows = [dict(enumerate([d, *matrices.row(f.C, j).tolist()])) for j, d in enumerate(f.d.tolist())]
    return all(signs.least({j: value for j, value in row.items() if value}) > 0 for row in rows)


class _Classes:
    """Makes the public functions. Each method raises `NoClass` where none fits."""

    def __init__(
        self, space: Space, signs: Signs, is_never_zero: np.ndarray | None, has_products: bool
    ) -> None:
        self._space, self._n, self.signs, self._has_products = space, space.n, signs, has_products
        self._is_never_zero = np.append(
            True, np.zeros(space.n, bool) if is_never_zero is None else is_never_zero
        )

    def goal(self, affine: Terms, terms: Weighted) -> Goal:
        if terms and terms[0][1].is_logarithm:
            return Goal(self._product(exponential(affine, terms)), is_logarithm=True)
        if len(terms) == 1 and affine.keys() <= {0} and self._suits_a_product(terms):
            term = self._oriented(*terms[0])
            return Goal(self._product(term), math.copysign(1, term.coefficient), affine.get(0, 0.0))
        return Goal(self._quadratic(affine, terms))

    def limit(
        self, affine: Terms, terms: Weighted, is_equality: bool
    ) -> ProductConstraint | QuadraticConstraint:
        """For a row ≤ 0 or = 0 that has terms."""
        if terms[0][1].is_logarithm:
            return ProductConstraint(self._product(exponential(affine, terms)), float(is_equality), 1.0)
        is_bare = len(terms) == 1 and affine.keys() == {0} and (affine[0] < 0) != (terms[0][0] < 0)
        is_polynomial = all(is_quadratic(term) for _, term in terms)
        if len(terms) + bool(affine) <= 2 and (is_bare or not is_polynomial) and self._suits_a_product(terms):
            sides = [self._oriented(weight, term) for weight, term in terms]
            if len(sides) == 1:
                sides.append(self._opposite(affine, sides[0]))
            if not is_polynomial or np.sign(sides[0].coefficient) != np.sign(sides[1].coefficient):
                return self._ratio(sides[0], sides[1], is_equality)
        return QuadraticConstraint(
            self._quadratic(affine, terms, self._n > _LARGEST_DENSE), 0.0 if is_equality else None, 0.0
        )

    def _suits_a_product(self, terms: Weighted) -> bool:
        """A quadratic does only if the box shows its factors' signs. Other products have no other class."""
        if not self._has_products or any(term.is_logarithm for _, term in terms):
            return False
        rows = [factor.row for _, term in terms for factor in term.factors]
        is_polynomial = all(is_quadratic(term) for _, term in terms)
        return not is_polynomial or all(
            max(self.signs.least(row), self.signs.least(row, -1.0)) >= 0 for row in rows
        )

    def _oriented(self, weight: float, term: Term) -> Term:
        """weight × term, with each factor that is never positive negated, as in −x·y·z."""
        coefficient, factors = weight, []
        for row, exponent, may_be_negative in term.factors:
            if may_be_negative and not self.signs.is_nonnegative(row):
                coefficient, row = coefficient * (-1) ** int(exponent), negated(row)
            factors.append(Factor(row, exponent, may_be_negative))
        return Term(coefficient, tuple(factors))

    def _opposite(self, affine: Terms, other: Term) -> Term:
        """An affine row as a product. Unless it is constant, its coefficient opposes the other's."""
        if affine.keys() <= {0}:
            return Term(affine.get(0, 0.0))
        sign = -math.copysign(1, other.coefficient)
        return Term(sign, (Factor({j: sign * value for j, value in affine.items()}, 1.0),))

    def _ratio(self, first: Term, second: Term, is_equality: bool) -> ProductConstraint:
        """first + second ≤ 0 as a limit on their ratio."""
        if all(map(self._can_vanish, (first, second))) and second.factors:
            raise NoClass
        sign = math.copysign(1, first.coefficient)
        limit, ratio = (
            0.0 - sign * second.coefficient,
            self._product(first.times(Term(1.0, second.factors).power(-1.0))),
        )
        return ProductConstraint(
            ratio, *((limit, limit) if is_equality else (0.0, limit) if sign > 0 else (limit, np.inf))
        )

    def _can_vanish(self, term: Term) -> bool:
        def is_positive(row: Terms) -> bool:
            are_signed = all(self.signs.least({j: value}) >= 0 for j, value in row.items())
            return self.signs.least(row) > 0 or bool(are_signed and self._is_never_zero[list(row)].any())

        return any(factor.exponent > 0 and not is_positive(factor.row) for factor in term.factors)

    def _product(self, term: Term) -> Product:
        """Without the sign of its coefficient."""
        factors = (
            term if abs(term.coefficient) == 1 and term.factors else term.with_size_as_factor()
        ).factors
        if not all(self.signs.is_nonnegative(factor.row) for factor in factors):
            raise NoClass
        return Product(
            *affine_arrays([factor.row for factor in factors], self._n),
            [factor.exponent for factor in factors],
        )

    def _quadratic(
        self, affine: Terms, terms: Weighted, is_listed: bool = False
    ) -> SumOfProducts | Quadratic:
        """A matrix Q for many products without offsets, or for the few of a constraint in many variables."""
        n, pairs = self._n, factor_pairs(self._space, terms)
        linear, constant = _dense(affine, n)
        if not pairs:
            return Linear(linear, constant)
        if suits_a_matrix(pairs, 0 if is_listed else n):
            entries = [(i - 1, j - 1, a * b) for u, v in pairs for i, a in u.items() for j, b in v.items()]
            rows, columns, values = map(np.array, zip(*entries, strict=True))
            if values.all() and np.isfinite(values).all():
                matrix = np.append(rows, columns), np.append(columns, rows), np.tile(values, 2)
                f = Quadratic._of(n, Listed(matrix, (np.flatnonzero(linear), linear[linear != 0]), constant))
                return f if is_listed else Quadratic(matrices.vstack([f.Q]), linear, constant)
        (C, offsets), (D, g) = (affine_arrays(rows, n) for rows in zip(*pairs, strict=True))
        return SumOfProducts(C, offsets, D, g, linear=linear, constant=constant)


def _dense(row: Terms, n: int) -> tuple[np.ndarray, np.ndarray]:
    whole = np.zeros(1 + n)
    whole[list(row)] = list(row.values())
    return whole[1:], whole[0]
