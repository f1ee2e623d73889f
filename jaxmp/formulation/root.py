"""The root rectangle, and finite bounds on x where the rows and the rectangle imply them."""

import numpy as np

from jaxmp import matrices
from jaxmp.formulation.form import Form
from jaxmp.kernels.reduction import Reduced, tighten_closed_form
from jaxmp.kernels.terms import Image
from jaxmp.lp.region import Empty, Region
from jaxmp.tolerances import FAR, LP_FEASIBILITY

_MOST_FREE_VARIABLES = 25  # each costs two LPs to bound


def root_rectangle(form: Form, cutoff: float, wanted: np.ndarray) -> Reduced:
    """A rectangle around every feasible point under the cut-off.

    LPs find the ends that are `wanted` (2, p), and the concave ones that would be infinite or very far.
    """
    image, region = form.image, form.region
    ends, bound = np.array([form.lower, form.upper]), -np.inf
    for side, j in np.argwhere(wanted & ~form.exact):
        _tighten_end(form, region, ends, side, j)
    if not _is_far(image, ends).any():
        return Reduced(bound, *ends)

    first = ends.copy()
    for j in np.flatnonzero(form.concave & ~image.square & (ends[0] == 0) & (ends[1] > 1)):
        # ln 0 leaves nothing to reduce by, so look at the part beyond 1.
        beyond = tighten_closed_form(
            image, np.where(np.arange(len(form.d)) == j, 1.0, ends[0]), ends[1], cutoff
        )
        ends[1, j] = beyond.upper[j] if beyond.bound < cutoff else 1.0
    bound, *reduced = tighten_closed_form(image, ends[0], ends[1], cutoff)
    if bound >= cutoff:
        return Reduced(bound, *reduced)
    narrowed = np.flatnonzero((np.array(reduced) != first).any(axis=0))
    ends = np.array(reduced)
    if narrowed.size:
        region = region.with_rows(form.C[narrowed], *(ends - form.d)[:, narrowed])
    try:
        for side, j in np.argwhere(_is_far(image, ends) & (form.concave | (narrowed.size > 0))):
            _tighten_end(form, region, ends, side, j)
    except Empty:
        return Reduced(cutoff, *ends)
    return tighten_closed_form(image, ends[0], ends[1], cutoff)


def bound_variables(form: Form, lower: np.ndarray, upper: np.ndarray, *, use_lps: bool) -> Image:
    """The image with the bounds on x tightened, for points of the rectangle, where they were far."""
    image = form.image
    if max(-image.x_lower.min(), image.x_upper.max()) <= FAR:
        return image
    row_lower = np.concatenate([lower - form.d, image.row_lower])
    row_upper = np.concatenate([upper - form.d, image.row_upper])
    box = _propagate(image.matrix, row_lower, row_upper, image.x_lower, image.x_upper)
    if use_lps and np.abs(box).max() > FAR:
        inside = Region(image.matrix, row_lower, row_upper, box[0], box[1], form.region.effort)
        try:
            box = _bound_by_lps(inside)
        except Empty:
            return image
    return image._replace(x_lower=box[0], x_upper=box[1])


def _is_far(image: Image, ends: np.ndarray) -> np.ndarray:
    return np.abs(ends - image.offset) > FAR * np.sqrt(len(image.linear))


def _tighten_end(form: Form, region: Region, ends: np.ndarray, side: int, j: int) -> None:
    sign = 2 * side - 1
    ends[side, j] = sign * min(sign * ends[side, j], sign * region.end(form.C, form.d, j, sign))


def _propagate(
    matrix: np.ndarray, row_lower: np.ndarray, row_upper: np.ndarray, *box: np.ndarray
) -> np.ndarray:
    """Bound each term of a row by the row's limit less the least that its other terms can be."""
    rows, columns, values = matrices.entries(matrix)
    limits = np.concatenate([row_upper, -row_lower])
    rows = np.concatenate([rows, rows + len(row_upper)])
    limited = np.isfinite(limits)[rows]
    rows, columns, values = rows[limited], np.tile(columns, 2)[limited], np.append(values, -values)[limited]
    positive = values > 0
    lower, upper = (end.copy() for end in box)
    far = np.abs([lower, upper]) > FAR
    for _ in range(4):
        least = values * np.where(positive, lower[columns], upper[columns])
        infinite = np.isinf(least)
        least[infinite] = 0
        others = np.bincount(rows, least, len(limits))[rows] - least
        margin = LP_FEASIBILITY * (np.bincount(rows, np.abs(least), len(limits)) + np.abs(limits))[rows]
        ends = (limits[rows] - others + margin) / values
        usable = np.bincount(rows, infinite, len(limits))[rows] == infinite
        for end, side, keep in ((lower, 0, np.maximum), (upper, 1, np.minimum)):
            use = usable & (positive == side) & far[side, columns]
            keep.at(end, columns[use], ends[use])
        if max(-lower.min(), upper.max()) <= FAR:
            break
    return np.array([np.minimum(lower, upper), np.maximum(lower, upper)])


def _bound_by_lps(region: Region) -> np.ndarray:
    """Two LPs for each free variable, then one for the sum of those that are open on one side."""
    box = np.array([region.lower, region.upper])
    n = box.shape[1]
    free = np.flatnonzero((np.abs(box) > FAR).all(axis=0))
    if len(free) > _MOST_FREE_VARIABLES:
        return box
    for i in free:
        axis = matrices.unit_rows(np.array([i]), n)
        box[0, i] = max(box[0, i], region.end(axis, np.zeros(1), 0, -1))
        box[1, i] = min(box[1, i], region.end(axis, np.zeros(1), 0, 1))
    outward = (box[1] > FAR).astype(float) - (box[0] < -FAR)
    if outward.any():
        most = region.end(outward[None], np.zeros(1), 0, 1)
        box = _propagate(outward[None], np.array([-np.inf]), np.array([most]), *box)
    return box
