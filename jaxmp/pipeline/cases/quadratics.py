"""A sum of products or a quadratic as the objective."""

import numpy as np

from jaxmp.base.tolerances import LP_FEASIBILITY, PRUNING_SHARE, ROUNDING
from jaxmp.lowering.joining import subproblem_of
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.squares import QuadraticFunction, Squares
from jaxmp.lp.region import Region
from jaxmp.pipeline.cases.geometric import narrowed
from jaxmp.pipeline.cases.quadratics_at_infinity import QuadraticCase, minimize_quadratic
from jaxmp.pipeline.searcher import Searcher
from jaxmp.pipeline.state import Outcome


def solve_quadratic(
    searcher: Searcher, region: Region, logs: Logarithms, function: QuadraticFunction
) -> Outcome:
    """Search with the squares centred near 0, and again at the answer if that cost too many digits."""
    searcher.findings.floor = function.floor
    if logs.stated is not None and not searcher.restrictions.any():
        subproblem = subproblem_of(region, logs, function.expand(region))
        allowance = QuadraticCase(searcher, logs, function).allowance
        region, logs, _, proven = narrowed(searcher, subproblem, logs, function, allowance)
        if proven is not None:
            return proven
    case = QuadraticCase(searcher, logs, function)
    first = minimize_quadratic(case, region)
    if first.x is None or first.ray is not None or not np.isfinite(first.bound):
        return first
    squares = function.expand(region)
    noise, loss = case.noise(squares, first.x), max(0.0, function.value(first.x) - first.value)
    spare = (1 - PRUNING_SHARE) * case.allowance(first.value, first.x)
    if noise + loss <= spare:
        return first

    # The values of two expansions differ by that noise, so the first must not compete with the second.
    searcher.findings.best = searcher.findings.best._replace(value=np.inf)
    if region.is_boxed() and loss > spare / 2:
        function = function.with_slight_curvature()
    second = minimize_quadratic(QuadraticCase(searcher, logs, function, first.x), region)
    if second.x is None or second.ray is not None:
        second = first
    second = second._replace(bound=max(first.bound, second.bound))
    is_open = function.value(second.x) - second.bound > case.allowance(second.value, second.x)
    if is_open and noise <= searcher.tol * _variation(region, squares):
        searcher.findings.resolution = noise
    return second


def _variation(region: Region, squares: Squares) -> float:
    """The least change of any term over the region, or over a unit of x if the region is larger."""

    def width(C: np.ndarray, j: int) -> float:
        zeros = np.zeros(C.shape[0])
        return region.end(C, zeros, j, 1) - region.end(C, zeros, j, -1)

    curved = [abs(weight) * min(1.0, width(squares.C, j)) ** 2 for j, weight in enumerate(squares.weights)]
    changes = np.array([*curved, min(np.abs(squares.linear).max(), width(squares.linear[None], 0))])
    # A term that the region holds constant changes by the rounding of the LPs that measure it.
    sizes = np.append(np.abs(squares.weights) * ROUNDING, np.abs(squares.linear).max()) * LP_FEASIBILITY
    return min(changes[changes > sizes], default=0.0)
