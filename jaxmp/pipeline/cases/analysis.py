"""The way from a scaled problem to its case."""

import numpy as np

from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.squares import QuadraticFunction
from jaxmp.lp.region import Region
from jaxmp.pipeline.cases.constraints import simplified
from jaxmp.pipeline.cases.products import solve_product
from jaxmp.pipeline.cases.quadratics import solve_quadratic
from jaxmp.pipeline.cases.rays import zero_face
from jaxmp.pipeline.cases.restricted import escape_within, within_limits
from jaxmp.pipeline.searcher import Searcher
from jaxmp.pipeline.state import Outcome


def solve_case(
    searcher: Searcher, region: Region, logs: Logarithms, function: QuadraticFunction | None
) -> Outcome:
    """`function` is the objective, unless that is the product in `logs`."""
    limits_of_zero = np.flatnonzero(logs.constants == np.inf)
    if limits_of_zero.size:
        # Such a constraint holds exactly where one of its numerators vanishes.
        i = limits_of_zero[0]
        rest = logs.select(np.arange(len(logs.constants)) != i)
        factors = np.flatnonzero(logs.multiplies[i] & (logs.lower == 0))
        faces = (zero_face(region, logs, j) for j in factors)
        return searcher.best_of(lambda searcher, face: solve_case(searcher, face, rest, function), faces)
    if len(logs.constants) > 1:
        region, logs = simplified(region, logs)
    if (limits := searcher.restrictions.limits) is not None:
        region = within_limits(searcher, region, logs, limits)
    if searcher.restrictions.any() and (
        escaping := escape_within(solve_case, searcher, region, logs, function)
    ):
        return escaping
    if function is None:
        return solve_product(searcher, region, logs)
    return solve_quadratic(searcher, region, logs, function)
