"""How far an LP's point is from the operations' graphs, and what that is worth."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.tolerances import LP_FEASIBILITY
from jaxmp.form.factorable.form import Role
from jaxmp.search.spatial.context import Context, Solved

_UNPRICED = 1e-3  # of the LP's unit: the price that a violated row has even without a multiplier
_LARGEST = 1e12  # in place of an infinite error, so that errors can still be added and compared


class Errors(NamedTuple):
    """For each output, in the objective's units."""

    of_tangents: np.ndarray  # what a new tangent would remove
    of_boxes: np.ndarray  # what only a smaller box would
    is_loose: np.ndarray  # whether a new tangent would cut the point off by more than the LP's tolerance


def errors_at(search: Context, solved: Solved, box: np.ndarray) -> Errors:
    """An output's price is what the form's rows, with the LP's multipliers, would pay to move it."""
    form, v = search.form, solved.v
    assert v is not None
    A, exact = form.matrix, form.completed(np.clip(v, *box))
    values = A @ exact
    is_violated = ~((values <= form.row_upper + LP_FEASIBILITY) & (values >= form.row_lower - LP_FEASIBILITY))
    weights = np.abs(solved.duals[: A.shape[0]]) + _UNPRICED * search.unit * (
        is_violated & (form.roles == Role.STATED)
    )
    weights[0] = 1.0
    prices, by_tangents = weights @ abs(A), np.minimum(search.tangents.errors(v, box), _LARGEST)
    total = np.fmin(np.abs(exact - v), _LARGEST)
    by_boxes = np.where(search.nonconvex & (by_tangents <= 0), total, 0.0)
    return Errors(prices * by_tangents, prices * by_boxes, by_tangents > LP_FEASIBILITY)
