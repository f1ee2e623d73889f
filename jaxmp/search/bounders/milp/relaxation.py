"""The relaxation of a rectangle as a MILP: integer variables stay whole, and each term is piecewise linear.

Its columns are x, then t, and then for each coordinate the value of its convex term, which lies above some
lines, and the *pieces* of its concave term, which binaries make fill up in order.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmp.base import accurate, matrices
from jaxmp.base.budget import Budget
from jaxmp.base.flow import times
from jaxmp.base.tolerances import ACCEPTED, EPS, FAR, FINEST_STEP, LP_FEASIBILITY, STRICT
from jaxmp.form.atoms.atom import Atom
from jaxmp.form.form import Form
from jaxmp.lp.milp.model import CONTINUOUS_RANGE, IntegerModel
from jaxmp.lp.milp.program import Aim, Mixed, mip_margin
from jaxmp.lp.rows import Rows
from jaxmp.search.bounders.milp import wide_rows

_LARGEST_COST = 1e8  # the rounding of larger ones would exceed HiGHS's tolerance for reduced costs
# HiGHS may overlook a smaller cost. The margin covers that over a range of `FAR`; on a longer one, the term
# gives way to its least value.
_FAINTEST_COST = 1e-4
_ROUNDINGS = 8  # of the objective's terms, in a value that HiGHS computes
_STEP_BITS = 44  # costs that need more bits than this have no common step worth knowing
_SHARE_OF_STEP = 0.9  # between the objective's values, that HiGHS may leave open: the bound is rounded up
_SHARE_OF_GAP = 0.02  # that HiGHS may leave open, and that its cut-off lies above ours


class Grid(NamedTuple):
    """Where one coordinate's estimators are exact."""

    breaks: np.ndarray  # ascending from end to end: a concave term gets the chords between them
    left: np.ndarray  # a convex term gets the lines through its values at `left` and `right`
    right: np.ndarray  # the same point for a tangent, or the next that t can take


