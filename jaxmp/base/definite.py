"""Cholesky factors. A matrix that is not positive definite gives NaN, and never raises."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.linalg import lapack

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.flow import stored, total

# Of Chebyshev's degree, and then of the power. Float32 has room for no more of either, up to the order 1,000.
_DOUBLINGS, _SQUARINGS = 5, 3
EIGENVALUE_PRODUCTS = _DOUBLINGS + _SQUARINGS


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


def largest_eigenvalue(matrices: Array, least: float) -> Array:
    """Of each symmetric matrix, or else `least` > 0. It is an estimate: a little high, and best near `least`.

    A Chebyshev polynomial keeps all eigenvalues under `least` within ±2, and grows steeply beyond. The trace
    of a power of it then shows the largest.
    """
    xp, order = namespace(matrices), matrices.shape[-1]
    identity = xp.eye(order, dtype=np.float32)
    radius = (least + xp.sqrt(total((matrices * matrices).reshape(len(matrices), -1)))) / 2
    values = (2 * ((matrices - least * xp.eye(order)) / radius[:, None, None] + identity)).astype(np.float32)
    for _ in range(_DOUBLINGS):
        values = values @ values - 2 * identity
    scale = xp.sum(values.diagonal(0, 1, 2), axis=-1) + 2 * order + 2  # over each eigenvalue's size
    powers = values * (1 / scale)[:, None, None]
    for _ in range(_SQUARINGS):
        powers = powers @ powers
    top = scale * total(powers.astype(float).reshape(len(powers), -1) ** 2) ** (1 / 2 ** (_SQUARINGS + 1))
    return least + radius * (xp.cosh(xp.arccosh(xp.maximum(top / 2, 1)) / 2**_DOUBLINGS) - 1)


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
