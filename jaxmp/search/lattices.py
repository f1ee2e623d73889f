"""The values that a coordinate can take if it depends on integer variables alone."""

from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.tolerances import LP_FEASIBILITY, ROUNDING
from jaxmp.form.form import Form
from jaxmp.form.reduction import Reduced

_GRID_BITS = 24  # coefficients that need more bits than this have no common step worth knowing


class Lattices(NamedTuple):
    """tⱼ is originⱼ plus a multiple of stepⱼ."""

    origin: np.ndarray
    step: np.ndarray  # 0 where none is known
    least: np.ndarray  # of a denominator of the objective, which is positive wherever that is finite; else −∞

    def rounded(self, before: Reduced, cutoff: float) -> Reduced:
        """The ends moved in to values that t can take, less a margin for rounding."""
        ends = np.array([np.maximum(before.lower, self.least), before.upper])
        outward = np.array([[-1.0], [1.0]])
        margin = ROUNDING * (np.abs(ends) + np.abs(self.origin))
        steps = outward * np.floor((outward * (ends - self.origin) + margin) / self.step + LP_FEASIBILITY)
        moved = self.origin + steps * self.step + outward * margin
        lower, upper = np.where((self.step > 0) & (outward * moved < outward * ends), moved, ends)
        if (lower > upper).any():
            return before._replace(bound=max(before.bound, cutoff))
        return Reduced(before.bound, lower, upper)


def lattices_of(form: Form, steps: np.ndarray) -> Lattices:
    step, least = np.zeros((2, len(form.offset)))
    for j, d in enumerate(form.offset):
        c = matrices.row(form.matrix, j)
        strides = (c * steps)[c != 0]
        if len(strides) and strides.all():
            step[j] = accurate.common_step(strides, _GRID_BITS)
            if d == 0 and (strides > 0).all() and (form.x_lower[c != 0] >= 0).all():
                least[j] = strides.min()
    least = np.where(np.mod(form.offset, step) == 0, np.fmax(least, step), least)
    return Lattices(form.offset, step, np.where(form.atom.is_positive & (form.on_z[0] < 0), least, -np.inf))
