"""The relaxation RP of Jiao, Wang and Shen (2022) with the cut-off row of their NLRP, solved exactly.

Each factor is t = l + a·(knot − l) + b·(u − knot), with a and b in [0, 1]. A convex term fills its
first piece first because that is cheaper. A concave term is made to by a binary z with b ≤ z ≤ a.
"""

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.polyhedron import rounding_of
from jaxmp.form.form import Form
from jaxmp.lp.milp.program import MixedProgram, mip_margin
from jaxmp.lp.region import Region
from jaxmp.search.papers.two_pieces import Pieces


class PiecewiseRelaxation:
    """Builds and solves RP for one rectangle at a time. Its columns are x, each a, each b, and each z."""

    def __init__(self, form: Form, region: Region) -> None:
        self._form, self._region = form, region
        (k, n), p = form.matrix.shape, len(form.offset)
        concave = np.flatnonzero(form.on_z[0] > 0)
        count = len(concave)
        self._shape = k + 2 * count + 1, n + 2 * p + count
        self._shares, self._binaries = n + np.arange(2 * p), n + 2 * p + np.arange(count)

        rows, columns, values = matrices.entries(form.matrix)
        links = k + np.arange(2 * count)  # z − a ≤ 0, then b − z ≤ 0
        self._values = np.concatenate([values, np.repeat([1.0, -1.0], 2 * count)])
        # The last entries are the pieces' lengths and then their costs, which each rectangle has anew.
        rows = np.concatenate([rows, links, links, np.tile(np.arange(p), 2), np.full(2 * p, k + 2 * count)])
        linked = self._binaries, n + p + concave, n + concave, self._binaries
        self._places = rows, np.concatenate([columns, *linked, self._shares, self._shares])

    def solve(
        self, lower: np.ndarray, upper: np.ndarray, pieces: Pieces, ceiling: float
    ) -> tuple[np.ndarray | None, float]:
        """RP's point, if it has one under `ceiling`, and a bound on the rectangle: −∞ if none was found."""
        form, region, weights = self._form, self._region, self._form.on_z[0]
        lengths = np.concatenate([pieces.knot - lower, upper - pieces.knot])
        rises = np.concatenate([weights * pieces.first, weights * pieces.second]) * lengths
        terms = np.append(weights * pieces.start, form.constants[0])
        size = np.abs(terms).sum() + np.abs(rises).sum() + np.abs(weights).sum()
        if not np.isfinite(size):
            return None, -np.inf
        base = terms.sum() - 2 * rounding_of(form.on_z) * size
        unit = np.abs(rises).max(initial=0) or 1.0  # HiGHS's tolerances are absolute

        n, extra, links = len(region.lower), self._shape[1] - len(region.lower), 2 * len(self._binaries)
        cost = np.zeros(n + extra)
        cost[self._shares] = rises / unit
        matrix = sp.csr_array(
            (np.concatenate([self._values, -lengths, rises / unit]), self._places), self._shape
        )
        # Scaled variables are of the factors' size, so a long way along a ray counts as long.
        travel = np.minimum(region.upper - region.lower, upper.max(initial=1.0)).sum()
        margin = mip_margin(travel + extra)
        # The row is a margin above the ceiling, so that its infeasibility proves the ceiling itself.
        limit = (ceiling - base) / unit + margin
        model = (
            matrix,
            np.concatenate([lower - form.offset, region.row_lower, np.full(links + 1, -np.inf)]),
            np.concatenate([lower - form.offset, region.row_upper, np.zeros(links), [limit]]),
            np.append(region.lower, np.zeros(extra)),
            np.append(region.upper, np.ones(extra)),
            region.budget,
        )
        if links:
            z, least = MixedProgram(*model).minimize(cost, self._binaries)
            least -= margin
        else:
            z, least, _ = Region(*model).least(cost)
        if least == np.inf:
            # Without a ceiling, HiGHS's word alone would declare a whole problem infeasible.
            return None, ceiling if ceiling < np.inf or not links else -np.inf
        return None if z is None else z[:n], min(base + unit * least, ceiling)
