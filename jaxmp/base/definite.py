"""Cholesky factors. A matrix that is not positive definite gives NaN, and never raises."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.linalg import lapack

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import iterate, stored

SQUARINGS = 10  # at least. With k equal eigenvalues on top, the estimate is high by the 1,024th root of k
_SQUARINGS_IN_A_ROW = 3  # between two scalings. Float32 then holds the power, up to the order 1,000
_LARGEST_SHIFT = 1e3  # each doubling of a shift takes one more. Beyond this, float32 would show too little
_TINY = np.float32(1e-30)


def inverse(matrix: Array) -> Array:
    """In float32. NumPy also takes a stack."""
    if isinstance(matrix, np.ndarray) and matrix.ndim > 2:
        return np.array(list(map(inverse, matrix)))
    if isinstance(matrix, np.ndarray):
        factor, failure = lapack.spotrf(matrix, lower=True)
        root = lapack.strtri(factor, lower=True)[0] * (np.nan if failure else 1)
    else:
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        root = jax.scipy.linalg.solve_triangular(factor, np.eye(len(matrix), dtype=matrix.dtype), lower=True)
    return stored(root.T) @ stored(root)


def cholesky(matrices: Array) -> Array:
    """The lower factors of a stack (…, p, p), in float64. Only the lower triangles are read."""
    return _each(_cholesky, matrices)


def solve_definite(matrices: Array, vectors: Array) -> Array:
    """M⁻¹v for each matrix and its v, in float64. It is finite only if M has a Cholesky factor."""
    return _each(_solve, matrices, vectors)


def largest_eigenvalue(matrices: Array, shifts: Array) -> Array:
    """Of each symmetric matrix, whose least one is over −shift. It is an estimate, a little too high.

    The trace of a high power of the shifted matrix shows it, and squaring soon gets there.
    """
    xp = namespace(matrices)
    start = (matrices + shifts[:, None, None] * xp.eye(matrices.shape[-1])).astype(np.float32)
    count = SQUARINGS + xp.log2(1 + xp.max(xp.where(shifts < _LARGEST_SHIFT, shifts, 0)))

    def traces_of(powers: Array) -> Array:
        return xp.abs(xp.sum(powers.diagonal(0, 1, 2), axis=-1)) + _TINY

    def raised(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        powers, traces, logs = state
        powers = powers * (1 / traces)[:, None, None]
        for _ in range(_SQUARINGS_IN_A_ROW):
            powers = powers @ powers
        traces = traces_of(powers)
        return powers, traces, logs + xp.log(traces) / 2.0 ** (_SQUARINGS_IN_A_ROW * (index + 1))

    traces, turns = traces_of(start), xp.ceil(count / _SQUARINGS_IN_A_ROW).astype(int)
    return xp.exp(iterate(xp, turns, raised, (start, traces, xp.log(traces.astype(float))))[2]) - shifts


def _cholesky(matrix: Array) -> Array:
    if not isinstance(matrix, np.ndarray):
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    factor, failure = lapack.dpotrf(matrix, lower=True)
    return factor * np.nan if failure else factor


def _solve(matrix: Array, vector: Array) -> Array:
    factor = _cholesky(matrix)
    if isinstance(matrix, np.ndarray):
        solution = lapack.dpotrs(factor, vector, lower=True)[0]
    else:
        solution = jax.scipy.linalg.cho_solve((factor, True), vector)
    return solution + 0 * factor.trace()  # BLAS may skip the factor where the vector is 0


def _each(function: Callable[..., Array], matrices: Array, *others: Array) -> Array:
    """The function of each matrix in a stack. A CPU takes them in turn.

    JAX would spread them over XLA's threads and block one of those meanwhile, so that as many calls at once
    as there are cores would wait for one another for ever.
    """
    leading = matrices.shape[:-2]
    flat = tuple(array.reshape(-1, *array.shape[len(leading) :]) for array in (matrices, *others))
    if isinstance(matrices, np.ndarray):
        results = np.array(list(map(function, *flat)))
    else:
        results = jax.lax.platform_dependent(
            *flat,
            cpu=lambda *flat: jax.lax.map(lambda each: function(*each), flat),
            default=jax.vmap(function),
        )
    return results.reshape(leading + results.shape[1:])
