"""Rows that become coordinates without a term, so that the lifted bound limits their variance too.

Otherwise a row only has to hold in the mean. Near an optimum that is most of what the bound loses: a row
with a large multiplier has next to no slack under the cut-off, and yet x may spread freely across it.
"""

import numpy as np

from jaxmp.base.polyhedron import affine_range
from jaxmp.form.form import Ends, Form


def dearest_rows(form: Form, multipliers: np.ndarray | None, count: int) -> np.ndarray:
    """The rows whose slack costs most at these multipliers (w, y). Equalities, which have none, are first."""
    rows = form.matrix[len(form.offset) :]
    y = np.zeros(len(rows)) if multipliers is None else multipliers[len(form.offset) :]
    prices = np.abs(y) * np.linalg.norm(rows * (form.x_upper - form.x_lower), axis=1)
    return np.argsort(-np.where(form.row_lower == form.row_upper, np.inf, prices), kind="stable")[:count]


def with_rows_as_coordinates(form: Form, chosen: np.ndarray) -> tuple[Form, Ends]:
    """The form with these rows after its coordinates, and their ends. x must have a finite box.

    Each is shifted to be positive, and so within the domain of any atom, by far more than the shift rounds.
    """
    p, count = len(form.offset), len(chosen)
    others = np.setdiff1d(np.arange(len(form.row_lower)), chosen)
    least, most = affine_range(form.matrix[p + chosen], np.zeros(count), form.x_lower, form.x_upper)
    lower = np.clip(form.row_lower[chosen], least, most)
    upper = np.clip(form.row_upper[chosen], lower, most)
    sizes = most - least + np.abs(lower)
    shifts = np.where(sizes > 0, sizes, 1.0) - lower
    moved = form._replace(
        matrix=form.matrix[np.concatenate([np.arange(p), p + chosen, p + others])],
        offset=np.concatenate([form.offset, shifts]),
        row_lower=form.row_lower[others],
        row_upper=form.row_upper[others],
        on_z=np.pad(form.on_z, ((0, 0), (0, count))),
        on_t=None if form.on_t is None else np.pad(form.on_t, ((0, 0), (0, count))),
        magnitudes=None,
        atom=form.atom.padded(p + count),
    )
    return moved, Ends(np.nextafter(lower + shifts, -np.inf), np.nextafter(upper + shifts, np.inf))
