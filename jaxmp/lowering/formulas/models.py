"""A model of expressions as a `Problem`: what is linear becomes rows, and the rest one `Constraint`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.entries import Entries
from jaxmp.lowering.formulas.signs import affine_arrays
from jaxmp.lowering.formulas.statement import Limit
from jaxmp.lowering.formulas.terms import negated
from jaxmp.modelling.expressions import Space, Value, sum_of
from jaxmp.problem import Constraint, Function, Linear, Problem
from jaxmp.result import Result


class Stated(NamedTuple):
    problem: Problem
    owners: Entries  # a row for each limit, and a column for each of the problem's rows, with its sign

    def marginals(self, result: Result) -> np.ndarray:
        """For each limit, the derivative of the optimal value in the end that binds."""
        groups = result.ineqlin, result.eqlin, result.constraints
        return self.owners @ np.concatenate([group.marginals for group in groups])


def stated(space: Space, objective: Value, limits: Sequence[Limit], **arguments: Any) -> Stated:
    """The other arguments are those of `Problem`."""
    inequalities, equalities, curved = list[Any](), list[Any](), list[int]()
    for i, (value, lower, upper) in enumerate(limits):
        row = space.terms_of(value)
        if not _is_affine(space, value):
            curved.append(i)
            continue
        for sign, limit in [(1.0, upper), (-1.0, lower)][: 1 + (lower != upper)]:
            if sign * limit < math.inf:
                moved = row | {0: sum_of([row.get(0, 0.0), -limit])}
                (equalities if lower == upper else inequalities).append(
                    (i, sign, moved if sign > 0 else negated(moved))
                )
    for kind, rows in ("ub", inequalities), ("eq", equalities):
        A, d = affine_arrays([row for *_, row in rows], space.n)
        arguments |= {f"A_{kind}": A, f"b_{kind}": 0.0 - d}
    if curved:
        values, lb, ub = zip(*(limits[i] for i in curved), strict=True)
        arguments["constraints"] = Constraint(Function._of(space, list(values)), lb, ub)
    function: Function | Linear
    if _is_affine(space, objective):
        C, d = affine_arrays([space.terms_of(objective)], space.n)
        function = Linear(matrices.row(C, 0), d[0])
    else:
        function = Function._of(space, [objective], ())
    places, signs = (
        np.array([*(row[:2] for row in inequalities + equalities), *((i, 1.0) for i in curved)])
        .reshape(-1, 2)
        .T
    )
    owners = Entries(places.astype(int), np.arange(len(signs)), signs, (len(limits), len(signs)))
    return Stated(Problem(function, **arguments), owners)


def _is_affine(space: Space, value: Value) -> bool:
    return max(space.terms_of(value), default=0) <= space.n and not space.guards_of(value)
