"""Products with exponents of both signs on an unbounded region.

Along a ray the product grows like s to the sum of the growing factors' exponents. A negative sum means
no minimum. Otherwise the search is made finite by a projective change of variables, or, where that
would turn a factor into 0/0, by a proven bound on the far part of the region: in closed form, or
from a search over the ratios of the factors.
"""

import dataclasses

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.statuses import Reason
from jaxmp.base.tolerances import LP_FEASIBILITY, ROUNDING
from jaxmp.lowering.joining import subproblem_of
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lp.region import Region
from jaxmp.pipeline.cases.far_bound import FarBound
from jaxmp.pipeline.cases.rays import ray_classes, support, widest_ray
from jaxmp.pipeline.searcher import Searcher
from jaxmp.pipeline.state import Outcome
from jaxmp.problem.rays import net_powers
from jaxmp.search.bounders.ratios import Ratios
from jaxmp.search.subproblem import Subproblem

_RADII = (1e2, 1e4, 1e8)  # in multiples of a factor's least value; further out LPs cannot be trusted
_HOPELESS = 1e-3  # a gap, per unit of exponent, that the last radius is not tried on
_LEAST_TAU = 1e-6  # dividing by a smaller τ would magnify the LPs' error in y too much
_STEPS_BACK = np.append(0.5 ** np.arange(45), 0)  # shares of the way from infinity, halved down to rounding
# Shares of tol, for the projective search and for the step back. The rest absorbs rounding.
_SEARCH_SHARE, _STEP_BACK_SHARE = 0.5, 0.25


def search_unbounded(searcher: Searcher, region: Region, logs: Logarithms) -> Outcome:
    exponents, constrained = logs.weights[0], len(logs.constants) > 1
    ray, grows = widest_ray(region, logs.C, np.zeros(len(exponents), dtype=bool))
    if not (grows & (exponents < 0)).any():
        return searcher.search(subproblem_of(region, logs))
    x, _ = support(region, logs.C, logs.d)
    if net_powers(exponents, grows) < 0 and not constrained:
        return Outcome(Reason.RAY, x, ray=ray)
    if (subproblem := _projective_subproblem(region, logs, x, grows)) is not None:
        return _search_projective(searcher, subproblem, x)
    for ray, growing in () if constrained else ray_classes(region, logs.C, exponents > 0):
        if net_powers(exponents, growing) < 0:
            return Outcome(Reason.RAY, x, ray=ray)
    return _search_within_radius(searcher, region, logs, grows)


def _projective_subproblem(
    region: Region, logs: Logarithms, x: np.ndarray, grows: np.ndarray
) -> Subproblem | None:
    """The subproblem in (y, τ) = (x, 1)/(a mean of the factors), after Charnes and Cooper; None at a 0/0.

    Its factors are the bounded τ·tⱼ, and τ itself with the exponent −Σγ.
    """
    totals = net_powers(logs.weights, np.ones(len(logs.d)))
    positive, t = logs.weights[0] > 0, logs.C @ x + logs.d
    if totals[0] < 0 or (positive & ~grows).any() or not (t > 0).all():
        return None
    C = matrices.vstack([matrices.hstack([logs.C, logs.d[:, None]]), np.eye(1, len(x) + 1, len(x))])
    upper = (len(t) + 1) * np.append(t, 1)
    cone = region.homogenised().with_rows(((1 / upper) @ C)[None], np.ones(1), np.ones(1))
    lower, zeros = np.zeros(len(upper)), np.zeros(len(upper))
    for j in np.flatnonzero(positive):
        lower[j] = cone.end(C, zeros, j, -1)
        if lower[j] <= LP_FEASIBILITY * upper[j]:
            return None
    projected = dataclasses.replace(
        logs,
        C=C,
        d=zeros,
        weights=np.hstack([logs.weights, -totals[:, None]]),
        lower=lower,
        upper=upper * (1 + ROUNDING),
        exact=np.array([lower > 0, zeros > 0]),
        origins=np.vstack([logs.origins, [-1, -1]]),
        units=np.append(logs.units, 1.0),
    )
    return subproblem_of(cone, projected)


def _search_projective(searcher: Searcher, subproblem: Subproblem, inner: np.ndarray) -> Outcome:
    """If the optimum is at or near τ = 0, which is at infinity, step back toward `inner` within tol."""
    tol = searcher.tol
    outcome = searcher.search(subproblem, lambda value, x: _SEARCH_SHARE * tol, lift=lambda y: y[:-1] / y[-1])
    if outcome.x is None:
        return outcome
    if outcome.x[-1] > _LEAST_TAU:
        return outcome._replace(x=outcome.x[:-1] / outcome.x[-1])
    for share in _STEPS_BACK:
        y = (1 - share) * outcome.x + share * np.append(inner, 1)
        values = subproblem.values(y, subproblem.coordinates(y))
        if (
            y[-1] > 0
            and values[0] <= outcome.value + _STEP_BACK_SHARE * tol
            and subproblem.is_feasible(y, values)
        ):
            return Outcome(Reason.UNDECIDED_AT_INFINITY, y[:-1] / y[-1], values[0], outcome.bound)
    return searcher.findings.best._replace(reason=Reason.UNDECIDED_AT_INFINITY, bound=outcome.bound)


def _search_within_radius(searcher: Searcher, region: Region, logs: Logarithms, grows: np.ndarray) -> Outcome:
    """Search where no factor with a positive exponent exceeds R times its least value, for growing R."""
    far_bound = FarBound(region, logs, grows)
    base, rate = far_bound.beyond()
    capped = np.flatnonzero(grows & (logs.weights[0] > 0 if base > -np.inf else logs.weights[0] != 0))
    least = np.where(logs.lower > 0, logs.lower, 1.0)[capped]
    limits = least[:, None] * _RADII - logs.d[capped, None]
    for radius, limit in zip(_RADII, limits.T, strict=True):
        outside = max(base, far_bound.beyond(radius)[0]) + rate * np.log(radius)
        is_hopeless = outside < searcher.findings.best.value - _HOPELESS * np.abs(logs.weights[0]).sum()
        if radius == _RADII[-1] and is_hopeless:
            break
        near = region.with_rows(logs.C[capped], np.full(len(capped), -np.inf), limit)
        outcome = searcher.search(subproblem_of(near, logs), known=base, outside=outside)
        if radius == _RADII[0] and outcome.reason is Reason.UNDECIDED_AT_INFINITY:
            ends = np.full(len(logs.d), np.inf)
            ends[capped] = least * radius
            whole, used = subproblem_of(region, logs), logs.weights.any(axis=0)
            outcome = _with_far_parts(searcher, whole, subproblem_of(near, logs), ends[used])
        if outcome.value - outcome.bound <= searcher.tol:
            break
    return outcome


def _with_far_parts(searcher: Searcher, whole: Subproblem, near: Subproblem, limits: np.ndarray) -> Outcome:
    """Search the points with a factor over its limit by ratios, and then the near part under their bound."""
    incumbent = searcher.incumbent(whole, lambda value, x: searcher.tol)
    if searcher.findings.best.x is not None:
        incumbent.offer(searcher.findings.best.x)
    outside = Ratios().beyond(searcher.new_search(whole, incumbent), limits)
    searcher.note(incumbent)
    if outside < incumbent.cutoff:
        return searcher.findings.best._replace(reason=Reason.UNDECIDED_AT_INFINITY)
    outcome = searcher.search(near, outside=outside)
    if outcome.value <= searcher.findings.best.value:
        return outcome
    return searcher.findings.best._replace(reason=Reason.PROVEN, bound=outcome.bound)
