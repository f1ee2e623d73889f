"""Variables that a binary switches off, as in x ≤ u·y. Their own squares get much stronger tangents."""

import numpy as np

from jaxmp.base.entries import Entries

_LARGEST = 300  # variables in a block whose diagonal is worth a few inverses
_LEAST_CURVATURE = 1e-6  # of the diagonal: a flatter block has no share worth taking
_BARRIERS, _NEWTON_STEPS = (1.0, 0.2, 0.04, 0.01), 4  # times the least eigenvalue; steps for each


def switches_of(A: Entries, row_upper: np.ndarray, lower: np.ndarray, is_binary: np.ndarray) -> np.ndarray:
    """For each variable, a binary whose 0 makes it 0; else −1.

    It takes a row ≤ 0 over variables that are at least 0, in which that binary has the only negative entry.
    """
    is_switch, is_held = is_binary[A.columns] & (A.values < 0), (A.values > 0) & (lower[A.columns] == 0)
    fits = ((row_upper <= 0) & (A.by_row(is_switch) == 1) & (A.by_row(~is_switch & ~is_held) == 0))[A.rows]
    of_row, switches = np.zeros(A.shape[0], int), np.full(A.shape[1], -1)
    of_row[A.rows[fits & is_switch]] = A.columns[fits & is_switch]
    switches[A.columns[fits & is_held]] = of_row[A.rows[fits & is_held]]
    return np.where(is_binary, -1, switches)


def separable_share(Q: np.ndarray, is_switched: np.ndarray) -> np.ndarray:
    """A large diagonal D ≥ 0 on the switched variables that leaves Q − D positive definite, or else zeros.

    Newton's method follows the barrier ln det(Q − D) + Σ ln D toward the greatest trace.
    """
    share, diagonal, places = np.zeros(len(Q)), np.diag(Q), np.flatnonzero(is_switched)
    if len(Q) > _LARGEST or (diagonal <= 0).any():
        return share
    Q = Q / np.sqrt(np.outer(diagonal, diagonal))
    if (least := np.linalg.eigvalsh(Q)[0]) < _LEAST_CURVATURE:
        return share
    share[places] = least / 2
    for barrier in np.repeat(_BARRIERS, _NEWTON_STEPS) * least:
        inverse, d = np.linalg.inv(Q - np.diag(share))[np.ix_(places, places)], share[places]
        gradient = 1 / barrier - np.diag(inverse) + 1 / d
        step = np.linalg.solve(inverse * inverse + np.diag(1 / (d * d)), gradient)
        share[places] += step / (1 + np.sqrt(abs(step @ gradient)))  # so damped, it stays inside
    return share * diagonal
