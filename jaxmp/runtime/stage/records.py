"""The first stage's word on an instance as one row of numbers, its *record*.

Each array that a compiled call returns costs microseconds, and the whole solve may take only some hundreds.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.pipeline.first_stage import Staged
from jaxmp.problem import Problem, constraint_counts
from jaxmp.runtime.stage.shapes import Shape

_COUNTS, _SCALARS = 4, 8  # the first fields of a `Staged` are whole numbers, and then come other numbers


def record_of(staged: Staged) -> Array:
    return jnp.concatenate([jnp.atleast_1d(field).astype(float) for field in staged])


def from_records(records: Array, problem: Problem, shape: Shape) -> Staged:
    """Without what padding the problem to that shape has added. The records may have leading axes."""
    places, vectors = _layout(shape, problem.bounds.shape[-2], *constraint_counts(problem)[:2])
    kept, counts = records.take(places, axis=-1), records[..., :_COUNTS].astype(np.int32)
    return Staged(
        *[counts[..., i] for i in range(_COUNTS)],
        *[kept[..., i] for i in range(_COUNTS, _SCALARS)],
        *[kept[..., vector] for vector in vectors],
    )


@functools.lru_cache(maxsize=1024)
def _layout(shape: Shape, n: int, inequalities: int, equalities: int) -> tuple[np.ndarray, list[slice]]:
    """The places in a record that are not padding, and where each vector lies among those."""
    variables = np.arange(shape.n) < n
    rows = np.append(np.arange(shape.inequalities) < inequalities, np.arange(shape.equalities) < equalities)
    limits = np.concatenate([variables, variables, rows])
    fields = np.ones(_SCALARS, bool), variables, variables, np.append(variables, rows), limits, limits
    ends = np.cumsum([field.sum() for field in fields]).tolist()
    return np.flatnonzero(np.concatenate(fields)), [slice(*pair) for pair in itertools.pairwise(ends)]
