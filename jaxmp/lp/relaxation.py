"""The linear relaxation of a rectangle (LRP), as one HiGHS model that is edited, never rebuilt.

Each tⱼ is written as an anchor plus a sum of *pieces*, which are columns. A concave term has its chord's
slope on every piece; a convex term has one tangent per piece. So a new rectangle or new tangents change
only costs and bounds (and the rows of product constraints), and the basis survives.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxmp.base import matrices
from jaxmp.form.form import ImageProblem, concavity, phi, phi_slope, times
from jaxmp.form.relaxation import chord_slope, chord_value, tangent_pieces
from jaxmp.lp.highs import LinearProgram, State
from jaxmp.lp.region import Region

# Tangent points as shares of the spread. Their spacing is geometric, so the error at the LP's point is
# a fixed share of its distance from the anchor, and moving the anchor there converges linearly.
_STEPS = 3.0 ** np.arange(-4, 1)
_TANGENTS = np.concatenate([-_STEPS[::-1], [0], _STEPS])
_LEAST_UNIT = 1e-4  # of a function's steepest piece, so that a flat anchor does not make the others huge


class Relaxed(NamedTuple):
    """An LP's answer, with its duals as the arguments of `kernels.bound.lagrangian`."""

    state: State
    x: np.ndarray = np.empty(0)
    value: float = np.nan  # as HiGHS has it: used to judge the duals, never to prune
    multipliers: np.ndarray = np.empty(0)
    mu: np.ndarray = np.empty(0)


class Relaxation:
    """The LP of any rectangle of one subproblem. Each solve starts from the basis of the one before."""

    def __init__(self, image: ImageProblem, region: Region) -> None:
        """The columns are x and the pieces. The rows are t's definition, A, and the product constraints."""
        self._image = image
        (k, n), p, count = image.matrix.shape, len(image.offset), len(image.constants) - 1
        self._concave = concavity(image.square, image.weights) > 0
        self._slopes = np.zeros_like(image.weights) if image.slopes is None else image.slopes
        self.convex = (~self._concave & (image.weights != 0)).any(axis=0)
        self._owner = np.repeat(np.arange(p), np.where(self.convex, len(_TANGENTS), 1))
        self._curved = self.convex[self._owner]
        pieces = len(self._owner)
        self._pieces = n + np.arange(pieces)
        self._edited_rows = np.concatenate([np.arange(p), k + np.arange(count)])

        rows, columns, values = matrices.entries(image.matrix)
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
        """Minimise over the rectangle, with tangents within `spread` of `anchor` (in logarithms, for ln).

        With `local`, concave terms get their tangent at the anchor: no relaxation, but a descent step.
        """
        image, owner = self._image, self._owner
        square, n = image.square, len(image.linear)
        at_anchor, tangent = phi(square, anchor), phi_slope(square, anchor)
        line, line_value = tangent, at_anchor
        if not local:
            line, line_value = chord_slope(square, lower, upper), chord_value(square, lower, upper, anchor)
        # A concave term on an edge with an infinite value has no line under it.
        missing = ~np.isfinite(line + line_value)
        line = np.where(missing, np.where(np.isfinite(tangent), tangent, 0.0), line)

        piece_lower, piece_upper, slopes = self._pieces_for(lower, upper, anchor, spread)
        concave = self._concave[:, owner]
        rates = (
            times(image.weights[:, owner], np.where(concave, line[owner], slopes)) + self._slopes[:, owner]
        )
        levels = image.constants + times(image.weights, np.where(self._concave, line_value, at_anchor)).sum(
            axis=1
        )
        levels += times(self._slopes, anchor).sum(axis=1)
        units = np.maximum(
            np.abs(times(image.weights, np.where(self._concave, line, tangent)) + self._slopes).max(
                axis=1, initial=0
            ),
            _LEAST_UNIT * np.abs(rates).max(axis=1, initial=0),
        )
        units[0] = max(units[0], np.abs(image.linear).max())
        dropped = ~np.isfinite(levels + units) | (self._concave & missing).any(axis=1)
        units = np.where(np.isfinite(units) & (units > 0), units, 1.0)
        rates = np.where(np.isfinite(rates), rates, 0.0)

        program, k = self._program, image.matrix.shape[0]
        program.set_bounds(self._pieces, piece_lower, piece_upper)
        for i in range(1, len(levels)):
            used = (image.weights[i, owner] != 0) | (self._slopes[i, owner] != 0)
            program.set_entries(k + i - 1, self._pieces[used], rates[i, used] / units[i])
        targets, limits = anchor - image.offset, np.where(dropped, np.inf, -levels / units)[1:]
        floors = np.full(len(limits), -np.inf)
        program.set_row_bounds(self._edited_rows, np.append(targets, floors), np.append(targets, limits))

        cost = np.concatenate([image.linear, rates[0]])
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
        piece_lower, piece_upper, slopes = (
            (lower - anchor)[owner],
            (upper - anchor)[owner],
            np.zeros(len(owner)),
        )
        if convex.any():
            square = self._image.square[convex]
            low, high, centre = lower[convex, None], upper[convex, None], anchor[convex, None]
            moves = spread[convex, None] * _TANGENTS
            points = np.clip(np.where(square[:, None], centre + moves, centre * np.exp(moves)), low, high)
            tangents, kinks = tangent_pieces(square, points)
            left, right = np.hstack([low, kinks]), np.hstack([kinks, high])
            nearest = np.clip(centre, left, right)
            piece_lower[self._curved], piece_upper[self._curved] = (
                (left - nearest).ravel(),
                (right - nearest).ravel(),
            )
            slopes[self._curved] = tangents.ravel()
        return piece_lower, piece_upper, slopes
