"""A change of units x = shift + unit·z after which z, and every row, is of size about 1.

Units are powers of two and offsets are moved without cancellation, so the scaled problem is the user's to
the last digit. Units follow the data, so a problem restated in others reaches the search nearly unchanged.
"""

from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.arrays import Array
from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import EPS, FAR, INFINITE, ROUNDING
from jaxmp.form.propagation import sizing_box
from jaxmp.lowering.big_m import without_big_ms
from jaxmp.lowering.leeway import loosened
from jaxmp.lowering.units import Guess, affine_functions, estimate_units, is_well_scaled, with_radii
from jaxmp.lp.region import Region
from jaxmp.problem import Problem, integer_bounds, integers_of, is_polyhedral
from jaxmp.problem.objective import Affine

_NARROW = 16  # a range this many times narrower than its distance from 0 is moved to 0
_FARTHEST = INFINITE / 100  # in units, for a finite bound, which must not come to pass for infinite
_MEETING = 3 * EPS  # relative: ends this close are one number but for the rounding of a row and a division


class Scaling(NamedTuple):
    """The map x = shift + unit·z from the search's variables z to the user's x."""

    shift: np.ndarray
    unit: np.ndarray  # 0 for a fixed variable, which removes it from every row
    widths: np.ndarray  # of the variables' ranges, in the user's units
    rows: Array = None  # the multiple of each row of A_ub and A_eq that the scaled region has
    is_centred: bool = False  # the shift is a point that a search has found, and no bound of the user's
    is_literal: bool = False  # the constraints get no `leeway` for the rounding of their data
    rounding: Array = None  # of the data of each scaled row, where that is too slight to have got leeway

    def gives_leeway(self, problem: Problem) -> bool:
        """Whole numbers cannot make up for the rounding of a limit, and a shift magnifies it."""
        return not self.is_literal and bool(problem.integrality or self.shift.any())

    def unit_within(self, bounds: np.ndarray) -> np.ndarray:
        """The units, with one for each variable that only rows fix, since those rows have multipliers."""
        is_fixed_by_rows = (self.unit == 0) & (bounds[:, 0] < bounds[:, 1])
        return np.where(is_fixed_by_rows, matrices.power_of_two(np.abs(self.shift)), self.unit)

    def affine(self, C: Array, d: np.ndarray) -> Affine:
        """Cx + d as a function of z."""
        return matrices.scaled(C, columns=self.unit), self.moved(C, d)

    def moved(self, C: Array, d: np.ndarray) -> np.ndarray:
        """Cx + d at x = shift. What is left of terms that cancel becomes 0, if it is tiny beside the range.

        Terms that cancel at the user's bounds were meant to. At a centre, what is left is a true distance.
        """
        if not self.shift.any():
            return d
        finite, magnitudes = np.where(np.isinf(d), 0.0, d), abs(C)
        moved = accurate.affine(C, self.shift, finite)
        length = (magnitudes > 0) @ (self.shift != 0).astype(float)
        rounding = EPS * (length + 2) / 2 * (np.abs(finite) + magnitudes @ np.abs(self.shift))
        ranges = magnitudes @ np.minimum(self.widths, FAR)
        is_tiny = np.abs(moved) <= (0.0 if self.is_centred else ROUNDING) * ranges
        is_noise = (np.abs(moved) <= rounding) & ((ranges == 0) | is_tiny)
        return np.where(np.isinf(d), d, np.where(is_noise, 0.0, moved))

    def to_user(self, z: np.ndarray) -> np.ndarray:
        return self.shift + self.unit * z

    def from_user(self, x: np.ndarray) -> np.ndarray:
        return (x - self.shift) / np.where(self.unit > 0, self.unit, 1)


class Hints(NamedTuple):
    """What to go by, where the typical estimate has not led to a proof."""

    guess: Guess = Guess.TYPICAL
    sizes: np.ndarray | None = None  # of x − shift, in place of any estimate
    centre: np.ndarray | None = None  # the shift

    def are_from_a_point(self) -> bool:
        return self.sizes is not None or self.centre is not None


