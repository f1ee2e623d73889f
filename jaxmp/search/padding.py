"""Padding to a few sizes, so that problems of similar shapes share one compiled kernel."""

import numpy as np

from jaxmp.form.form import Form

_STEP = 4  # the least between two padded sizes
VARIABLE_STEP = 8  # the same for the variables, where a few more cost little
_SIZE_BITS = 4  # the leading bits that a padded size keeps, so that padding adds at most an eighth


def padded(size: int, least: int = _STEP) -> int:
    """The next multiple of `least`, or of a sixteenth of the next power of two if that is more."""
    step = max(least, 1 << max(0, (size - 1).bit_length() - _SIZE_BITS))
    return max(least, -(-size // step) * step)


def pad(array: np.ndarray, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    if array.shape == shape:
        return array
    result = np.full(shape, fill, dtype=array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def pad_rows(array: np.ndarray, p: int, size: int, m: int, fill: float = 0) -> np.ndarray:
    """Pad an array whose first axis holds p coordinates and then the rows, to `size` and m of them."""
    result = np.full((size + m, *array.shape[1:]), fill, dtype=array.dtype)
    result[:p], result[size : size + len(array) - p] = array[:p], array[p:]
    return result


def pad_form(form: Form, p: int, m: int, n: int) -> Form:
    """Added coordinates are the constant 1, added variables are 0, and added constraints always hold."""
    count = 1 if len(form.constants) == 1 else 1 + padded(len(form.constants) - 1)
    matrix = pad(form.matrix, (len(form.matrix), n))
    return Form(
        matrix=pad_rows(matrix, len(form.offset), p, m),
        offset=pad(form.offset, (p,), 1),
        row_lower=pad(form.row_lower, (m,), -np.inf),
        row_upper=pad(form.row_upper, (m,), np.inf),
        x_lower=pad(form.x_lower, (n,)),
        x_upper=pad(form.x_upper, (n,)),
        column_sums=pad(form.column_sums, (n,)),
        cost=pad(form.cost, (n,)),
        on_z=pad(form.on_z, (count, p)),
        constants=pad(form.constants, (count,), -1),
        atom=form.atom.padded(p),
        on_t=None if form.on_t is None else pad(form.on_t, (count, p)),
    )


def pad_terms(form: Form) -> Form:
    """The padded image without its matrix, which the closed-form bound does not use."""
    p, n, nothing = len(form.offset), len(form.cost), np.zeros(0)
    bare = form._replace(matrix=np.zeros((p, n)), row_lower=nothing, row_upper=nothing)
    return pad_form(bare, padded(p), 0, padded(n, VARIABLE_STEP))
