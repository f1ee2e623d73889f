"""How far an LP's point is from the operations' graphs, and what that is worth."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.tolerances import LP_FEASIBILITY
from jaxmp.search.spatial.context import Context, Solved

_UNPRICED = 1e-3  # of the LP's unit: the price that a violated row has even without a multiplier
_LARGEST = 1e12  # in place of an infinite error, so that errors can still be added and compared


class Errors(NamedTuple):
    """For each output, in the objective's units."""

    of_tangents: np.ndarray  # what a new tangent would remove
    of_boxes: np.ndarray  # what only a smaller box would
    is_loose: np.ndarray  # whether a new tangent would cut the point off by more than the LP's tolerance
    excess: float  # over the stated rows, once the outputs are what they should be


def errors_at(search: Context, solved: Solved, box: np.ndarray) -> Errors:
    """An output's price is what the form's rows, with the LP's multipliers, would pay to move it."""
    form, v = search.form, solved.v
    assert v is not None
    values = form.matrix @ (exact := form.completed(v))
    excess = (
        np.fmin(np.maximum(values - form.row_upper, form.row_lower - values), _LARGEST) * search.is_stated
    )
    weights = np.abs(solved.duals[: len(values)]) + _UNPRICED * search.unit * (excess > LP_FEASIBILITY)
    weights[0] = 1.0
    prices, by_tangents = weights @ search.magnitudes, np.minimum(search.tangents.errors(v, box), _LARGEST)
    by_boxes = np.fmin(np.abs(exact - v), _LARGEST) * (search.nonconvex & (by_tangents <= 0))
    return Errors(
        prices * by_tangents,
        prices * by_boxes,
        by_tangents > LP_FEASIBILITY,
        np.fmax.reduce(excess, initial=0),
    )
