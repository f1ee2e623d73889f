"""What a good point and the product constraints together say about the rest of the region.

In logarithms they bound the factors away from 0 and from infinity, which makes the search finite. For a
geometric program they prove the point optimal outright.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import FAR, HORIZON, PRUNING_SHARE, ROUNDING
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lowering.posynomials import LogRelaxation
from jaxmp.lowering.squares import QuadraticFunction
from jaxmp.lp.region import Empty, Region
from jaxmp.pipeline.searcher import Searcher
from jaxmp.pipeline.state import Outcome
from jaxmp.search.heuristics.polish import Polisher, first_guess
from jaxmp.search.incumbent import Allowance, Incumbent
from jaxmp.search.subproblem import Subproblem

_SLACK = 0.01  # relative room around the incumbent's value and the ends found, so that none of them binds
_MOST_CUTS = 8  # rounds of moving the geometric means to the relaxation's own optimum
_MOST_LAST_CUTS = 40  # the same, when the alternative is a search that may not end
_STEPS_AROUND = (-1e-3, 1e-3, -0.5, 0.5)  # in ln x: a cut within √tol of the optimum, and one well away
_MOST_SURROUNDED = 30  # variables; each adds four cuts to each posynomial
_MOST_OPEN_ENDS = 100  # each costs an LP


class Narrowed(NamedTuple):
    """A part of the region that holds every optimum, a bound, and the outcome if no search is needed."""

    region: Region
    logs: Logarithms
    bound: float = -np.inf
    proven: Outcome | None = None


def narrowed(
    searcher: Searcher,
    subproblem: Subproblem,
    logs: Logarithms,
    function: QuadraticFunction | None,
    allowance: Allowance,
) -> Narrowed:
    """Narrow the subproblem's region. Raises `Empty` if no feasible point has a finite objective."""
    region, f = subproblem.region, None if function is None else function.scaled
    relaxation = LogRelaxation(region, logs, f)
    if not len(relaxation.d):  # every factor is a constant
        return Narrowed(region, logs)
    bound, touching = _bound(relaxation, np.inf, [], cuts=_MOST_CUTS * (f is None))
    if bound == np.inf:
        raise Empty
    bound = bound if f is None else -np.inf
    is_open = not region.is_boxed() or not logs.lower[logs.weights.any(axis=0)].all()
    if not (is_open or relaxation.is_geometric):
        return Narrowed(region, logs, bound)

    incumbent = _good_point(searcher, subproblem, logs, relaxation, touching, allowance)
    if incumbent.x is None or not np.isfinite(incumbent.value):
        return Narrowed(*_within(relaxation, region, logs, np.inf, touching), bound)
    x, value = incumbent.x, incumbent.value if function is None else function.value(incumbent.x)
    touching = [*touching, relaxation.logarithms_at(x)]
    cutoff = value - PRUNING_SHARE * incumbent.allowance
    if _is_refuted(relaxation, cutoff, touching, x):
        return Narrowed(region, logs, cutoff, Outcome(Reason.PROVEN, x, value, cutoff))

    ceiling = value + _SLACK * (1.0 if f is None else max(abs(value), searcher.findings.floor))
    if np.abs(x).max() > HORIZON:  # on its way to infinity, and so no start for the search
        ceiling = np.inf
    else:
        searcher.findings.start = x
    return Narrowed(*_within(relaxation, region, logs, ceiling, touching), bound)


def _is_refuted(relaxation: LogRelaxation, cutoff: float, touching: list[np.ndarray], x: np.ndarray) -> bool:
    """Whether no point is under the cut-off, which lies just under the value at x.

    If x is slightly off and the LP has a flat direction, that takes cuts on all sides of x.
    """
    if _bound(relaxation, cutoff, touching, cuts=_MOST_CUTS)[0] == np.inf:
        return True
    if not relaxation.is_geometric or len(relaxation.variables) > _MOST_SURROUNDED:
        return False
    moves = np.eye(len(x))[relaxation.variables]
    around = [relaxation.logarithms_at(x * np.exp(step * move)) for step in _STEPS_AROUND for move in moves]
    return _bound(relaxation, cutoff, [*around, *touching], cuts=_MOST_LAST_CUTS)[0] == np.inf


