"""The `Method` behind each value of `method`, and the problems that it applies to."""

import functools

import numpy as np

from jaxmp.base.statuses import InvalidProblem, Reason
from jaxmp.lowering.scaling import Scaling
from jaxmp.problem import Problem, SumOfProducts, has_formulas
from jaxmp.search import methods
from jaxmp.search.papers.branch_reduce import branch_reduce
from jaxmp.search.papers.direct import Cofactors
from jaxmp.search.papers.outer_space import outer_space
from jaxmp.search.papers.piecewise import PIECEWISE

_NEEDS = {
    "piecewise": "a Product objective and no product constraints",
    "branch-reduce": "a Product objective",
    "outer-space": "a SumOfProducts objective and no product constraints",
}
_UNRESTRICTED = "continuous variables and no quadratic constraints"
_NEED_A_BOUNDED_REGION = ("branch-reduce", "outer-space")


def method_for(method: str, problem: Problem, scaling: Scaling) -> methods.Method:
    """Raises `InvalidProblem` if the method does not apply. An unbounded region shows only in the search."""
    if method != "auto" and has_formulas(problem):
        raise InvalidProblem(
            Reason.WRONG_METHOD, f'method="{method}" does not apply to these formulas. Use "auto".'
        )
    if method not in _methods_for(problem):
        raise _refusal(method, problem, _UNRESTRICTED if _is_restricted(problem) else _NEEDS[method])
    refusal = functools.partial(_refusal, method, problem, "a bounded region")
    if method == "branch-reduce":
        return branch_reduce(scaling.unit, refusal)
    if method == "outer-space":
        f, sign = problem.objective, problem.sign
        assert isinstance(f, SumOfProducts)
        linear, constant = scaling.affine(sign * f.linear[None], sign * f.constant[None])
        cofactors = Cofactors(*scaling.affine(sign * f.C, sign * f.e), linear[0], constant[0], None)
        return outer_space(*scaling.affine(f.D, f.g), cofactors, refusal)
    return {"auto": methods.AUTO, "chord": methods.CHORD, "piecewise": PIECEWISE}[method]


def _is_restricted(problem: Problem) -> bool:
    return bool(problem.integrality or problem.quadratic_constraints)


def _methods_for(problem: Problem) -> list[str]:
    if _is_restricted(problem):
        return ["auto", "chord"]
    is_product, linear_rows_only = problem.objective.is_logarithmic, not problem.product_constraints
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
