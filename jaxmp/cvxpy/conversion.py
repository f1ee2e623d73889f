"""A cvxpy problem as a `Problem`, with what is needed to carry the answer back."""

import math
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.cvxpy.model import Model
from jaxmp.cvxpy.signed_powers import warning_of_lost_points
from jaxmp.cvxpy.variables import Unsupported
from jaxmp.lowering.formulas.models import Stated
from jaxmp.lowering.formulas.recognition import Goal, recognised
from jaxmp.problem import Problem, Product, has_formulas


class Conversion(NamedTuple):
    problem: Problem  # in the classes, as far as it is one of products and quadratics
    goal: Goal
    model: Model
    stated: Stated  # in formulas, with a row for each of cvxpy's


def convert(problem: cp.Problem) -> Problem:
    """The `jaxmp.Problem` for a cvxpy problem, at its parameters' present values.

    Its x has cvxpy's variables one after another, each by columns, and its `variables` names the entries. A
    `Product` objective leaves out a constant that is added, and a sum of logarithms is its `log_fun`. With
    a negative sign before a product, minimising becomes maximising. What no class holds becomes a
    `Function`.

    Raises:
        ValueError: For a part that jaxmp cannot take, which it prints. It is a `cvxpy.SolverError` too.
    """
    return conversion_of(problem, stacklevel=2).problem


def conversion_of(source: cp.Problem, stacklevel: int = 1) -> Conversion:
    """`stacklevel` is what the caller would give to `warnings.warn` to point at the user's line."""
    if not isinstance(source, cp.Problem):
        raise ValueError(f"problem must be a cvxpy Problem, not a {type(source).__name__}")
    if not source.variables():
        raise Unsupported(source.objective, "the problem has no variables")
    with np.errstate(all="ignore"):
        model = Model(source)
        if warning := warning_of_lost_points(source, model):
            warnings.warn(warning, UserWarning, stacklevel=stacklevel + 1)
        is_infinite = model.objective in (math.inf, -math.inf)
        stated = model.stated(0.0 if is_infinite else model.objective)
        known = (
            recognised(stated.problem, Budget(), model.variables.is_never_zero)
            if has_formulas(stated.problem)
            else None
        )
    problem, goal = known or (stated.problem, Goal(stated.problem.objective))
    if is_infinite:  # the logarithm of 0, or of 1/0
        goal = Goal(Product(np.zeros(model.variables.n), 0, -np.sign(model.objective)), is_logarithm=True)
        problem = problem.replace(objective=goal.function)
    return Conversion(problem, goal, model, stated)
