"""Where to split a rectangle."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import ACCEPTED, TINY
from jaxmp.form.form import ImageProblem, concavity, times, values_at
from jaxmp.form.relaxation import chord_error, largest_chord_error

_LARGEST_ERROR_WEIGHT = 0.25  # of an edge's largest error, beside the error at the point, which may be 0
_NO_CHORD = 1e30  # the error of an edge that has no chord: it beats any other, and can still be summed
_EXPLAINED = 0.25  # of the gap: if the Lagrangian's chords hide this much, splitting them comes first
# The Lagrangian's weight in the choice is on one side of the violated constraints' or the other.
_FIRST_WEIGHT, _VIOLATION_WEIGHT, _LAST_WEIGHT = 1.0, 0.5, 0.01
_TIE_BREAK = 1e-9  # where nothing has a share, this picks an edge on which some chord has an error
_STRIDE = 32  # an open edge is split about this many times as far out as its end, so few splits cross it


class Branching(NamedTuple):
    coordinate: Array
    position: Array
    error: Array  # the most that the chords can hide in the Lagrangian
    violation_error: Array  # the same for the product constraints that the relaxed point violates


def choose_split(
    image: ImageProblem, lower: Array, upper: Array, point: Array, mu: Array, gap: Array
) -> Branching:
    """Halve the edge whose chord hides most, given the relaxed `point` (p,) and multipliers `mu` (1 + K,).

    The largest error on an edge counts as well as the error at the point: following the point alone
    takes more nodes. A violated constraint claims a share even where its multiplier is zero, and comes
    first once the Lagrangian's chords hide too little to explain the `gap` to the cut-off.
    """
    xp = namespace(lower)
    square = image.square
    largest = largest_chord_error(square, lower, upper)
    here = chord_error(square, lower, upper, point)
    errors = xp.where(xp.isfinite(largest), _LARGEST_ERROR_WEIGHT * largest + here, _NO_CHORD)

    concave = concavity(square, image.weights)
    values = values_at(image, point)
    violated = ~(values <= ACCEPTED) & (xp.arange(len(image.constants)) > 0)
    weights = xp.stack([mu @ concave, xp.where(violated, 1.0, 0.0) @ concave])  # priced, and claimed
    scores = times(weights, errors)
    totals = xp.sum(scores, axis=-1, keepdims=True)
    shares = scores / (totals + TINY)
    priority = xp.where(totals[0] >= _EXPLAINED * xp.asarray(gap)[..., None], _FIRST_WEIGHT, _LAST_WEIGHT)
    splittable = xp.sign(times(xp.sum(concave, axis=0), errors))
    merits = priority * shares[0] + _VIOLATION_WEIGHT * shares[1] + _TIE_BREAK * splittable
    coordinate = xp.argmax(merits, axis=-1, keepdims=True)
    position = xp.take_along_axis(midpoints(square, lower, upper), coordinate, axis=-1)
    return Branching(coordinate[..., 0], position[..., 0], *xp.sum(times(weights, largest), axis=-1))


def midpoints(square: Array, lower: Array, upper: Array) -> Array:
    """The middle of each edge, geometric for ln. An edge without a middle gives a point well inside it."""
    xp = namespace(lower)
    open_below, open_above = xp.where(square, xp.isinf(lower), lower <= 0), xp.isinf(upper)
    middle = xp.where(square, (lower + upper) / 2, xp.sqrt(lower) * xp.sqrt(upper))
    up = lower + (_STRIDE - 1) * xp.abs(lower) + 1
    down = xp.where(square, upper - (_STRIDE - 1) * xp.abs(upper) - 1, upper / _STRIDE)
    whole = xp.where(square, 0.0, 1.0)
    return xp.where(open_below, xp.where(open_above, whole, down), xp.where(open_above, up, middle))
