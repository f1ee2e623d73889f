"""The marginals and residuals of a `Result`. This is array code, and its arrays may have leading axes."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.form import times
from jaxmp.pipeline.marginals.conditions import is_for_upper
from jaxmp.problem import Problem, Product, constraint_counts, integers_of
from jaxmp.result import Constraints


class Rates(NamedTuple):
    """For some constraints. A slope is a derivative of the objective, or of its logarithm for a product."""

    slopes: Array
    residual: Array


def constraints_at(
    problem: Problem, x: Array, fun: Array, multipliers: Array, values: Array
) -> dict[str, Constraints]:
    """The six fields. `multipliers` (NaN if unknown) and `values` are numbered as in `conditions`."""
    groups = rates_at(problem, x, multipliers, values)
    return {name: priced(problem, fun, rates) for name, rates in groups.items()}


def priced(problem: Problem, fun: Array, rates: Rates) -> Constraints:
    slopes, residual = rates
    if isinstance(problem.objective, Product):
        return Constraints(times(slopes, fun[..., None]), residual, slopes)
    return Constraints(slopes, residual, namespace(slopes).full_like(slopes, float("nan")))


def rates_at(problem: Problem, x: Array, multipliers: Array, values: Array) -> dict[str, Rates]:
    """The same six, before a product's slopes are multiplied by its value."""
    xp, counts = namespace(x), (x.shape[-1], *constraint_counts(problem))
    on_bounds, on_ub, on_eq, on_products, on_quadratics = in_groups(0.0 - multipliers, counts)
    is_up, _, _, is_product_up, _ = in_groups(is_for_upper(problem, multipliers), counts)
    ub, eq, logarithms, quadratics = in_groups(values, counts[1:])
    zeros, is_held = 0 * multipliers[..., : counts[0]] + 0.0, integers_of(problem)  # zeros, or NaN
    of_products, of_quadratics = Rates(on_products, logarithms), Rates(on_quadratics, quadratics)
    if problem.product_constraints:
        least, most = _limits(xp, problem.product_constraints)
        products, limit = xp.exp(logarithms), xp.where(is_product_up, most, least)
        room = xp.minimum(most - products, xp.where(least > 0, products - least, xp.inf))
        of_products = Rates(on_products / xp.where(limit > 0, limit, 1.0), room)
    if problem.quadratic_constraints:
        least, most = _limits(xp, problem.quadratic_constraints)
        of_quadratics = Rates(on_quadratics, xp.minimum(most - quadratics, quadratics - least))
    return {
        "ineqlin": Rates(on_ub, problem.b_ub - ub),
        "eqlin": Rates(on_eq, problem.b_eq - eq),
        "lower": Rates(xp.where(is_up | is_held, zeros, on_bounds), x - problem.bounds[..., 0]),
        "upper": Rates(xp.where(~is_up | is_held, zeros, on_bounds), problem.bounds[..., 1] - x),
        "product_constraints": of_products,
        "quadratic_constraints": of_quadratics,
    }


def in_groups(array: Array, counts: Sequence[int]) -> list[Array]:
    """The last axis cut into parts of these lengths.

    An empty slice of a concatenation would make XLA lose the type of the program's calls to other code.
    """
    ends = itertools.pairwise(itertools.accumulate(counts, initial=0))
    nothing = namespace(array).zeros((*array.shape[:-1], 0), array.dtype)
    return [array[..., start:end] if end > start else nothing for start, end in ends]


def _limits(xp: Any, constraints: tuple) -> tuple[Array, Array]:
    return xp.stack([each.lb for each in constraints], -1), xp.stack([each.ub for each in constraints], -1)
