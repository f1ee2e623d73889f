"""Checking a result with none of the solver's code: directly, against SCIP, and by enumeration."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxmp
from experiments.instances.ordinary import in_other_units
from experiments.judges import enumeration, scip
from experiments.judges.exact.arithmetic import rational
from experiments.judges.exact.evaluation import objective_value
from jaxmp import Problem, Product, Quadratic, Status
from jaxmp.problem import integers_of

AGREEMENT = 2e-6  # each side may be tol from the optimum
TIME_LIMIT = 30
_NUDGE = 2.0**-16  # for slopes by central differences
_NEWTON_STEPS = 16  # at a double root each halves the distance, and 3e-5 must fall well under AGREEMENT


class Verdict(NamedTuple):
    """`finding` is "agrees" (with the peer's proof), "checked" (directly), "undecided" or "wrong"."""

    status: str
    finding: str
    detail: str = ""


def value_at(problem: Problem, x: np.ndarray) -> float:
    """The objective as minimised, in logarithms for a product."""
    f = problem.objective
    value = _logarithm(f, x) if isinstance(f, Product) else _quadratic(f, x)
    return float(-value if problem.maximize else value)


def exact_value_at(problem: Problem, x: np.ndarray) -> float:
    """The same with one rounding for a polynomial, whose terms can cancel at a point far out."""
    if isinstance(problem.objective, Product):
        return value_at(problem, x)
    return problem.sign * float(objective_value(problem, rational(x)))


def _quadratic(f: Any, x: np.ndarray) -> float:
    if isinstance(f, Quadratic):
        return x @ f.Q @ x / 2 + f.q @ x + f.r
    return (f.C @ x + f.e) @ (f.D @ x + f.g) + f.linear @ x + f.constant


def violation(problem: Problem, x: np.ndarray) -> float:
    """The worst excess: in logarithms for product constraints, infinite for a fraction, and else relative."""
    sizes = np.abs(x) + 1
    excess = [
        (problem.bounds[:, 0] - x) / sizes,
        (x - problem.bounds[:, 1]) / sizes,
        (problem.A_ub @ x - problem.b_ub) / (np.abs(problem.A_ub) @ sizes + 1e-300),
        np.abs(problem.A_eq @ x - problem.b_eq) / (np.abs(problem.A_eq) @ sizes + 1e-300),
    ]
    for constraint in problem.product_constraints:
        value = _logarithm(constraint.product, x)
        if constraint.ub < np.inf:
            excess.append([value - np.log(constraint.ub)])
        if constraint.lb > 0:
            excess.append([np.log(constraint.lb) - value])
    for limit in problem.quadratic_constraints:
        value, terms = _quadratic(limit.function, x), _quadratic(jax.tree.map(abs, limit.function), sizes)
        excess.append(np.array([value - limit.ub, limit.lb - value]) / (terms + 1e-300))
    excess.append(np.where(integers_of(problem) & (x % 1 != 0), np.inf, 0))
    return float(np.nan_to_num(np.concatenate(excess), nan=np.inf).max())


def restated(problem: Problem, units: np.random.Generator | None) -> tuple[Problem, Any, float]:
    return (problem, 1.0, 0.0) if units is None else in_other_units(problem, units)


def judge(
    problem: Problem,
    units: np.random.Generator | None = None,
    method: str = "auto",
    result: jaxmp.Result | None = None,
    time_limit: float = TIME_LIMIT,
) -> Verdict:
    """Solve the problem, restated in random `units` if given, and check the answer on the original.

    A `result` for the restated problem takes the place of the solve.
    """
    given, columns, shift = restated(problem, units)
    try:
        result = result or jaxmp.solve(given, time_limit=time_limit, method=method, progress=False)
        refusal = result.message if result.status is Status.INVALID else None
    except ValueError as error:
        refusal = str(error)
    if refusal or result is None:
        justified = "0/0" in str(refusal) and _has_zero_over_zero(problem)
        return Verdict("refused", "checked" if justified else "wrong", str(refusal))
    if result.success and not _gap_is_closed(result, np.exp(shift)):
        return Verdict("optimal", "wrong", f"the gap from {result.fun} to {result.bound} is open")
    sign, is_product = -1 if problem.maximize else 1, isinstance(problem.objective, Product)
    claims = np.array([result.log_fun, result.log_bound] if is_product else [result.fun, result.bound])
    fun, bound = sign * (claims - shift if is_product else claims / np.exp(shift))
    with np.errstate(all="ignore"):
        finding = _examine(problem, result.status, result.x * columns, result.ray * columns, fun, bound)
    return Verdict(result.status.name.lower(), *finding)


def _gap_is_closed(result: jaxmp.Result, size: float) -> bool:
    if result.fun == result.bound or result.gap > 1e-6:
        return result.gap <= 1e-6
    if np.isnan(result.log_fun):
        # The floor is 1, or the rounding of a huge objective over tol.
        return abs(result.fun - result.bound) <= max(1e-6 * max(abs(result.fun), 1), 1e-10 * size)
    return abs(result.log_fun - result.log_bound) <= 1e-6


def _examine(
    problem: Problem, status: Status, x: np.ndarray, ray: np.ndarray, fun: float, bound: float
) -> tuple[str, str]:
    """A grade and its explanation: check the answer's point and ray, then try to beat its bound.

    The rivals come from SCIP and from enumeration. `fun` and `bound` are for minimising.
    """
    is_product = isinstance(problem.objective, Product)
    slack = AGREEMENT * (1 if is_product or not np.isfinite(fun) else max(1, abs(fun)))
    if status in (Status.OPTIMAL, Status.UNBOUNDED) or np.isfinite(x).all():
        if not violation(problem, x) <= 1e-7:
            return "wrong", f"x is infeasible by {violation(problem, x):.2g}"
        value = exact_value_at(problem, x)
        if not (value == fun or abs(value - fun) <= slack / 10):
            return "wrong", f"the objective at x is {value}, not {fun}"
    if status is Status.UNBOUNDED:
        descends = _descends(problem, x, ray) if np.isfinite(ray).all() else _falls_in_growing_boxes(problem)
        return ("checked", "") if descends else ("wrong", f"no descent from {x} along {ray}")
    if status is Status.OPTIMAL and fun == -np.inf:
        return "checked", ""

    peer = _peer(problem)
    rivals = [peer.x]
    if not np.isfinite(problem.bounds).all():  # on an open region SCIP's own word cannot be relied on
        rivals += [_peer(_boxed(problem, radius)).x for radius in (30, 3000)]
    if len(x) <= enumeration.MOST_VARIABLES:
        rivals += enumeration.candidates(problem)
    rivals = [np.where(integers_of(problem), np.round(rival), rival) for rival in rivals]
    rivals += enumeration.whole_points(problem)
    # In other units the solver may choose another floor for the gap, but the answer must be the same.
    limit = max(bound - slack / 4, fun - slack if status is Status.OPTIMAL else -np.inf)
    # What rounding leaves in place of 0 would bring a factor that the rows hold at 0 to life.
    for rival in np.clip(np.where(np.abs(rivals) < 1e-14, 0.0, rivals), *problem.bounds.T):
        if np.abs(rival).max() > 1e8:
            continue  # so far out, rounding hides whether it is feasible
        if (problem.quadratic_constraints or problem.product_constraints) and value_at(
            problem, rival
        ) < limit:
            rival = _onto_the_limits(problem, rival)
        excess, value = violation(problem, rival), value_at(problem, rival)
        if excess <= 1e-9 and (value < limit or status is Status.INFEASIBLE):
            return "wrong", f"{rival} has the value {value}, under the bound {bound}"
    if status is Status.INFEASIBLE:
        return "agrees" if peer.status == "infeasible" else "checked", f"SCIP: {peer.status}"
    if status is not Status.OPTIMAL:
        return "undecided", f"value {fun}, bound {bound}; SCIP: {peer.status} {peer.value}"
    theirs = -peer.value if problem.maximize else peer.value
    agrees = peer.status == "optimal" and abs(theirs - fun) <= slack
    return ("agrees", "") if agrees else ("checked", f"{fun}; SCIP: {peer.status} {theirs}")


def _onto_the_limits(problem: Problem, x: np.ndarray) -> np.ndarray:
    """x after Newton's method on the rows and limits that it misses, if it is then more feasible.

    Where a limit is a double root, a miss of 1e-9 moves a point by 3e-5, and its value means nothing.
    """
    if not 0 < violation(problem, x) <= 1e-9:
        return x
    moves = np.eye(len(x))[~integers_of(problem) & (problem.bounds[:, 0] < x) & (x < problem.bounds[:, 1])]
    limits, products, y = problem.quadratic_constraints, problem.product_constraints, x

    def values(y: np.ndarray) -> np.ndarray:
        curved = [_quadratic(limit.function, y) for limit in limits]
        curved += [np.exp(_logarithm(limit.product, y)) for limit in products]
        return np.concatenate([curved, problem.A_eq @ y, problem.A_ub @ y])

    lb, ub = np.transpose([(limit.lb, limit.ub) for limit in (*limits, *products)])
    least = np.concatenate([lb, problem.b_eq, np.full_like(problem.b_ub, -np.inf)])
    most = np.concatenate([ub, problem.b_eq, problem.b_ub])
    held = least == most
    for _ in range(_NEWTON_STEPS if len(moves) else 0):
        misses = np.clip(values(y), least, most) - values(y)
        held |= misses != 0
        changes = [values(y + _NUDGE * move) - values(y - _NUDGE * move) for move in moves]
        if not np.isfinite(slopes := np.transpose(changes)[held] / (2 * _NUDGE)).all():
            break
        y = np.clip(y + np.linalg.lstsq(slopes, misses[held])[0] @ moves, *problem.bounds.T)
    return y if violation(problem, y) < violation(problem, x) else x


def _peer(problem: Problem) -> scip.Answer:
    # SCIP solves these in milliseconds, or else stalls at infinity or at a factor that is zero.
    seconds = 3 if len(problem.bounds) > 4 and np.isfinite(problem.bounds).all() else 0.15
    return scip.solve(problem, time_limit=seconds, heuristics=False, feasibility=1e-9)


def _boxed(problem: Problem, radius: float) -> Problem:
    return problem.replace(bounds=np.clip(problem.bounds, -radius, radius))


def _logarithm(product: Product, x: np.ndarray) -> float:
    """Factors within rounding of 0 count as 0."""
    used = product.gamma != 0
    C, d = product.C[used], product.d[used]
    t = C @ x + d
    with np.errstate(divide="ignore", invalid="ignore"):
        return product.gamma[used] @ np.log(np.where(t > 1e-13 * (np.abs(C) @ np.abs(x) + np.abs(d)), t, 0))


def _descends(problem: Problem, x: np.ndarray, ray: np.ndarray) -> bool:
    ray = (
        ray * np.ceil((1 + np.abs(x).max()) / np.abs(ray).max())
        if problem.integrality
        else ray / np.abs(ray).max() * (1 + np.abs(x).max())
    )
    points = [x + step * ray for step in (1e3, 1e5, 1e7)]
    near, middle, far = (value_at(problem, point) for point in points)
    if max(violation(problem, point) for point in points) > 1e-7:
        return False
    if isinstance(f := problem.objective, Product):
        grows = f.C @ ray > 1e-10 * (np.abs(f.C) @ np.abs(ray))
        return bool(np.isfinite(far) and f.gamma @ grows * (-1 if problem.maximize else 1) < 0)
    return far < middle - 10 * abs(middle - near) - 1e-3


def _falls_in_growing_boxes(problem: Problem) -> bool:
    """SCIP cannot follow a factor to 0, so the solver proposes the points, which are checked here."""
    points = [jaxmp.solve(_boxed(problem, radius), time_limit=30).x for radius in (5, 50, 500)]
    values = [value_at(problem, x) if violation(problem, x) <= 1e-7 else np.nan for x in points]
    return bool(values[2] < values[1] - 0.1 and not values[1] >= values[0])


def _has_zero_over_zero(problem: Problem) -> bool:
    """Whether a numerator and a denominator of some product vanish at one point of the polyhedron."""
    rows = {"A_ub": problem.A_ub, "b_ub": problem.b_ub, "A_eq": problem.A_eq, "b_eq": problem.b_eq}
    for f in [problem.objective, *(constraint.product for constraint in problem.product_constraints)]:
        if not isinstance(f, Product):
            continue
        for i, j in itertools.product(np.flatnonzero(f.gamma > 0), np.flatnonzero(f.gamma < 0)):
            least = scipy.optimize.linprog(f.C[i] + f.C[j], **rows, bounds=problem.bounds)
            if least.success and least.fun + f.d[i] + f.d[j] < 1e-9:
                return True
    return False
