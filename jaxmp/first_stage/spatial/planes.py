"""The rows of a box's LP: the box itself, and then the planes that the host's operations give."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.first_stage.spatial.layout import Layout
from jaxmp.first_stage.spatial.root import Root
from jaxmp.form.factorable.operation import Planes


class Pattern(NamedTuple):
    """What is the same for all boxes."""

    planes: list[Planes]
    places: np.ndarray  # (3, rows): in w. One that is not needed is a repeat
    owners: np.ndarray  # the atom of each row, or −1


class Rows(NamedTuple):
    """ends[0] ≤ Σ values·w[places] ≤ ends[1], in spite of rounding, at each feasible point of the box."""

    values: Array  # (3, rows)
    ends: Array
    weights: Array  # for comparing the rows' misses; 0 for one that is not worth enforcing


@functools.lru_cache(maxsize=256)
def pattern_of(layout: Layout) -> Pattern:
    everywhere, planes = np.ones(layout.size, bool), []
    places, owners = [np.tile(np.arange(layout.size)[:, None], 3)], [np.full(layout.size, -1)]
    for each in layout.operations:
        planes.append(own := each.planes(everywhere, everywhere, 1.0 * layout.is_integer))
        places.append(np.where(own.columns < 0, own.columns[:, :1], own.columns))
        is_output = (own.columns[:, :, None] == each.outputs).any(axis=1)
        owners.append(each.outputs[len(each.outputs) - 1 - np.argmax(is_output[:, ::-1], axis=1)] - layout.n)
    return Pattern(planes, np.vstack(places).T, np.concatenate(owners))


def rows_of(layout: Layout, root: Root, box: Array, tangents: Array) -> Rows:
    """`tangents` (slots, size) has points by output. A plane's upper end is the most that the box allows."""
    pattern, K = pattern_of(layout), layout.size
    planes = [each.at(box, tangents) for each in pattern.planes]
    values = jnp.hstack([np.repeat([[1.0], [0.0], [0.0]], K, axis=1), *(values.T for values, _ in planes)])
    lower = jnp.concatenate([box[0], *(limits for _, limits in planes)])

    def summed(terms: Array) -> Array:
        return terms[0] + terms[1] + terms[2]

    places = pattern.places
    upper = summed(jnp.maximum(values * box[0, places], values * box[1, places]))
    margins = summed(abs(values) * root.margins[places])
    is_pushed = jnp.where(values[0] > 0, *root.pushes[:, places[0]]) | (pattern.owners < 0)
    is_wanted = is_pushed & (np.arange(len(lower)) != K - 1)
    weights = jnp.where(is_wanted, 1 / summed(abs(values) * root.scales[places]), 0.0)
    return Rows(values, jnp.stack([lower - margins, upper + margins]), weights)
