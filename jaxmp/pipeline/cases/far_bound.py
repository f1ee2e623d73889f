"""A bound on a product that grows with the distance, on a region that is unbounded."""

import itertools

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.tolerances import ROUNDING
from jaxmp.lowering.logarithms import Logarithms
from jaxmp.lp.region import Region
from jaxmp.problem.rays import net_powers

_MOST_GROWING = 8  # factors with positive exponents: the bound looks at their subsets


class FarBound:
    """f₀ ≥ base + rate·ln R, where R is the largest tⱼ/lⱼ among the numerators (γⱼ > 0) that can grow.

    A denominator tₖ that cannot grow while a set Z of numerators stays put has tₖ ≤ κ·max over Z of tⱼ/lⱼ.
    Order the numerators by size and charge each denominator to the smallest one that holds it down. Each
    partial sum of the charged exponents is then at least `rate`, and summing by parts gives the bound.
    """

    def __init__(self, region: Region, logs: Logarithms, grows: np.ndarray) -> None:
        """Solve the LPs that serve every radius: those of each Z but the set of all the numerators."""
        self._region, self._logs, exponents = region, logs, logs.weights[0]
        self._top = np.flatnonzero(grows & (exponents > 0))
        self._bottom = np.flatnonzero(grows & (exponents < 0))
        self._applies = 0 < len(self._top) <= _MOST_GROWING and logs.lower[exponents > 0].all()
        if not self._applies:
            return
        self._C = matrices.hstack([logs.C, logs.d[:, None]])
        self._extremes = np.where(exponents > 0, logs.lower, 1.0)
        for k in np.flatnonzero(~grows & (exponents < 0)):
            self._extremes[k] = region.end(logs.C, logs.d, k, 1)
        cone, sizes = region.homogenised(1.0), range(len(self._top))
        subsets = (list(held) for size in sizes for held in itertools.combinations(self._top, size))
        self._charges = [self._charge(cone, held) for held in subsets]

    def beyond(self, radius: float = 1.0) -> tuple[float, float]:
        """(base, rate) for the points with R ≥ `radius`, or (−∞, 0) if there is no such bound."""
        if not self._applies:
            return -np.inf, 0.0
        of_all = self._charge(self._region.homogenised(1 / radius), list(self._top))
        ratios, rates = zip(*self._charges, of_all, strict=True)
        extremes, rate = self._extremes.copy(), min(rates)
        extremes[self._bottom] = np.max(ratios, axis=0, initial=0)
        terms = np.append(self._logs.weights[0] * np.log(extremes), self._logs.constants[0])
        base = terms.sum() - ROUNDING * np.abs(terms).sum()
        return (float(base), rate) if rate >= 0 and np.isfinite(base) else (-np.inf, 0.0)

    def _charge(self, cone: Region, held: list) -> tuple[np.ndarray, float]:
        """For Z = `held`: each denominator's κ, or 0 if it has none, and the net exponent of what grows."""
        logs, bottom = self._logs, self._bottom
        inside = cone.with_rows(self._C[held], np.full(len(held), -np.inf), logs.lower[held])
        ratios = np.array([inside.end(self._C, 0 * logs.d, k, 1) for k in bottom])
        free = np.isin(np.arange(len(logs.d)), [*np.setdiff1d(self._top, held), *bottom[np.isinf(ratios)]])
        rate = float(net_powers(logs.weights[0], free)) if free.any() else np.inf
        return np.where(np.isinf(ratios), 0, ratios), rate
