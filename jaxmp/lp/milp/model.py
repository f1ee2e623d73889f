"""A MILP as lists of entries, and the tolerance and the units in which HiGHS gets it."""

from typing import NamedTuple

import numpy as np

from jaxmp.base import matrices
from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import EPS, LP_FEASIBILITY
from jaxmp.lp.milp.program import Aim, Mixed, MixedProgram
from jaxmp.lp.rows import WIDE, Rows

# HiGHS's default. With a tighter one, its cuts lose feasible points once entries differ by 3,000 times.
_TOLERANCE = 1e-6

# Beside a big M, the default lets through too many points that are only nearly whole.
_WIDE_TOLERANCE = 1e-7

# A continuous column is magnified to this range, so that the tolerance is a small part of it.
CONTINUOUS_RANGE = 64

_RESOLUTION = 100 * EPS  # of a row's limit: as closely as a point can be counted on to meet it
_LEAST_ENTRY = 1e-6  # to which a row is scaled down, well above the 1e-9 that HiGHS takes for 0


class IntegerModel(NamedTuple):
    rows: Rows
    allowed: np.ndarray  # by how much of its terms a point may miss each row
    box: np.ndarray  # (2, columns)
    is_integer: np.ndarray
    is_wide: np.ndarray  # for each row

    def tolerance(self) -> float:
        """The one that HiGHS works to."""
        return _WIDE_TOLERANCE if self.is_wide.any() else _TOLERANCE


def solve(
    rows: Rows, box: np.ndarray, is_integer: np.ndarray, cost: np.ndarray, aim: Aim, budget: Budget
) -> Mixed:
    """One search by HiGHS. Rows and columns are magnified, so that they hold about as closely as in an LP.

    A wide row gets entries on both sides of 1 instead, unless its limit would get large.
    """
    least, largest = rows.sizes()
    is_wide, finest = largest > WIDE * least, LP_FEASIBILITY / aim.tolerance
    centred = np.clip(np.abs(rows.upper) / WIDE, np.sqrt(least * largest), largest)
    sizes = np.where(is_wide, centred, finest * np.minimum(largest, 1.0))
    # HiGHS discards a point that misses a row by its tolerance, so rounding the limit must not do that.
    limits = np.abs(np.nan_to_num([rows.lower, rows.upper], posinf=0, neginf=0)).max(axis=0)
    resolved = np.minimum(_RESOLUTION * limits / aim.tolerance, least / _LEAST_ENTRY)
    sizes = matrices.power_of_two(np.maximum(sizes, resolved))
    units = matrices.power_of_two(np.maximum(np.minimum(box[1] - box[0], 1.0) / CONTINUOUS_RANGE, finest))
    units = np.where(is_integer | is_wide.any(), 1.0, units)

    matrix = rows._replace(values=rows.values * units[rows.columns] / sizes[rows.rows]).matrix(len(cost))
    lower, upper = box / units
    program = MixedProgram(matrix, rows.lower / sizes, rows.upper / sizes, lower, upper, budget)
    aim = aim._replace(may_presolve=aim.may_presolve and not is_wide.any())
    x, bound = program.search(cost * units, np.flatnonzero(is_integer), aim)
    return Mixed(None if x is None else x * units, bound)
