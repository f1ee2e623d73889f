"""A problem's objective and nonlinear constraints as expressions, whatever their classes."""

import math
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.entries import Entries
from jaxmp.modelling import expressions as e
from jaxmp.modelling.expressions import Space, Value
from jaxmp.problem import Function, Objective, Polynomial, Product, ProductConstraint
from jaxmp.problem.constraints import Limited


class Limit(NamedTuple):
    value: Value
    lower: float
    upper: float


def values_of(space: Space, f: Objective) -> list[Value]:
    """One for each of its entries."""
    if isinstance(f, Function):
        return f.graph.expressions(space, f.weights.tolist())
    if isinstance(f, Product):
        return [e.product_of([e.power(t, gamma) for t, gamma in _factors(space, f)])]
    assert isinstance(f, Polynomial)
    (rows, columns, values), (places, costs), constant, sums = f.listed()
    left, right = [space.variable(i) for i in rows.tolist()], [space.variable(j) for j in columns.tolist()]
    if sums is not None:
        left, right = affine_rows(space, sums.C, sums.e), affine_rows(space, sums.D, sums.g)
    weights = (values / 2).tolist() if sums is None else [1.0] * len(left)
    linear = space.of_terms(dict(zip((places + 1).tolist(), costs.tolist(), strict=True)))
    return [e.total([*map(e.product, left, right), linear, float(constant)], [*weights, 1.0, 1.0])]


def logarithm_of(space: Space, f: Product) -> Value:
    factors = _factors(space, f)
    return e.total([e.log(t) for t, _ in factors], [gamma for _, gamma in factors])


def limits_of(space: Space, constraint: Limited, can_vanish: bool) -> list[Limit]:
    """A product is in logarithms. If a factor `can_vanish`, it is multiplied through instead."""
    lower, upper = np.ravel(constraint.lb).tolist(), np.ravel(constraint.ub).tolist()
    if not isinstance(constraint, ProductConstraint):
        return list(map(Limit, values_of(space, constraint.function), lower, upper))
    if not can_vanish and upper[0] > 0:
        return [Limit(logarithm_of(space, constraint.product), *map(float, constraint.ends()))]
    factors = _factors(space, constraint.product)
    above, below = (
        e.product_of([e.power(t, sign * g) for t, g in factors if sign * g > 0]) for sign in (1, -1)
    )
    limits = [Limit(e.total([above, below], [1.0, -upper[0]]), -math.inf, 0.0)] if upper[0] < math.inf else []
    return limits + [Limit(e.total([above, below], [1.0, -lower[0]]), 0.0, math.inf)] * (lower[0] > 0)


def affine_rows(space: Space, C: Array, d: np.ndarray) -> list[Value]:
    rows = Entries.of(C)
    columns, values, starts = (rows.columns + 1).tolist(), rows.values.tolist(), rows.starts().tolist()
    return [
        space.of_terms(dict(zip(columns[a:b], values[a:b], strict=True)) | ({0: offset} if offset else {}))
        for a, b, offset in zip(starts, starts[1:], d.tolist(), strict=False)
    ]


def _factors(space: Space, f: Product) -> list[tuple[Value, float]]:
    return [
        (t, gamma) for t, gamma in zip(affine_rows(space, f.C, f.d), f.gamma.tolist(), strict=True) if gamma
    ]
