"""Where to split a rectangle."""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.tolerances import ACCEPTED
from jaxmp.kernels.relaxation import chord_error, largest_chord_error
from jaxmp.kernels.terms import ImageProblem, concavity, phi, times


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
    errors = xp.where(xp.isfinite(largest), 0.25 * largest + here, 1e30)

    concave = concavity(square, image.weights)
    values = image.constants + xp.sum(times(image.weights, phi(square, point)), axis=-1)
    violated = ~(values <= ACCEPTED) & (xp.arange(len(values)) > 0)
    priced, claimed = mu @ concave, xp.where(violated, 1.0, 0.0) @ concave
    scores = xp.stack([times(priced, errors), times(claimed, errors)])
    shares = scores / (xp.sum(scores, axis=-1, keepdims=True) + 1e-300)
    priority = xp.where(xp.sum(scores[0]) >= 0.25 * gap, 1.0, 0.01)
    splittable = xp.sign(xp.sum(times(concave, errors), axis=0))
    coordinate = xp.argmax(priority * shares[0] + 0.5 * shares[1] + 1e-9 * splittable)
    position = midpoints(square, lower, upper)[coordinate]
    return Branching(coordinate, position, xp.sum(times(priced, largest)), xp.sum(times(claimed, largest)))


def midpoints(square: Array, lower: Array, upper: Array) -> Array:
    """The middle of each edge, geometric for ln. An edge without a middle gives a point well inside it."""
    xp = namespace(lower)
    open_below, open_above = xp.where(square, xp.isinf(lower), lower <= 0), xp.isinf(upper)
    middle = xp.where(square, (lower + upper) / 2, xp.sqrt(lower) * xp.sqrt(upper))
    up = lower + 31 * xp.abs(lower) + 1
    down = xp.where(square, upper - 31 * xp.abs(upper) - 1, upper / 32)
    whole = xp.where(square, 0.0, 1.0)
    return xp.where(open_below, xp.where(open_above, whole, down), xp.where(open_above, up, middle))
