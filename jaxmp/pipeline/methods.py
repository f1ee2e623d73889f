"""The bounding strategy behind each value of `method`, and the problems that it applies to."""

import functools

import numpy as np

from jaxmp.base.statuses import InvalidProblem, Reason
from jaxmp.lowering.scaling import Scaling
from jaxmp.problem import Problem, Product, SumOfProducts
from jaxmp.search.auto import Auto
from jaxmp.search.bounders.closed_form import Chord
from jaxmp.search.papers.branch_reduce import BranchReduce
from jaxmp.search.papers.outer_space import OuterSpace
from jaxmp.search.papers.piecewise import Piecewise
from jaxmp.search.strategy import MakeStrategy

_NEEDS = {
    "piecewise": "a Product objective and no product constraints",
    "branch-reduce": "a Product objective",
    "outer-space": "a SumOfProducts objective and no product constraints",
}
_UNRESTRICTED = "continuous variables and no quadratic constraints"
_NEED_A_BOUNDED_REGION = ("branch-reduce", "outer-space")


def strategy_for(method: str, problem: Problem, scaling: Scaling) -> MakeStrategy:
    """Raises `InvalidProblem` if the method does not apply. An unbounded region shows only in the search."""
    if method not in _methods_for(problem):
        raise _refusal(method, problem, _UNRESTRICTED if _is_restricted(problem) else _NEEDS[method])
    refusal = functools.partial(_refusal, method, problem, "a bounded region")
    if method == "branch-reduce":
        return functools.partial(BranchReduce, units=scaling.unit, refusal=refusal)
    if method == "outer-space":
        assert isinstance(problem.objective, SumOfProducts)
        sign = -1.0 if problem.maximize else 1.0
        return functools.partial(
            OuterSpace, objective=problem.objective, sign=sign, scaling=scaling, refusal=refusal
        )
    return {"auto": Auto, "chord": Chord, "piecewise": Piecewise}[method]


def _is_restricted(problem: Problem) -> bool:
    return bool(problem.integrality or problem.quadratic_constraints)


def _methods_for(problem: Problem) -> list[str]:
    if _is_restricted(problem):
        return ["auto", "chord"]
    is_product, linear_rows_only = isinstance(problem.objective, Product), not problem.product_constraints
    applies = {
        "auto": True,
        "chord": True,
        "piecewise": is_product and linear_rows_only,
        "branch-reduce": is_product,
        "outer-space": isinstance(problem.objective, SumOfProducts) and linear_rows_only,
    }
    return [method for method, holds in applies.items() if holds]


def _refusal(method: str, problem: Problem, need: str) -> InvalidProblem:
    caveat = "" if np.isfinite(problem.bounds).all() else " (if the region is bounded)"
    *others, last = (
        f'"{other}"' + caveat * (other in _NEED_A_BOUNDED_REGION)
        for other in _methods_for(problem)
        if other != method
    )
    advice = f"Use {', '.join(others)} or {last}."
    text = f'method="{method}" does not apply to this problem: it needs {need}. {advice}'
    return InvalidProblem(Reason.WRONG_METHOD, text)
