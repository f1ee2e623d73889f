"""A cvxpy problem as a `Problem` with formulas."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from jaxmp.cvxpy.expressions import NOT_FINITE, Translator
from jaxmp.cvxpy.variables import Unsupported, Variables
from jaxmp.lowering.formulas.models import Stated, stated
from jaxmp.lowering.formulas.statement import Limit
from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import Kind, Value

_EQUALITIES = (cp.constraints.Equality, cp.constraints.Zero)
_INEQUALITIES = (cp.constraints.Inequality, cp.constraints.NonPos)


class Model:
    """Each entry of each of cvxpy's constraints, in order, is a limit ≤ 0 or = 0. The domains follow them."""

    def __init__(self, source: cp.Problem, signed_powers: bool = False) -> None:
        """Raises `Unsupported`."""
        self.variables, self._maximize = (
            Variables(source.variables()),
            isinstance(source.objective, cp.Maximize),
        )
        self.translator = Translator(self.variables, signed_powers)
        self._guards: set[int] = set()
        self.objective = self._settled(
            self.translator.of(source.objective.expr).item(), source.objective.expr
        )
        self.limits = [limit for constraint in source.constraints for limit in self._limits_of(constraint)]
        self.sizes = [
            constraint.size if not isinstance(constraint, cp.SOC) else constraint.args[0].size
            for constraint in source.constraints
        ]
        self.limits += self._domains()

    def stated(self, objective: Value, *more: Limit) -> Stated:
        variables = self.variables
        arguments = {
            "bounds": variables.bounds,
            "integrality": variables.integers,
            "variables": variables.names(),
        }
        return stated(
            self.translator.space, objective, [*self.limits, *more], maximize=self._maximize, **arguments
        )

    def is_nonnegative(self, value: Value) -> bool:
        """Whether it is affine, and the variables' own bounds show that."""
        space, bounds = self.translator.space, self.variables.bounds
        terms = space.terms_of(value)
        return (
            max(terms, default=0) <= space.n
            and sum(w * (bounds[j - 1, int(w < 0)] if j else 1.0) for j, w in terms.items()) >= 0
        )

    def _limits_of(self, constraint: Any) -> list[Limit]:
        """An infinite constant makes one that holds always or never."""
        if isinstance(constraint, cp.SOC):
            t, x = constraint.args
            expression = cp.norm(x, 2, axis=constraint.axis if x.ndim > 1 else None) - t
        elif isinstance(constraint, (*_EQUALITIES, *_INEQUALITIES, cp.constraints.NonNeg)):
            expression = (
                -constraint.expr if isinstance(constraint, cp.constraints.NonNeg) else constraint.expr
            )
        else:
            raise Unsupported(
                constraint, "only constraints with <=, >= and ==, and second-order cones, are taken"
            )
        lower = 0.0 if isinstance(constraint, _EQUALITIES) else -math.inf
        values = [
            self._settled(each, constraint)
            for each in self.translator.of(expression).ravel(order="F").tolist()
        ]
        return [
            Limit(math.copysign(1, value) if value in (math.inf, -math.inf) else value, lower, 0.0)
            for value in values
        ]

    def _settled(self, value: Value, owner: Any) -> Value:
        """Its guards are kept apart. An infinite constant outweighs the rest, and NaN is refused."""
        space = self.translator.space
        terms = space.terms_of(value)
        self._guards |= space.guards_of(value)
        rows = [
            {j: w for j, w in terms.items() if j},
            *(row for j in space.reached([value]) for row in space.node(j)[1:3]),
        ]
        if math.isnan(constant := terms.get(0, 0.0)) or not all(
            math.isfinite(w) for row in rows for w in row.values()
        ):
            raise Unsupported(owner, NOT_FINITE)
        if math.isinf(constant):
            self._guards.update(filter(space.is_partial, terms))
        return constant if math.isinf(constant) else space.of_terms(terms)

    def _domains(self) -> list[Limit]:
        """Of what has dropped out. They are closed, as in cvxpy, so 0·log(x) allows x = 0."""
        space, limits = self.translator.space, []
        nodes = map(space.node, space.reached([space.of_terms({}, frozenset(self._guards))]))
        arguments = [
            space.of_terms(node.right if node.kind is Kind.XLOGY else node.left)
            for node in nodes
            if node.kind in (Kind.LOG, Kind.XLOGY) or (node.kind is Kind.POWER and node.right[0] % 1)
        ]
        for value in dict.fromkeys(arguments):
            if max(space.terms_of(value)) > space.n:
                limits.append(Limit(0.0 * e.power(value, 0.5), -np.inf, 1.0))
            elif not self.is_nonnegative(value):
                limits.append(Limit(value, 0.0, np.inf))
        return limits
