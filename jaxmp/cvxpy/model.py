"""A cvxpy problem as tables, and the rows, bounds and limits that they stand for."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.cvxpy.expressions import NOT_FINITE, Tables, rows_of, widened
from jaxmp.cvxpy.functions import CurvedRow, Functions
from jaxmp.cvxpy.terms import Row
from jaxmp.cvxpy.variables import Unsupported, Variables
from jaxmp.form.propagation import propagate
from jaxmp.problem import Linear, Problem, ProductConstraint, QuadraticConstraint

_EQUALITIES = (cp.constraints.Equality, cp.constraints.Zero)
_INEQUALITIES = (cp.constraints.Inequality, cp.constraints.NonPos, cp.constraints.NonNeg)
_PASSES = 2  # over the rows, to learn the signs of factors


class Tabulated:
    """Each entry of each of cvxpy's constraints, in order, is a row ≤ 0 or = 0 of one table.

    With `signed_powers`, odd and negative whole powers have no domain, as in ordinary arithmetic.
    """

    def __init__(self, source: cp.Problem, signed_powers: bool = False) -> None:
        """Sort the entries into linear rows and `curved` ones."""
        self.variables = Variables(source.variables())
        self.tables = Tables(self.variables, signed_powers)
        objective, first = self.tables.of(source.objective.expr), self.tables.first_term
        [self.objective] = rows_of(_settled(objective, first, [source.objective.expr]))
        table, self._owners = _all_entries(self.tables, source.constraints)
        table = _settled(table, first, self._owners)
        self._is_equality = np.array([isinstance(owner, _EQUALITIES) for owner in self._owners], bool)
        b = 0.0 - table[:, :1].toarray().ravel()
        never_holds = np.isinf(b) & (self._is_equality | (b < 0))  # and becomes 0 ≤ −1 or 0 = −1
        self._A = matrices.scaled(table[:, 1:first], rows=1.0 * ~never_holds)
        self._b = np.where(never_holds, -1.0, b)
        is_affine = abs(table[:, first:]).sum(axis=1) == 0
        self.inequalities = np.flatnonzero(is_affine & ~self._is_equality)
        self.equalities = np.flatnonzero(is_affine & self._is_equality)
        curved = np.flatnonzero(~is_affine).tolist()
        self.curved = dict(zip(curved, rows_of(table[curved]), strict=True))
        self.by_bounds = Functions(self.tables, self.variables.bounds.T)

    def polyhedron(self, nonnegative: Sequence[Row] = ()) -> tuple[Problem, Functions]:
        """The linear constraints and the domains, with more rows ≥ 0, and the functions on that region."""
        A, b, domain = self._A, self._b, [*self.tables.domain, *nonnegative]
        C, d = self.by_bounds.matrix([row for row in domain if not self.by_bounds.least(row) >= 0])
        A_ub, b_ub = matrices.vstack([A[self.inequalities], -C]), np.append(b[self.inequalities], d)
        A_eq, b_eq = matrices.vstack([A[self.equalities]]), b[self.equalities]
        row_ends = [np.append(np.full(len(b_ub), -np.inf), b_eq), np.append(b_ub, b_eq)]
        box = propagate(matrices.vstack([A_ub, A_eq]), row_ends, self.variables.bounds.T, _PASSES)
        problem = Problem(
            Linear(np.zeros(self.variables.n)),
            A_ub=A_ub,
            b_ub=b_ub,
            A_eq=A_eq,
            b_eq=b_eq,
            bounds=self.variables.bounds,
            integrality=self.variables.integers,
            variables=self.variables.names(),
        )
        return problem, Functions(self.tables, box, (A_ub, b_ub))

    def limit(self, entry: int, functions: Functions) -> CurvedRow:
        """For one of the `curved` entries."""
        return functions.limit(self.curved[entry], self._is_equality[entry], self._owners[entry])


def with_limits(problem: Problem, limits: Sequence[CurvedRow]) -> Problem:
    constraints = [limit.constraint for limit in limits]
    return problem.replace(
        product_constraints=[each for each in constraints if isinstance(each, ProductConstraint)],
        quadratic_constraints=[each for each in constraints if isinstance(each, QuadraticConstraint)],
    )


def _settled(table: sp.csr_array, first_term: int, owners: list[Any]) -> sp.csr_array:
    """Without the terms beside an infinite constant, such as the logarithm of 0. NaN is refused."""
    entries = table.tocoo()
    if (is_bad := np.isnan(entries.data) | (np.isinf(entries.data) & (entries.col > 0))).any():
        raise Unsupported(owners[entries.row[is_bad.argmax()]], NOT_FINITE)
    kept = (entries.col < first_term) | ~np.isin(entries.row, entries.row[np.isinf(entries.data)])
    return sp.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), table.shape)


def _all_entries(tables: Tables, constraints: list[Any]) -> tuple[sp.csr_array, list[Any]]:
    """One table for all the constraints, and the constraint that each row belongs to."""
    parts = [sp.csr_array((0, 1))]
    for constraint in constraints:
        if not isinstance(constraint, _EQUALITIES + _INEQUALITIES):
            raise Unsupported(constraint, "only constraints with <=, >= and == are taken")
        parts.append(
            tables.of(constraint.expr) * (-1 if isinstance(constraint, cp.constraints.NonNeg) else 1)
        )
    columns = tables.first_term + len(tables.terms)
    table = sp.vstack([widened(part, columns) for part in parts], format="csr")
    return table, [constraint for constraint in constraints for _ in range(constraint.size)]
