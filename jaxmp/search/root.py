"""The root rectangle, and finite bounds on x where the rows and the rectangle imply them."""

import numpy as np

from jaxmp.base.tolerances import FAR
from jaxmp.form.form import ImageProblem
from jaxmp.form.reduction import Reduced, tighten_closed_form
from jaxmp.lp.extent import finite_box
from jaxmp.lp.region import Empty, Region
from jaxmp.search.subproblem import Subproblem


def root_rectangle(subproblem: Subproblem, cutoff: float, wanted: np.ndarray) -> Reduced:
    """A rectangle around every feasible point under the cut-off.

    LPs find the ends that are `wanted` (2, p), and the concave ones that would be infinite or very far.
    """
    image, region = subproblem.image, subproblem.region
    ends, bound = np.array([subproblem.lower, subproblem.upper]), -np.inf
    for side, j in np.argwhere(wanted & ~subproblem.exact):
        _tighten_end(subproblem, region, ends, side, j)
    if not _is_far(image, ends).any():
        return Reduced(bound, *ends)

    first = ends.copy()
    for j in np.flatnonzero(subproblem.concave & ~image.square & (ends[0] == 0) & (ends[1] > 1)):
        # ln 0 leaves nothing to reduce by, so look at the part beyond 1.
        from_1 = np.where(np.arange(len(subproblem.d)) == j, 1.0, ends[0])
        beyond = tighten_closed_form(image, from_1, ends[1], cutoff)
        ends[1, j] = beyond.upper[j] if beyond.bound < cutoff else 1.0
    bound, *reduced = tighten_closed_form(image, ends[0], ends[1], cutoff)
    if bound >= cutoff:
        return Reduced(bound, *reduced)
    narrowed = np.flatnonzero((np.array(reduced) != first).any(axis=0))
    ends = np.array(reduced)
    if narrowed.size:
        region = region.with_rows(subproblem.C[narrowed], *(ends - subproblem.d)[:, narrowed])
    try:
        for side, j in np.argwhere(_is_far(image, ends) & (subproblem.concave | (narrowed.size > 0))):
            _tighten_end(subproblem, region, ends, side, j)
    except Empty:
        return Reduced(cutoff, *ends)
    return tighten_closed_form(image, ends[0], ends[1], cutoff)


def bound_variables(
    subproblem: Subproblem, lower: np.ndarray, upper: np.ndarray, *, use_lps: bool
) -> ImageProblem:
    """The image with the bounds on x tightened, for points of the rectangle, where they were far."""
    image = subproblem.image
    if max(-image.x_lower.min(), image.x_upper.max()) <= FAR:
        return image
    row_lower = np.concatenate([lower - subproblem.d, image.row_lower])
    row_upper = np.concatenate([upper - subproblem.d, image.row_upper])
    inside = Region(
        image.matrix, row_lower, row_upper, image.x_lower, image.x_upper, subproblem.region.budget
    )
    try:
        box = finite_box(inside, use_lps=use_lps)
    except Empty:
        return image
    return image._replace(x_lower=box[0], x_upper=box[1])


def _is_far(image: ImageProblem, ends: np.ndarray) -> np.ndarray:
    return np.abs(ends - image.offset) > FAR * np.sqrt(len(image.linear))


def _tighten_end(subproblem: Subproblem, region: Region, ends: np.ndarray, side: int, j: int) -> None:
    sign = 2 * side - 1
    ends[side, j] = sign * min(sign * ends[side, j], sign * region.end(subproblem.C, subproblem.d, j, sign))
