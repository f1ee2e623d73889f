"""The way from a scaled problem to its case."""

import numpy as np

from jaxmp.cases.constraints import simplified
from jaxmp.cases.job import Job, Outcome
from jaxmp.cases.products import solve_product
from jaxmp.cases.quadratics import solve_quadratic
from jaxmp.cases.rays import zero_face
from jaxmp.formulation.logarithms import Logarithms
from jaxmp.formulation.squares import QuadraticFunction
from jaxmp.lp.region import Region
from jaxmp.search.strategy import Steps


def solve_case(
    job: Job, region: Region, logs: Logarithms, function: QuadraticFunction | None
) -> Steps[Outcome]:
    """`function` is the objective, unless that is the product in `logs`."""
    limits_of_zero = np.flatnonzero(logs.constants == np.inf)
    if limits_of_zero.size:
        # Such a constraint holds exactly where one of its numerators vanishes.
        i = limits_of_zero[0]
        rest = logs.select(np.arange(len(logs.constants)) != i)
        factors = np.flatnonzero(logs.multiplies[i] & (logs.lower == 0))
        parts = (solve_case(job, zero_face(region, logs, j), rest, function) for j in factors)
        return (yield from job.best_of(parts))
    if len(logs.constants) > 1:
        region, logs = simplified(region, logs)
    if function is None:
        return (yield from solve_product(job, region, logs))
    return (yield from solve_quadratic(job, region, logs, function))
