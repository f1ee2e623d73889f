"""Where to split a rectangle."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import times
from jaxmp.base.tolerances import ACCEPTED, HORIZON, TINY
from jaxmp.form.form import Form
from jaxmp.form.reduction import Reduced
from jaxmp.search.bounder import Search
from jaxmp.search.heuristics.polish import inner_point
from jaxmp.search.node import Split, split_at

_LARGEST_ERROR_WEIGHT = 0.25  # of an edge's largest error, beside the error at the point, which may be 0
_NO_CHORD = 1e30  # the error of an edge that has no chord: it beats any other, and can still be summed
_EXPLAINED = 0.25  # of the gap: if the Lagrangian's chords hide this much, splitting them comes first
# The Lagrangian's weight in the choice is on one side of the violated constraints' or the other.
_FIRST_WEIGHT, _VIOLATION_WEIGHT, _LAST_WEIGHT = 1.0, 0.5, 0.01
_TIE_BREAK = 1e-9  # where nothing has a share, this picks an edge on which some chord has an error
_END_ZONE = 0.15  # of an edge: a split nearer to its end would leave one half nearly as long
_NEGLIGIBLE = 1e-3  # of the allowed gap or violation: chords that hide no more are not worth splitting
_LEAST_POSITION = 1e-3 / HORIZON  # an edge that starts at a pole is not split nearer to it


class Branching(NamedTuple):
    coordinate: Array
    position: Array
    error: Array  # the most that the chords can hide in the Lagrangian
    violation_error: Array  # the same for the nonlinear rows that the relaxed point violates


def choose_split(form: Form, lower: Array, upper: Array, point: Array, mu: Array, gap: Array) -> Branching:
    """Halve the edge whose chord hides most, given the relaxed `point` (p,) and multipliers `mu` (1 + K,).

    The largest error on an edge counts as well as the error at the point: following the point alone
    takes more nodes. A violated constraint claims a share even where its multiplier is zero, and comes
    first once the Lagrangian's chords hide too little to explain the `gap` to the cut-off.
    """
    xp = namespace(lower)
    atom = form.atom
    largest = atom.largest_error(lower, upper)
    here = atom.error(lower, upper, point)
    errors = xp.where(xp.isfinite(largest), _LARGEST_ERROR_WEIGHT * largest + here, _NO_CHORD)

    concave = form.concavity
    values = form.values(point)
    violated = ~(values <= ACCEPTED) & (xp.arange(len(form.constants)) > 0)
    weights = xp.stack([mu @ concave, xp.where(violated, 1.0, 0.0) @ concave])  # priced, and claimed
    scores = times(weights, errors)
    totals = xp.sum(scores, axis=-1, keepdims=True)
    shares = scores / (totals + TINY)
    priority = xp.where(totals[0] >= _EXPLAINED * xp.asarray(gap)[..., None], _FIRST_WEIGHT, _LAST_WEIGHT)
    splittable = xp.sign(times(xp.sum(concave, axis=0), errors))
    merits = priority * shares[0] + _VIOLATION_WEIGHT * shares[1] + _TIE_BREAK * splittable
    coordinate = xp.argmax(merits, axis=-1, keepdims=True)
    position = xp.take_along_axis(atom.split(lower, upper), coordinate, axis=-1)
    return Branching(coordinate[..., 0], position[..., 0], *xp.sum(times(weights, largest), axis=-1))


def useful_split(search: Search, rectangle: Reduced, point: Array, mu: Array) -> Split | None:
    """The same choice for one rectangle, at the incumbent if it can be. None if no split can help."""
    (subproblem, incumbent, *_), (bound, lower, upper) = search, rectangle
    if not subproblem.concave.any():
        return None
    form, t = subproblem.form, inner_point(subproblem, point, lower, upper)
    j, position, error, violation_error = choose_split(form, lower, upper, t, mu, incumbent.cutoff - bound)
    if incumbent.x is not None:
        # Chords are exact at the ends, so a split through the optimum closes its neighbours soonest.
        best = subproblem.coordinates(incumbent.x)[j]
        if _END_ZONE < (best - lower[j]) / (upper[j] - lower[j]) < 1 - _END_ZONE:
            position = best
    is_exact = (
        error <= _NEGLIGIBLE * incumbent.allowance and violation_error <= _NEGLIGIBLE * incumbent.accepted
    )
    is_too_far = np.isinf(upper[j] - lower[j]) and abs(position) > HORIZON
    is_too_near_0 = form.atom[j].is_positive and lower[j] == 0 and position < _LEAST_POSITION
    if is_exact or is_too_far or is_too_near_0 or not lower[j] < position < upper[j]:
        return None
    return split_at("t", j, position)