def scale(
    problem: Problem,
    budget: Budget,
    hints: Hints | None = None,
    *,
    tighten: bool = True,
    is_literal: bool = False,
) -> tuple[Scaling, Region]:
    """The scaling and the scaled polyhedron, for bounds that do not cross.

    With `tighten` the region's bounds include some that the rows imply, each big M is cut down, and where the
    feasible points may be isolated, the rows get leeway. Without it all are the user's, and so are the
    region's multipliers.
    """
    box, is_integer = _tightened(problem) if tighten else problem.bounds.T, integers_of(problem)
    A, b = matrices.vstack([problem.A_ub, problem.A_eq]), np.concatenate([problem.b_ub, problem.b_eq])
    is_equality, functions = np.arange(len(b)) >= len(problem.b_ub), affine_functions(problem)
    has_leeway, rounding = np.zeros(len(b), bool), np.zeros(len(b))
    if tighten and not (is_literal or is_polyhedral(problem)):
        A, b, is_equality, has_leeway, rounding = loosened(A, b, is_equality, box, is_integer)
    if tighten and is_integer.any():
        A, b = without_big_ms(A, b, is_equality, box, is_integer)
    movable = box[1] > box[0]

    implied = box
    scaling, rows, moved_functions = _shifted((A, -b), functions, box, _shift_for(box))
    # The squares that stand for a constraint's x·y are tight only if x and y have ranges of like widths.
    may_keep_units = hints is None and not problem.quadratic_constraints
    if may_keep_units and is_well_scaled(rows, moved_functions, box - scaling.shift):
        unit = np.ones(len(movable))
    else:
        guess, sizes, centre = hints or Hints()
        implied = sizing_box(A, [np.where(is_equality, b, -np.inf), b], box)
        shift = _shift_for(implied) if centre is None else np.clip(centre, *box)
        shift = np.where(is_integer, np.round(shift), shift)
        scaling, rows, moved_functions = _shifted((A, -b), functions, implied, shift, centre is not None)
        if sizes is None:
            unit = estimate_units(rows, moved_functions, with_radii(problem, implied) - shift, guess)
        else:
            unit = matrices.power_of_two(np.minimum(sizes, np.abs(implied - shift).max(axis=0)))
        reach = np.where(np.abs(implied) < INFINITE, np.abs(implied - shift), 0.0).max(axis=0)
        unit = np.where(reach > _FARTHEST * unit, matrices.power_of_two(reach / _FARTHEST), unit)

    unit = np.where(is_integer, np.maximum(unit, 1.0), unit)
    # A bound that comes from a row is a rounded quotient, and a shift lays that rounding bare.
    is_rounded = (box != problem.bounds.T) & (scaling.shift != 0) & movable & ~is_integer
    ends = (np.where(is_rounded, np.nextafter(box, [[-np.inf], [np.inf]]), box) - scaling.shift) / unit
    if tighten and implied is not box:
        ends = _in_place_of_far_ends(ends, (implied - scaling.shift) / unit)
    if has_leeway.any():  # what is left of terms that cancel may be that leeway
        rows = rows[0], np.where(has_leeway, np.fmin(rows[1], accurate.affine(A, scaling.shift, -b)), rows[1])
    A = rows[0] if (unit == 1).all() else matrices.scaled(rows[0], columns=unit)
    slopes = matrices.row_maxima(A)
    factors = 1 / matrices.power_of_two(
        np.where(slopes > 0, slopes, np.abs(np.nan_to_num(rows[1], neginf=1)))
    )
    row_upper = -rows[1] * factors
    row_lower = np.where(is_equality, row_upper, -np.inf)
    region = Region(matrices.scaled(A, rows=factors), row_lower, row_upper, ends[0], ends[1], budget)
    scaling = scaling._replace(unit=unit * movable, rows=factors, rounding=rounding * factors)
    return scaling._replace(is_literal=is_literal), region


def _shift_for(box: np.ndarray) -> np.ndarray:
    """A narrow range far from 0 is moved there, so that its width sets the unit and no digits are lost."""
    nearest = np.clip(0, *box)
    return np.where(np.abs(nearest) > _NARROW * (box[1] - box[0]), nearest, 0.0)


def _shifted(
    rows: Affine, functions: Affine, box: np.ndarray, shift: np.ndarray, is_centred: bool = False
) -> tuple[Scaling, Affine, Affine]:
    """The change of origin alone, and the rows and functions after it, without the fixed variables."""
    widths = box[1] - box[0]
    scaling = Scaling(shift, (widths > 0).astype(float), widths, is_centred=is_centred)
    if widths.all() and not shift.any():
        return scaling, rows, functions
    return scaling, scaling.affine(*rows), scaling.affine(*functions)


def _in_place_of_far_ends(ends: np.ndarray, implied: np.ndarray) -> np.ndarray:
    """Implied bounds where the given ones are far. They are set well outside, so that none ever binds."""
    outward = np.array([[-1.0], [1.0]])
    loose = implied + outward * (1 + np.abs(implied))
    return np.where((outward * ends > FAR) & (outward * loose < outward * ends), loose, ends)


def _tightened(problem: Problem) -> np.ndarray:
    """An integer's bound that comes from a row is rounded too, with an allowance for that row's rounding."""
    box = _with_rows_of_one_entry(problem)
    if problem.integrality is None:
        return box
    given, slack = integer_bounds(problem), _MEETING * np.abs(box)
    whole = np.array(
        [np.fmax(given[0], np.ceil(box[0] - slack[0])), np.fmin(given[1], np.floor(box[1] + slack[1]))]
    )
    return np.where(integers_of(problem), np.where(whole[0] <= whole[1], whole, given), box)


def _with_rows_of_one_entry(problem: Problem) -> np.ndarray:
    """The bounds tightened by rows that are bounds in disguise. The rows stay, and decide if those cross."""
    given = problem.bounds.T
    box = given.copy()
    for A, b, is_equality in ((problem.A_ub, problem.b_ub, False), (problem.A_eq, problem.b_eq, True)):
        if len(b) and (single := np.flatnonzero((A != 0).sum(axis=1) == 1)).size:
            rows, columns, values = matrices.entries(A[single])
            ends = b[single][rows] / values
            for side, keep, applies in ((0, np.maximum, values < 0), (1, np.minimum, values > 0)):
                keep.at(box[side], columns[applies | is_equality], ends[applies | is_equality])
    meet = (box != given).any(axis=0) & (np.abs(box[1] - box[0]) < _MEETING * np.abs(box[0]))
    box = np.where(meet, np.clip(box[0], *given), box)
    return np.where((box[0] <= box[1]) & (box[0] < np.inf) & (box[1] > -np.inf), box, given)
