"""The values that an image coordinate can take if it depends on integer variables alone."""

from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.tolerances import LP_FEASIBILITY, ROUNDING
from jaxmp.search.subproblem import Subproblem

_GRID_BITS = 24  # coefficients that need more bits than this have no common step worth knowing


class Lattices(NamedTuple):
    """tⱼ is originⱼ plus a multiple of stepⱼ."""

    origin: np.ndarray
    step: np.ndarray  # 0 where none is known
    least: np.ndarray  # tⱼ is at least this if it is positive; 0 where that is not known

    def inward(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends moved in to values that t can take, less a margin for rounding. They may cross."""
        ends, outward = np.array([lower, upper]), np.array([[-1.0], [1.0]])
        margin = ROUNDING * (np.abs(ends) + np.abs(self.origin))
        steps = outward * np.floor((outward * (ends - self.origin) + margin) / self.step + LP_FEASIBILITY)
        moved = self.origin + steps * self.step + outward * margin
        return tuple(np.where((self.step > 0) & (outward * moved < outward * ends), moved, ends))


def lattices_of(subproblem: Subproblem) -> Lattices:
    region, p = subproblem.region, len(subproblem.d)
    step, least = np.zeros((2, p))
    for j in range(p):
        c = matrices.row(subproblem.C, j)
        strides = (c * subproblem.steps)[c != 0]
        if len(strides) and strides.all():
            step[j] = accurate.common_step(strides, _GRID_BITS)
            if subproblem.d[j] == 0 and (strides > 0).all() and (region.lower[c != 0] >= 0).all():
                least[j] = strides.min()
    remainder = np.mod(subproblem.d, step)
    is_on_zero = remainder == 0
    return Lattices(subproblem.d, step, np.where(is_on_zero, np.fmax(least, step), least))
