"""A bound on a product that grows with the distance, on a region that is unbounded."""

import itertools

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.tolerances import ROUNDING
from jaxmp.formulation.logarithms import Logarithms
from jaxmp.lp.region import Region
from jaxmp.pipeline.verification.rays import net_powers

_MOST_GROWING = 8  # factors with positive exponents: the bound looks at their subsets


def far_bound(
    region: Region, logs: Logarithms, grows: np.ndarray, radius: float = 1.0
) -> tuple[float, float]:
    """(base, rate): f₀ ≥ base + rate·ln R, where R ≥ `radius` is the largest growing tⱼ/lⱼ with γⱼ > 0.

    A denominator tₖ that cannot grow while a set Z of numerators stays put has tₖ ≤ κ·max over Z of tⱼ/lⱼ.
    Order the numerators by size and charge each denominator to the smallest one that holds it down. Each
    partial sum of the charged exponents is then at least `rate`, and summing by parts gives the bound.
    """
    exponents = logs.weights[0]
    top, bottom = np.flatnonzero(grows & (exponents > 0)), np.flatnonzero(grows & (exponents < 0))
    if not 0 < len(top) <= _MOST_GROWING or not logs.lower[exponents > 0].all():
        return -np.inf, 0.0
    extremes = np.where(exponents > 0, logs.lower, 1.0)
    for k in np.flatnonzero(~grows & (exponents < 0)):
        extremes[k] = region.end(logs.C, logs.d, k, 1)
    extremes[bottom] = 0
    C, rate = matrices.hstack([logs.C, logs.d[:, None]]), np.inf
    for size in range(len(top) + 1):
        cone = region.homogenised(1 / radius if size == len(top) else 1.0)
        for held in map(list, itertools.combinations(top, size)):
            inside = cone.with_rows(C[held], np.full(size, -np.inf), logs.lower[held])
            ratios = np.array([inside.end(C, 0 * logs.d, k, 1) for k in bottom])
            extremes[bottom] = np.maximum(extremes[bottom], np.where(np.isinf(ratios), 0, ratios))
            free = np.isin(np.arange(len(exponents)), [*np.setdiff1d(top, held), *bottom[np.isinf(ratios)]])
            if free.any():
                rate = min(rate, float(net_powers(exponents, free)))
    terms = np.append(exponents * np.log(extremes), logs.constants[0])
    base = terms.sum() - ROUNDING * np.abs(terms).sum()
    return (float(base), rate) if rate >= 0 and np.isfinite(base) else (-np.inf, 0.0)
