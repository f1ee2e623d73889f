"""Turning what users pass into arrays. Types and shapes are checked here, values when solving."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxmp.base.tolerances import NOISE

Array = Any  # a NumPy array, a JAX array or tracer, or a SciPy sparse matrix
Index = int | np.integer
_DENSE = np.ndarray, jax.Array


def is_traced(value: Any) -> bool:
    """Whether any leaf of `value` belongs to a JAX transform."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(array: Array) -> Any:
    """`numpy` or `jax.numpy`, whichever the array belongs to."""
    return np if type(array) is np.ndarray else array.__array_namespace__()


def dense(matrix: Array) -> Array:
    """Anything but a sparse matrix stays as it is. The first test is only the quicker one."""
    return matrix if isinstance(matrix, _DENSE) or not sp.issparse(matrix) else matrix.toarray()


def without_noise(z: np.ndarray) -> np.ndarray:
    """An LP's point or ray, with 0 for the entries that are rounding beside the largest."""
    return np.where(np.abs(z) <= NOISE * np.abs(z).max(), 0.0, z)


def real_array(name: str, value: Any) -> Array:
    """A private, read-only float64 copy of `value`. Tracers stay tracers and sparse stays sparse."""
    if sp.issparse(value):
        return _real_sparse(name, value)
    traced = not isinstance(value, np.ndarray | float | int) and is_traced(value)
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers, with rows of one length") from error
    if traced:
        if jnp.iscomplexobj(array):
            raise ValueError(f"{name} must be real, but its type is {array.dtype}")
        return array.astype(jnp.result_type(float, array.dtype))
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        _require_real_entries(name, np.asarray(value, dtype=object))
    try:
        copy = np.array(array.real, dtype=np.float64, order="C")
    except OverflowError as error:
        raise ValueError(f"{name} has an entry too large for float64") from error
    copy.flags.writeable = False
    return copy


def matrix(name: str, value: Any, columns: int | None = None) -> Array:
    """A matrix, or a stack of them. A vector counts as one row."""
    array = real_array(name, value)
    if array.ndim == 1:
        array = array.reshape((0, columns) if array.shape[0] == 0 and columns else (1, -1))
    if array.ndim not in (2, 3):
        raise ValueError(f"{name} must be a matrix (or a stack of them), but its shape is {array.shape}")
    if columns is not None and array.shape[-1] != columns:
        raise ValueError(
            f"{name} must have {columns} columns, one per variable, but its shape is {array.shape}"
        )
    if array.shape[-1] == 0:
        raise ValueError(f"{name} must have at least one column, but its shape is {array.shape}")
    return array


def vector(name: str, value: Any, length: int, per: str) -> Array:
    """A vector of `length` entries, or a stack of them. A scalar fills the vector."""
    array = real_array(name, value.toarray().ravel() if sp.issparse(value) else value)
    if array.ndim == 0:
        return (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, (length,))
    if array.ndim > 2 or array.shape[-1] != length:
        raise ValueError(
            f"{name} must have {length} entries, one per {per}, but its shape is {array.shape}"
            + _stacking_hint(array.shape, length)
        )
    return array


def _stacking_hint(shape: tuple[int, ...], length: int) -> str:
    if length == 1 and len(shape) == 1 and shape[0] > 1:
        return f"; to stack {shape[0]} instances for solve_batch, give it the shape {(shape[0], 1)}"
    if len(shape) == 2 and shape[0] == length and shape[1] > 1:
        return f"; to stack {shape[1]} instances for solve_batch, transpose it to {shape[::-1]}"
    return f"; to stack k instances for solve_batch, give it the shape (k, {length})" if length else ""


def coefficients(name: str, value: Any) -> Array:
    """A vector that sets the number of variables, or a stack of them."""
    array = real_array(name, value.toarray().ravel() if sp.issparse(value) else value)
    if array.ndim not in (1, 2) or not array.shape[-1]:
        raise ValueError(f"{name} must have one entry per variable, but its shape is {array.shape}")
    return array


def integrality(value: Any, n: int) -> tuple[int, ...] | None:
    """A 0 or 1 for each variable, or None if all are 0."""
    if value is None:
        return None
    if is_traced(value):
        raise ValueError("integrality cannot be traced; give it as a list or a NumPy array")
    array = real_array("integrality", value)
    if array.shape not in ((), (1,), (n,)):
        raise ValueError(
            f"integrality must be one number or {n}, one per variable and shared by all the instances of a "
            f"stack, but its shape is {array.shape}"
        )
    for index in np.argwhere((array != 0) & (array != 1)).tolist():
        raise ValueError(
            f"integrality{index or ''} must be 0 (continuous) or 1 (integer), but it is {array[*index]:g}"
        )
    return tuple(np.broadcast_to(array, n).astype(int).tolist()) if array.any() else None


def scalar(name: str, value: Any) -> Array:
    """A number, or a stack of them."""
    array = real_array(name, value)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number (or one per instance), but its shape is {array.shape}")
    return array


def bounds_array(bounds: Any, n: int) -> Array:
    """The (n, 2) array, or a stack of them, for any form of bounds that `linprog` takes."""
    if bounds is None:
        bounds = (0, None)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        ends = np.broadcast_arrays(real_array("bounds.lb", bounds.lb), real_array("bounds.ub", bounds.ub))
        bounds = np.stack(ends, axis=-1)
    array = real_array("bounds", _fill_open_ends(bounds))
    if array.shape in ((2,), (1, 2)):
        return (np if isinstance(array, np.ndarray) else jnp).broadcast_to(array, (n, 2))
    if array.ndim > 3 or array.shape[-2:] != (n, 2):
        raise ValueError(
            f"bounds must be one (lower, upper) pair or {n} pairs, one per variable, "
            f"but its shape is {array.shape}"
        )
    return array


def _fill_open_ends(bounds: Any) -> Any:
    if isinstance(bounds, np.ndarray) and bounds.dtype == object:
        bounds = bounds.tolist()
    if not isinstance(bounds, list | tuple):
        return bounds
    if len(bounds) == 2 and not any(isinstance(end, list | tuple) or np.ndim(end) for end in bounds):
        return [-np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]]
    return [_fill_open_ends(pair) for pair in bounds]


def _real_sparse(name: str, value: Any) -> Array:
    if value.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real, but its type is {value.dtype}")
    copy = sp.csr_array(value.reshape((1, -1)) if value.ndim == 1 else value, dtype=np.float64, copy=True)
    copy.sum_duplicates()
    return copy


def _require_real_entries(name: str, entries: np.ndarray) -> None:
    wrong = [
        (index, entry)
        for index, entry in np.ndenumerate(entries)
        if not isinstance(entry, numbers.Number) or isinstance(entry, complex | np.complexfloating)
    ]
    if wrong:
        # In a complex array every entry is complex: point at one that has an imaginary part.
        index, entry = next((item for item in wrong if getattr(item[1], "imag", 1) != 0), wrong[0])
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{name}{place} must be a real number, but it is {entry!r:.60}")
