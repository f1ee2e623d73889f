"""The two-piece estimators of ln t, from Jiao, Wang and Shen (2022).

With m = (l + u)/2, let k₁ and k₂ be the slopes of the chords over [l, m] and [m, u]. The smaller of
those chords lies under ln t. The smaller of the parallel tangents kᵢt − 1 − ln kᵢ lies above it.
"""

from typing import NamedTuple

from jaxmp.base.arrays import Array, namespace
from jaxmp.form.atoms.log import Log
from jaxmp.form.form import Form
from jaxmp.form.reduction import tighten_closed_form


class Pieces(NamedTuple):
    """The function that is `start` at l, rises with slope `first` up to `knot`, and then with `second`."""

    start: Array
    knot: Array
    first: Array
    second: Array


def estimator(lower: Array, upper: Array, below: Array) -> Pieces:
    """The estimator under ln t where `below` holds, and the one above it elsewhere. All arrays are (p,)."""
    xp = namespace(lower)
    middle, atom = (lower + upper) / 2, Log()
    first, second = atom.chord_slope(lower, middle), atom.chord_slope(middle, upper)
    first = xp.where(below | (lower > 0), first, 2 / middle)  # no chord starts at 0, but any tangent is valid
    crossing = xp.clip(atom.chord_slope(second, first), lower, upper)
    start = xp.where(below, xp.log(lower), first * lower - 1 - xp.log(first))
    return Pieces(start, xp.where(below, middle, crossing), first, second)


def screen_two_pieces(form: Form, box: Array, cutoff: Array, _pieces: Array) -> tuple[Array, ...]:
    """Reduce a rectangle, and estimate each term from below on what is left.

    `box` (2, p) is lower and upper. Returns the new box, the closed-form bound, and the `Pieces` as (4, p).
    """
    xp = namespace(box)
    bound, lower, upper = tighten_closed_form(form, box[0], box[1], cutoff)
    return xp.stack([lower, upper]), bound, xp.stack(estimator(lower, upper, form.on_z[0] > 0))