class IntegerRelaxation:
    """One rectangle's model. A function that has a concave term without a chord is left out."""

    def __init__(
        self, form: Form, steps: np.ndarray, lower: np.ndarray, upper: np.ndarray, grids: list[Grid]
    ) -> None:
        """`steps` are those of the integer variables, whose columns count in them."""
        is_integer = steps >= FINEST_STEP
        self._form, self._scale = form, np.where(is_integer, steps, 1.0)
        p, n = len(lower), len(steps)
        self._lower = [*(form.x_lower / self._scale), *lower]
        self._upper = [*(form.x_upper / self._scale), *upper]
        self._integers = np.flatnonzero(is_integer).tolist()
        self._rows: list[tuple[dict[int, float], float, float]] = []
        self._levels = form.constants.copy()
        self._functions: list[dict[int, float]] = [{} for _ in self._levels]
        concave = form.concavity > 0
        for j, grid in enumerate(grids):
            weights = form.on_z[:, j]
            if form.on_t is not None:
                self._add_to_functions(n + j, form.on_t[:, j])
            if (convex := np.where(concave[:, j], 0.0, weights)).any():
                self._add_convex(n + j, form.atom[j], np.abs(convex), grid)
            if concave[:, j].any():
                self._add_concave(n + j, form.atom[j], weights * concave[:, j], grid.breaks)
        self._functions[0] |= dict(enumerate(form.cost * self._scale))
        for function, level in zip(self._functions[1:], self._levels[1:], strict=True):
            if np.isfinite(level):
                self._rows.append((function, -np.inf, -level))
        # The other columns follow from x, and are of about unit size.
        ranges = np.minimum(form.x_upper - form.x_lower, FAR) / self._scale
        continuous = np.maximum(ranges[~is_integer], 1.0).sum() + len(self._lower) - n
        self._travel = ranges[is_integer].sum() + CONTINUOUS_RANGE * continuous
        self.has_objective, self._n, self._p = bool(np.isfinite(self._levels[0])), n, p

    def minimize(self, cutoff: float, allowance: float, budget: Budget) -> Mixed:
        """A point whose relaxed value is about the least, unless none is under the cut-off, and a bound."""
        cost, level = np.zeros(len(self._lower)), self._levels[0] if self.has_objective else 0.0
        if self.has_objective:
            cost[list(self._functions[0])] = list(self._functions[0].values())
        model = self._model()
        least_margin = mip_margin(self._travel, model.tolerance())
        unit = max(_SHARE_OF_GAP * allowance / least_margin, np.abs(cost).max() / _LARGEST_COST)
        is_far = np.pad(self._form.x_upper - self._form.x_lower > FAR, (0, len(cost) - self._n))
        is_faint = is_far & (np.abs(cost) < _FAINTEST_COST * unit)
        level += times(cost, np.where(cost > 0, *model.box))[is_faint].sum()
        cost, has_objective = np.where(is_faint, 0.0, cost), self.has_objective and level > -np.inf
        reach = np.abs(np.where(np.isfinite(model.box), model.box, 1.0)).max(axis=0)
        reach[: self._n] = np.minimum(reach[: self._n], FAR / self._scale)
        rounding = _ROUNDINGS * EPS * np.abs(cost) @ reach / unit
        margin = least_margin + rounding
        limit = (cutoff - level) / unit + margin if has_objective else np.inf
        step = 0.0 if cost[~model.is_integer].any() else accurate.common_step(cost, _STEP_BITS)
        leap = max(0.0, _SHARE_OF_STEP * step / unit - margin)
        longest_range = np.ptp(model.box, axis=0)[model.is_integer].max(initial=0)
        may_presolve = rounding <= model.tolerance()
        aim = Aim(limit, max(least_margin, leap), margin, model.tolerance(), longest_range, may_presolve)
        x, least = wide_rows.search(model, cost / unit, aim, budget)
        if x is not None:
            least = min(least, cost @ x / unit - leap)
        if least >= limit:
            bound = cutoff
        elif has_objective:
            bound = _up_to_multiple(unit * (least - margin), step) + level - 2 * EPS * abs(level)
        else:
            bound = -np.inf
        return Mixed(None if x is None else x[: self._n] * self._scale, bound)

    def _model(self) -> IntegerModel:
        """The rows that define t, the region's, and then the others."""
        form, (k, n), p = self._form, self._form.matrix.shape, self._p
        rows, columns, values = matrices.entries(form.matrix)
        more = [
            (k + i, *entry) for i, (row, _, _) in enumerate(self._rows) for entry in row.items() if entry[1]
        ]
        more_rows, more_columns, more_values = np.reshape(more, (-1, 3)).T
        listed = Rows(
            np.concatenate([rows, np.arange(p), more_rows]).astype(int),
            np.concatenate([columns, n + np.arange(p), more_columns]).astype(int),
            np.concatenate([values * self._scale[columns], -np.ones(p), more_values]),
            np.concatenate([-form.offset, form.row_lower, [row[1] for row in self._rows]]),
            np.concatenate([-form.offset, form.row_upper, [row[2] for row in self._rows]]),
        )
        allowed = np.repeat([ACCEPTED, STRICT, ACCEPTED], [p, k - p, len(self._rows)])
        is_integer = np.isin(np.arange(len(self._lower)), self._integers)
        box = np.array([self._lower, self._upper])
        inward = np.array([np.ceil(box[0] - LP_FEASIBILITY), np.floor(box[1] + LP_FEASIBILITY)])
        return IntegerModel(listed, allowed, np.where(is_integer, inward, box), is_integer, listed.are_wide())

    def _column(self, lower: float, upper: float) -> int:
        self._lower.append(lower)
        self._upper.append(upper)
        return len(self._lower) - 1

    def _add_to_functions(self, column: int, rates: np.ndarray) -> None:
        for i in np.flatnonzero(rates):
            self._functions[i][column] = rates[i]

    def _add_convex(self, t: int, atom: Atom, sizes: np.ndarray, grid: Grid) -> None:
        """The term is a multiple of φ, or of −φ if that is concave."""
        sign = atom.bend
        floor = sign * atom.value(atom.where_slope_is(np.zeros(1)))[0]
        value = self._column(floor, np.inf)
        self._add_to_functions(value, sizes)
        slopes, heights = sign * atom.chord_slope(grid.left, grid.right), sign * atom.value(grid.left)
        for slope, floor in zip(slopes, heights - slopes * grid.left, strict=True):
            self._rows.append(({value: 1.0, t: -slope}, floor, np.inf))

    def _add_concave(self, t: int, atom: Atom, weights: np.ndarray, breaks: np.ndarray) -> None:
        """A piece is the share of the way from one break to the next, and the term is linear along it."""
        heights, lengths = atom.value(breaks), np.diff(breaks)
        if not np.isfinite(heights).all():
            self._levels[weights != 0] = -np.inf
            return
        self._levels += weights * heights[0]
        pieces = [self._column(0.0, 1.0) for _ in lengths]
        self._rows.append(({t: 1.0} | dict(zip(pieces, -lengths, strict=True)), breaks[0], breaks[0]))
        for piece, rise in zip(pieces, lengths * atom.chord_slope(breaks[:-1], breaks[1:]), strict=True):
            self._add_to_functions(piece, weights * rise)
        for before, after in itertools.pairwise(pieces):
            self._integers.append(is_full := self._column(0.0, 1.0))
            self._rows += [
                ({before: 1.0, is_full: -1.0}, 0.0, np.inf),
                ({is_full: 1.0, after: -1.0}, 0.0, np.inf),
            ]


def _up_to_multiple(value: float, step: float) -> float:
    """A value just over a multiple goes down to it, so that no small error becomes a whole step."""
    return step * np.ceil(value / step - (1 - _SHARE_OF_STEP) / 2) if step else value
