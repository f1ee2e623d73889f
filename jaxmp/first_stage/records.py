"""The first stage's word on an instance as one row of numbers, its *record*.

Each array that a compiled call returns costs microseconds, and the whole solve may take only some hundreds.
"""

import functools

import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.layout import in_groups
from jaxmp.first_stage.disguises import in_the_formulas_terms
from jaxmp.first_stage.gate import Staged
from jaxmp.first_stage.shapes import Shape
from jaxmp.problem import Problem, constraint_counts

_COUNTS, _SCALARS = 4, 8  # the first fields of a `Staged` are whole numbers, and then come other numbers


def record_of(staged: Staged) -> Array:
    return jnp.concatenate([jnp.atleast_1d(field).astype(float) for field in staged])


def from_records(records: Array, problem: Problem, shape: Shape) -> Staged:
    """Without what padding the problem to that shape has added. The records may have leading axes."""
    counts = constraint_counts(problem)
    places, lengths = _layout(shape, problem.bounds.shape[-2], *counts[:2], sum(counts[2:]))
    scalars, *vectors = in_groups(records.take(places, axis=-1), lengths)
    whole = scalars[..., :_COUNTS].astype(np.int32)
    staged = Staged(
        *[whole[..., i] for i in range(_COUNTS)],
        *[scalars[..., i] for i in range(_COUNTS, _SCALARS)],
        *vectors,
    )
    return in_the_formulas_terms(problem, staged)


@functools.lru_cache(maxsize=1024)
def _layout(
    shape: Shape, n: int, inequalities: int, equalities: int, curved: int
) -> tuple[np.ndarray, list[int]]:
    """The places in a record that are not padding, and how many the scalars and each vector have."""
    variables = np.arange(shape.n) < n
    rows = np.append(np.arange(shape.inequalities) < inequalities, np.arange(shape.equalities) < equalities)
    rows = np.append(rows, np.ones(curved, bool))
    limits = np.concatenate([variables, variables, rows])
    fields = np.ones(_SCALARS, bool), variables, variables, np.append(variables, rows), limits, limits
    return np.flatnonzero(np.concatenate(fields)), [int(field.sum()) for field in fields]
