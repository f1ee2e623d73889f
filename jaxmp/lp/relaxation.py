"""The linear relaxation of a rectangle (LRP), as one HiGHS model that is edited, never rebuilt.

Each tⱼ is written as an anchor plus a sum of *pieces*, which are columns. A concave term has its chord's
slope on every piece; a convex term has one tangent per piece. So a new rectangle or new tangents change
only costs and bounds (and the rows of nonlinear constraints), and the basis survives.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.base.flow import times
from jaxmp.form.form import Form
from jaxmp.lp.highs import LinearProgram, State
from jaxmp.lp.region import Region

# Tangent points as shares of the spread. Their spacing is geometric, so the error at the LP's point is
# a fixed share of its distance from the anchor, and moving the anchor there converges linearly.
_STEPS = 3.0 ** np.arange(-4, 1)
_TANGENTS = np.concatenate([-_STEPS[::-1], [0], _STEPS])
_LEAST_UNIT = 1e-4  # of a function's steepest piece, so that a flat anchor does not make the others huge


class Relaxed(NamedTuple):
    """An LP's answer, with its duals as the arguments of `form.bound.lagrangian`."""

    state: State
    x: np.ndarray = np.empty(0)
    value: float = np.nan  # as HiGHS has it: used to judge the duals, never to prune
    multipliers: np.ndarray = np.empty(0)
    mu: np.ndarray = np.empty(0)


class Relaxation:
    """The LP of any rectangle of one subproblem. Each solve starts from the basis of the one before."""

    def __init__(self, form: Form, region: Region) -> None:
        """The columns are x and the pieces. The rows are t's definition, A, and the nonlinear rows."""
        self._form = form
        (k, n), p, count = form.matrix.shape, len(form.offset), len(form.constants) - 1
        self._concave = form.concavity > 0
        self._on_t = np.zeros_like(form.on_z) if form.on_t is None else form.on_t
        self.convex = (~self._concave & (form.on_z != 0)).any(axis=0)
        self._owner = np.repeat(np.arange(p), np.where(self.convex, len(_TANGENTS), 1))
        self._curved = self.convex[self._owner]
        pieces = len(self._owner)
        self._pieces = n + np.arange(pieces)
        self._edited_rows = np.concatenate([np.arange(p), k + np.arange(count)])

        rows, columns, values = matrices.entries(form.matrix)
        places = np.concatenate([rows, self._owner]), np.concatenate([columns, self._pieces])
        matrix = sp.csr_array((np.concatenate([values, -np.ones(pieces)]), places), (k + count, n + pieces))
        self._program = LinearProgram(
            matrix,
            np.concatenate([np.zeros(p), region.row_lower, np.zeros(count)]),
            np.concatenate([np.zeros(p), region.row_upper, np.zeros(count)]),
            np.concatenate([region.lower, np.zeros(pieces)]),
            np.concatenate([region.upper, np.zeros(pieces)]),
            region.budget,
        )

    def solve(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        anchor: np.ndarray,
        spread: np.ndarray,
        *,
        local: bool = False,
        attempt: int = 0,
    ) -> Relaxed:
        """Minimise over the rectangle, with tangents within `spread` of `anchor`.

        With `local`, concave terms get their tangent at the anchor: no relaxation, but a descent step.
        """
        form, owner = self._form, self._owner
        atom, n = form.atom, len(form.cost)
        at_anchor, tangent = atom.value(anchor), atom.slope(anchor)
        line, line_value = tangent, at_anchor
        if not local:
            line, line_value = atom.chord_slope(lower, upper), atom.chord(lower, upper, anchor)
        # A concave term on an edge with an infinite value has no line under it.
        missing = ~np.isfinite(line + line_value)
        line = np.where(missing, np.where(np.isfinite(tangent), tangent, 0.0), line)

        piece_lower, piece_upper, slopes = self._pieces_for(lower, upper, anchor, spread)
        concave = self._concave[:, owner]
        rates = times(form.on_z[:, owner], np.where(concave, line[owner], slopes)) + self._on_t[:, owner]
        terms = times(form.on_z, np.where(self._concave, line_value, at_anchor))
        levels = form.constants + terms.sum(axis=1) + times(self._on_t, anchor).sum(axis=1)
        at_hand = form.slopes(np.where(self._concave, line, tangent))
        units = np.maximum(matrices.row_maxima(at_hand), _LEAST_UNIT * matrices.row_maxima(rates))
        units[0] = max(units[0], np.abs(form.cost).max())
        dropped = ~np.isfinite(levels + units) | (self._concave & missing).any(axis=1)
        units = np.where(np.isfinite(units) & (units > 0), units, 1.0)
        rates = np.where(np.isfinite(rates), rates, 0.0)

        program, k = self._program, form.matrix.shape[0]
        program.set_bounds(self._pieces, piece_lower, piece_upper)
        for i in range(1, len(levels)):
            used = (form.on_z[i, owner] != 0) | (self._on_t[i, owner] != 0)
            program.set_entries(k + i - 1, self._pieces[used], rates[i, used] / units[i])
        targets, limits = anchor - form.offset, np.where(dropped, np.inf, -levels / units)[1:]
        floors = np.full(len(limits), -np.inf)
        program.set_row_bounds(self._edited_rows, np.append(targets, floors), np.append(targets, limits))

        cost = np.concatenate([form.cost, rates[0]])
        state, z, duals = program.solve(cost, unit=units[0], attempt=attempt)
        if state not in (State.SOLVED, State.INFEASIBLE):
            return Relaxed(state)
        solved = state is State.SOLVED
        mu = np.concatenate([[float(solved)], np.where(dropped[1:], 0.0, duals[k:] / units[1:])])
        value = (-np.inf if dropped[0] else levels[0] + cost @ z) if solved else np.inf
        return Relaxed(state, z[:n], value, duals[:k], mu)

    def _pieces_for(
        self, lower: np.ndarray, upper: np.ndarray, anchor: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each piece's bounds and tangent slope. All pieces are 0 at the anchor."""
        owner, convex = self._owner, self.convex
        piece_lower = (lower - anchor)[owner]
        piece_upper = (upper - anchor)[owner]
        slopes = np.zeros(len(owner))
        if convex.any():
            atom, low, high, centre = self._form.atom[convex], lower[convex], upper[convex], anchor[convex]
            points = np.clip(atom.moved(centre, spread[convex] * _TANGENTS[:, None]), low, high)
            kinks = np.clip(atom.where_tangents_cross(points[:-1], points[1:]), points[:-1], points[1:])
            left, right = np.vstack([low, kinks]), np.vstack([kinks, high])
            nearest = np.clip(centre, left, right)
            piece_lower[self._curved] = (left - nearest).T.ravel()
            piece_upper[self._curved] = (right - nearest).T.ravel()
            slopes[self._curved] = atom.slope(points).T.ravel()
        return piece_lower, piece_upper, slopes