def _bound(
    relaxation: LogRelaxation, cutoff: float, touching: list[np.ndarray], cuts: int
) -> tuple[float, list[np.ndarray]]:
    """A product's bound under the cut-off, which is +∞ if nothing is there, and the points that were cut."""
    least = -np.inf
    for _ in range(1 + cuts * relaxation.is_geometric):
        s, found, _ = relaxation.under(cutoff, touching).least(relaxation.costs())
        least = max(least, found)
        if s is None or (touching and np.allclose(s, touching[-1], rtol=0, atol=ROUNDING)):
            break
        touching = [*touching, s]
    parts = np.array([least, relaxation.constant()])
    return least if np.isinf(least) else float(parts.sum() - ROUNDING * np.abs(parts).sum()), touching


def _good_point(
    searcher: Searcher,
    subproblem: Subproblem,
    logs: Logarithms,
    relaxation: LogRelaxation,
    guesses: list,
    allowance: Allowance,
) -> Incumbent:
    """Search locally, from the relaxation's optimum if it has one, and else from any feasible point."""
    incumbent = searcher.incumbent(subproblem, allowance)
    polisher = Polisher(subproblem, incumbent)
    if searcher.findings.start is not None:
        incumbent.offer(searcher.findings.start)
    if guesses and relaxation.is_geometric and logs.weights[0].any():
        polisher.descend(np.exp(guesses[-1][: len(logs.d)][logs.weights.any(axis=0)]))
    polisher.descend(first_guess(subproblem, incumbent.x))
    if incumbent.x is None and guesses and relaxation.is_geometric:
        # LPs in x are drawn to the corner where a constraint is 0/0, which logarithms never reach.
        polisher.settle(relaxation.point_at(guesses[-1]))
    if incumbent.x is None and (x := searcher.feasible_point(subproblem.region, logs).x) is not None:
        incumbent.offer(x)
        polisher.descend(subproblem.coordinates(x))
    polisher.finish()
    return incumbent


def _within(
    relaxation: LogRelaxation, region: Region, logs: Logarithms, cutoff: float, touching: list[np.ndarray]
) -> tuple[Region, Logarithms]:
    """The region and the factors' ranges, with the ends at 0 and far away moved in where possible."""
    p, variables = len(logs.d), relaxation.variables
    count = p + len(variables)
    before = relaxation.ends[:, :count]
    ends, relaxed = before.copy(), relaxation.under(cutoff, touching)
    for side, j in np.argwhere([before[0] == 0, before[1] > FAR])[:_MOST_OPEN_ENDS]:
        outward = 2 * side - 1
        least = relaxed.least(-outward * np.eye(1, len(relaxed.lower), j)[0]).bound
        end = np.exp(outward * (_SLACK - least))
        if 1 / HORIZON < end < HORIZON and outward * end < outward * before[side, j]:
            ends[side, j] = end
    if (ends == before).all() or (ends[0] > ends[1]).any():
        return region, logs

    box = np.array([region.lower, region.upper])
    box[:, variables] = np.where(ends != before, ends, np.pad(box[:, variables], ((0, 0), (p, 0))))[:, p:]
    region = region.with_bounds(*box)
    lower, upper = region.intervals(logs.C, logs.d)
    is_tighter = np.array([ends[0, :p] > (1 + _SLACK) * lower, (1 + _SLACK) * ends[1, :p] < upper])
    needed = (ends != before)[:, :p] & is_tighter
    rows = np.flatnonzero(needed.any(axis=0))
    if rows.size:
        limits = np.where(needed, ends[:, :p] - logs.d, [[-np.inf], [np.inf]])
        region = region.with_rows(logs.C[rows], *limits[:, rows])
    lower, upper = np.maximum(lower, ends[0, :p]), np.minimum(upper, ends[1, :p])
    return region, dataclasses.replace(logs, lower=lower, upper=upper, vanishes=logs.vanishes & (lower == 0))
