"""The root: a first incumbent, and a box around the points that are better."""

from collections.abc import Sequence

import numpy as np

from jaxmp.base.flow import times
from jaxmp.base.tolerances import FAR
from jaxmp.form.form import Box, Ends, Form
from jaxmp.form.reduction import Reduced, tighten_by_duals, tighten_closed_form
from jaxmp.lp.extent import finite_box
from jaxmp.lp.region import Empty, Region
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.heuristics.integers import offer_integer_point
from jaxmp.search.heuristics.interior import interior_solution
from jaxmp.search.heuristics.polish import first_guess
from jaxmp.search.node import Node
from jaxmp.search.subproblem import Subproblem

_CEILING_MARGIN = 1e-3  # relative, and far above any rounding
_WIDEST_BOX = 100 * FAR  # in a wider one, float32 multipliers bound nothing


def find_root(search: Search, bounders: Sequence[Bounder]) -> Node:
    """The ends of the concave coordinates cost an LP each, unless a bounder finds them more cheaply."""
    subproblem, incumbent, polisher, *_ = search
    _find_incumbent(search)
    # The cut-off pulls in the upper end of a factor by itself.
    wanted = np.array(
        [subproblem.concave, subproblem.concave & ~np.asarray(subproblem.form.atom.is_positive)]
    )
    wanted &= len(subproblem.region.row_lower) > 0 and not any(
        each.finds_ends(subproblem) for each in bounders
    )
    rectangle = root_rectangle(subproblem, incumbent.cutoff, wanted)
    t = Ends(rectangle.lower, rectangle.upper)
    box = Box(implied_ends(subproblem, t, use_lps=False), t)
    incumbent.cutoff = min(incumbent.cutoff, _ceiling(subproblem, box))
    if subproblem.steps is not None:
        rectangle = subproblem.lattices.rounded(rectangle, incumbent.cutoff)
    if not subproblem.concave.any() and polisher.multipliers is not None:
        form, mu = subproblem.form.within(box.x), np.eye(len(subproblem.constants))[0]
        rectangle = tighten_by_duals(form, rectangle, polisher.multipliers, mu, incumbent.x, incumbent.cutoff)
    point = None if incumbent.x is None else subproblem.coordinates(incumbent.x)
    return Node(box._replace(t=Ends(rectangle.lower, rectangle.upper)), float(rectangle.bound), point)


def _find_incumbent(search: Search) -> None:
    subproblem, incumbent, polisher, *_ = search
    if subproblem.concave.any():
        polisher.descend(first_guess(subproblem, incumbent.x))
    elif (found := interior_solution(subproblem)) is not None:
        incumbent.note_multipliers(found[1], polisher.settle(found[0])[1], len(subproblem.d))
        polisher.multipliers = found[1]
    if incumbent.x is None:
        incumbent.offer(subproblem.region.point())
    if incumbent.x is None and subproblem.steps is not None and not subproblem.region.is_boxed():
        offer_integer_point(
            subproblem, incumbent, 0 * subproblem.form.cost
        )  # its cut-off can make the box finite


def _ceiling(subproblem: Subproblem, box: Box) -> float:
    """More than the objective can be in the box: a bound above it proves a part infeasible."""
    if not subproblem.constrained:
        return np.inf
    form = subproblem.form
    terms = times(form.on_z[0], np.array(box.z(form.atom))).max(axis=0)
    linear = subproblem.region.intervals(form.cost[None], form.constants[:1])[1][0]
    ceiling = linear + terms.sum() + _CEILING_MARGIN * (abs(linear) + np.abs(terms).sum()) + _CEILING_MARGIN
    return float(ceiling) if np.isfinite(ceiling) else np.inf


def root_rectangle(subproblem: Subproblem, cutoff: float, wanted: np.ndarray) -> Reduced:
    """A rectangle around every feasible point under the cut-off.

    LPs find the ends that are `wanted` (2, p), and the concave ones that would be infinite or very far.
    """
    form, region = subproblem.form, subproblem.region
    ends, bound = np.array([subproblem.lower, subproblem.upper]), -np.inf
    for side, j in np.argwhere(wanted & ~subproblem.exact):
        _tighten_end(subproblem, region, ends, side, j)
    if not _is_far(form, ends).any():
        return Reduced(bound, *ends)

    first = ends.copy()
    for j in np.flatnonzero(subproblem.concave & form.atom.is_positive & (ends[0] == 0) & (ends[1] > 1)):
        # ln 0 leaves nothing to reduce by, so look at the part beyond 1.
        from_1 = np.where(np.arange(len(subproblem.d)) == j, 1.0, ends[0])
        beyond = tighten_closed_form(form, from_1, ends[1], cutoff)
        ends[1, j] = beyond.upper[j] if beyond.bound < cutoff else 1.0
    bound, *reduced = tighten_closed_form(form, ends[0], ends[1], cutoff)
    if bound >= cutoff:
        return Reduced(bound, *reduced)
    narrowed = np.flatnonzero((np.array(reduced) != first).any(axis=0))
    ends = np.array(reduced)
    if narrowed.size:
        region = region.with_rows(subproblem.C[narrowed], *(ends - subproblem.d)[:, narrowed])
    try:
        for side, j in np.argwhere(_is_far(form, ends) & (subproblem.concave | (narrowed.size > 0))):
            _tighten_end(subproblem, region, ends, side, j)
    except Empty:
        return Reduced(cutoff, *ends)
    return tighten_closed_form(form, ends[0], ends[1], cutoff)


def implied_ends(subproblem: Subproblem, t: Ends, *, use_lps: bool) -> Ends:
    """The ends of x for the points of that rectangle. Only those that are far are tightened."""
    x = subproblem.box.x
    if max(-x.lower.min(), x.upper.max()) <= FAR:
        return x
    try:
        inside = Region(*subproblem.form.rows_on_x(t), subproblem.region.budget)
        return Ends(*finite_box(inside, use_lps=use_lps))
    except Empty:
        return x


def finite_box_of(subproblem: Subproblem, root: Box) -> Box | None:
    """The root's box with moderate ends for all of x, as the kernels need them; None if it has none."""
    if max(-root.x.lower.min(), root.x.upper.max()) > FAR:
        root = root._replace(x=implied_ends(subproblem, root.t, use_lps=True))
    return root if max(-root.x.lower.min(), root.x.upper.max()) <= _WIDEST_BOX else None


def _is_far(form: Form, ends: np.ndarray) -> np.ndarray:
    return np.abs(ends - form.offset) > FAR * np.sqrt(len(form.cost))


def _tighten_end(subproblem: Subproblem, region: Region, ends: np.ndarray, side: int, j: int) -> None:
    sign = 2 * side - 1
    ends[side, j] = sign * min(sign * ends[side, j], sign * region.end(subproblem.C, subproblem.d, j, sign))
