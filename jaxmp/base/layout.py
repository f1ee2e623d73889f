"""Named fields side by side in one array, since each array of a jitted call costs a transfer and a gather."""

import itertools
import math
from collections.abc import Sequence
from typing import Generic, TypeVar

from jaxmp.base.arrays import Array, namespace

Record = TypeVar("Record", bound=tuple)


def in_groups(array: Array, counts: Sequence[int]) -> list[Array]:
    """The last axis cut into parts of these lengths.

    An empty slice of a concatenation would make XLA lose the type of the program's calls to other code.
    """
    ends = itertools.pairwise(itertools.accumulate(counts, initial=0))
    nothing = namespace(array).zeros((*array.shape[:-1], 0), array.dtype)
    return [array[..., start:end] if end > start else nothing for start, end in ends]


class Layout(Generic[Record]):
    """Where each field of a named tuple lies on an array's last axis. `shapes` has each field's shape."""

    def __init__(self, shapes: Record) -> None:
        self._shapes = shapes
        ends = list(itertools.accumulate(map(math.prod, shapes), initial=0))
        self._spans = [slice(start, end) for start, end in itertools.pairwise(ends)]
        self.width = ends[-1]

    def unpack(self, array: Array) -> Record:
        """The fields, with the array's leading axes. Those of a NumPy array are views, to be filled in."""
        leading = array.shape[:-1]
        places = zip(self._spans, self._shapes, strict=True)
        return type(self._shapes)(*(array[..., span].reshape(leading + shape) for span, shape in places))

    def pack(self, record: Record) -> Array:
        """The inverse of `unpack`. The first field sets the leading axes and the type."""
        first = record[0]
        xp, leading = namespace(first), first.shape[: first.ndim - len(self._shapes[0])]
        places = zip(record, self._spans, strict=True)
        parts = [xp.asarray(field, first.dtype).reshape((*leading, s.stop - s.start)) for field, s in places]
        return xp.concatenate(parts, axis=-1)
