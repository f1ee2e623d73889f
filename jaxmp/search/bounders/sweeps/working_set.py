"""An ascent with few of many variables. The bound still prices them all, so any choice is valid."""

from collections.abc import Callable

import jax
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import branch, stored
from jaxmp.search.bounders.sweeps.ascent import Columns, Iterate

_FULLEST = 0.7  # share of the set that the doubtful variables may fill; the rest is for the nearly doubtful
_BASES = 3, 2  # that the set has room for if it can, since the ascents of one rectangle end at different ones
_LEAST_SIZE, _LEAST_PART = 128, 8  # variables, and an eighth of them all: a smaller set would often overflow
_SIZE_STEP = 64  # a whole number of the processor's vectors
_LEAST_SAVING = 3  # times fewer variables, to pay for choosing and gathering them


def working_size(rows: int, n: int) -> int:
    """Room for a few bases, or n if that would save too little."""
    sizes = (
        _SIZE_STEP * -(-max(bases * rows, n // _LEAST_PART, _LEAST_SIZE) // _SIZE_STEP) for bases in _BASES
    )
    return next((size for size in sizes if _LEAST_SAVING * size <= n), n)


def on_working_set(
    ascend: Callable[[Columns, Iterate], Iterate], columns: Columns, ascents: Iterate
) -> Iterate:
    """`ascend` in the variables on which the ascents disagree, if those are few; the rest sit on a bound."""
    size = working_size(*columns.matrix.shape)
    if size == len(columns.linear):
        return ascend(columns, ascents)
    xp, reduced = namespace(ascents.x), columns.linear + ascents.pi @ columns.matrix
    least, most = xp.min(reduced, axis=0), xp.max(reduced, axis=0)
    doubt = xp.where(columns.upper > columns.lower, xp.minimum(-least, most), -xp.inf)

    def with_few(ascents: Iterate) -> Iterate:
        chosen: Array = np.argpartition(-doubt, size)[:size] if xp is np else jax.lax.top_k(doubt, size)[1]
        settled = _with(xp.where(least > 0, columns.lower, columns.upper), chosen, 0)
        rows, linear, lower, upper = (part[chosen] for part in columns[1:-1])
        few = Columns(stored(rows.T), stored(rows), linear, lower, upper, columns.matrix @ settled)
        after = ascend(few, ascents._replace(x=stored(ascents.x[:, chosen])))
        return after._replace(x=_with(xp.broadcast_to(settled, ascents.x.shape), chosen, after.x))

    # Ascents that have not yet parted say nothing about how far the multipliers may move.
    few_enough = xp.any(ascents.pi != ascents.pi[0]) & (xp.sum(doubt >= 0) <= _FULLEST * size)
    return branch(few_enough, with_few, lambda ascents: ascend(columns, ascents), ascents)


def _with(array: Array, columns: Array, values: Array) -> Array:
    """A copy with other values in these columns."""
    if not isinstance(array, np.ndarray):
        return array.at[..., columns].set(values)
    array = array.copy()
    array[..., columns] = values
    return array
