"""SCIP as an independent peer, for checking answers and comparing times."""

import time
from typing import Any, NamedTuple

import numpy as np
import pyscipopt
import scipy.sparse as sp

import jaxmp
from jaxmp.problem import integers_of


class Answer(NamedTuple):
    status: str  # SCIP's own word, with "gaplimit" counted as "optimal"
    value: float  # log_fun for a Product, else fun
    bound: float
    x: np.ndarray
    seconds: float  # of the solve alone: building the model is not charged to SCIP
    nodes: int


def solve(
    problem: jaxmp.Problem,
    *,
    time_limit: float = 120,
    cpu_clock: bool = False,
    heuristics: bool = True,
    tol: float = 1e-6,
    feasibility: float | None = None,
) -> Answer:
    """Each factor gets a variable that presolve may not aggregate; without that SCIP stalls on n = 20."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"presolving/donotaggr": True, "presolving/donotmultaggr": True})
    model.setParam("misc/catchctrlc", False)  # its handler can outlive the solve
    model.setParams({"limits/time": time_limit, "limits/absgap": tol})
    if not isinstance(problem.objective, jaxmp.Product):
        model.setParam("limits/gap", tol)
    if cpu_clock:  # so that other work on the machine does not use up the limit
        model.setParam("timing/clocktype", 1)
    if feasibility:
        model.setParam("numerics/feastol", feasibility)
    if not heuristics:
        model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    x = _formulate(model, problem)
    start = time.perf_counter()
    try:
        model.optimize()
    except Exception:  # pyscipopt has no class of its own for SCIP's numerical failures
        return Answer("error", np.nan, np.nan, np.full(len(x), np.nan), time.perf_counter() - start, 0)
    seconds = time.perf_counter() - start
    found = model.getNSols() > 0
    return Answer(
        "optimal" if model.getStatus() == "gaplimit" else model.getStatus(),
        model.getObjVal() if found else np.nan,
        model.getDualbound(),
        np.array([model.getVal(variable) if found else np.nan for variable in x]),
        seconds,
        model.getNTotalNodes(),
    )


def solve_best(problem: jaxmp.Problem, time_limit: float = 120) -> Answer:
    """The faster of heuristics off and on, or the smaller gap. The second run stops once it has lost."""
    first = solve(problem, time_limit=time_limit, heuristics=False)
    second = solve(problem, time_limit=min(time_limit, first.seconds))
    return min(first, second, key=_rank)


def _rank(answer: Answer) -> tuple[float, float]:
    gap = 0.0 if answer.status == "optimal" else np.nan_to_num(abs(answer.value - answer.bound), nan=np.inf)
    return gap, answer.seconds


def _formulate(model: Any, problem: jaxmp.Problem) -> list[Any]:
    """State the problem in SCIP's `model`, and return its variables x.

    Each factor gets a variable of its own, and a `Product` becomes a sum of logarithms.
    """
    kinds = np.where(integers_of(problem), "I", "C").tolist()
    x = [
        model.addVar(lb=_finite(low), ub=_finite(high), vtype=kind)
        for (low, high), kind in zip(problem.bounds, kinds, strict=True)
    ]

    def affine(matrix: Any, offsets: Any) -> list[Any]:
        rows = sp.csr_array(matrix)
        spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
        return [
            pyscipopt.quicksum(v * x[i] for i, v in zip(rows.indices[span], rows.data[span], strict=True)) + d
            for span, d in zip(spans, offsets, strict=True)
        ]

    def factors(matrix: Any, offsets: Any, least: float | None) -> list[Any]:
        variables = [model.addVar(lb=least) for _ in offsets]
        for variable, row in zip(variables, affine(matrix, offsets), strict=True):
            model.addCons(variable == row)
        return variables

    def logarithm(product: jaxmp.Product) -> Any:
        pairs = zip(product.gamma, factors(product.C, product.d, 0), strict=True)
        return pyscipopt.quicksum(float(gamma) * pyscipopt.log(t) for gamma, t in pairs)

    def quadratic(f: jaxmp.SumOfProducts | jaxmp.Quadratic) -> Any:
        if isinstance(f, jaxmp.SumOfProducts):
            pairs = zip(factors(f.C, f.e, None), factors(f.D, f.g, None), strict=True)
            return (
                pyscipopt.quicksum(u * v for u, v in pairs) + affine(f.linear[None], [float(f.constant)])[0]
            )
        Q = sp.coo_array(f.Q)
        terms = (v / 2 * x[i] * x[j] for i, j, v in zip(Q.row, Q.col, Q.data, strict=True))
        return pyscipopt.quicksum(terms) + affine(f.q[None], [float(f.r)])[0]

    for row in affine(problem.A_ub, -problem.b_ub):
        model.addCons(row <= 0)
    for row in affine(problem.A_eq, -problem.b_eq):
        model.addCons(row == 0)
    for constraint in problem.product_constraints:
        total = logarithm(constraint.product)
        if constraint.lb > 0:
            model.addCons(total >= float(np.log(constraint.lb)))
        if constraint.ub < np.inf:
            model.addCons(total <= float(np.log(constraint.ub)))
    for limit in problem.quadratic_constraints:
        if np.isfinite([limit.lb, limit.ub]).any():
            model.addCons(pyscipopt.ExprCons(quadratic(limit.function), _finite(limit.lb), _finite(limit.ub)))

    f = problem.objective
    total = logarithm(f) if isinstance(f, jaxmp.Product) else quadratic(f)
    value = model.addVar(lb=None)
    model.addCons(total >= value if problem.maximize else total <= value)
    model.setObjective(value, "maximize" if problem.maximize else "minimize")
    return x


def _finite(end: float) -> float | None:
    return float(end) if np.isfinite(end) else None
