"""A cvxpy problem as a `Problem`, with what is needed to carry the answer back."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from jaxmp.cvxpy.functions import CurvedRow, Functions, Goal
from jaxmp.cvxpy.model import Tabulated, with_limits
from jaxmp.cvxpy.signed_powers import warning_of_lost_points
from jaxmp.cvxpy.terms import key_of
from jaxmp.cvxpy.variables import Unsupported, Variables
from jaxmp.problem import Problem, Product, ProductConstraint


class Conversion(NamedTuple):
    """Each entry of each of cvxpy's constraints, in order, is a row ≤ 0 or = 0."""

    problem: Problem
    variables: Variables
    objective: Goal
    inequalities: np.ndarray  # the entries that became the first rows of A_ub
    equalities: np.ndarray  # and those of A_eq
    limits: dict[int, CurvedRow]  # the others
    product_owners: list[Any]  # what each product constraint stands for, in cvxpy


def convert(problem: cp.Problem) -> Problem:
    """The `jaxmp.Problem` for a cvxpy problem, at its parameters' present values.

    Its x has cvxpy's variables one after another, each by columns, and its `variables` names the entries. A
    `Product` objective leaves out a constant that is added, and a sum of logarithms is its `log_fun`. With
    a negative sign before a product, minimising becomes maximising.

    Raises:
        ValueError: For a part that jaxmp cannot take, which it prints. It is a `cvxpy.SolverError` too.
    """
    return conversion_of(problem, stacklevel=2).problem


def conversion_of(source: cp.Problem, stacklevel: int = 1) -> Conversion:
    """The linear rows come first, since they tell which products have factors of known signs.

    `stacklevel` is what the caller would give to `warnings.warn` to point at the user's line.
    """
    if not isinstance(source, cp.Problem):
        raise ValueError(f"problem must be a cvxpy Problem, not a {type(source).__name__}")
    if not source.variables():
        raise Unsupported(source.objective, "the problem has no variables")
    with np.errstate(all="ignore"):
        model = Tabulated(source)
        polyhedron, functions = model.polyhedron()
        objective = functions.objective(model.objective, source.objective.expr)
        limits = {entry: model.limit(entry, functions) for entry in model.curved}
        all_limits = [*limits.values(), *_sign_checks(model, functions)]
        if warning := warning_of_lost_points(source, model):
            warnings.warn(warning, UserWarning, stacklevel=stacklevel + 1)
    problem = with_limits(polyhedron, all_limits).replace(
        objective=objective.function,
        maximize=isinstance(source.objective, cp.Maximize) == (objective.sign > 0),
    )
    owners = [limit.owner for limit in all_limits if isinstance(limit.constraint, ProductConstraint)]
    return Conversion(
        problem, model.variables, objective, model.inequalities, model.equalities, limits, owners
    )


def _sign_checks(model: Tabulated, functions: Functions) -> list[CurvedRow]:
    """The domain of a term that has dropped out, such as 0·sqrt(x·y), if it is not a linear row.

    The solver refuses a factor that goes negative. A constraint without limits has it check these too.
    """
    tables, rows = model.tables, [model.objective, *model.curved.values()]
    kept = (factor for row in rows for factor in tables.factors(row) if not factor.may_be_negative)
    checked = {key_of(factor.row) for factor in kept}
    dropped = {key_of(row): atom for row, atom in tables.assumed if not functions.is_nonnegative(row)}
    return [
        CurvedRow(ProductConstraint(Product(*functions.matrix([dict(key)]))), atom)
        for key, atom in dropped.items()
        if key not in checked
    ]
