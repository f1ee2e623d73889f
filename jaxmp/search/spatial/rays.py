"""A guess at a ray from a feasible point along which the cost falls without end. The gate decides."""

import numpy as np

from jaxmp.base.arrays import without_noise
from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import FAR
from jaxmp.form.factorable.form import Factorable
from jaxmp.lp.highs import LinearProgram, State
from jaxmp.search.spatial.derivatives import Smooth


def descent_ray(form: Factorable, x: np.ndarray, budget: Budget) -> np.ndarray | None:
    """The steepest descent that no row resists at x.

    An argument stays where it is, unless the search has taken it far out. With one factor of each product
    held, the rows are linear along the ray.
    """
    v = form.lifted(x)
    is_held = np.isfinite(form.box).all(axis=0) & (np.arange(len(v)) < form.n)
    for operation in form.operations:
        is_held[operation.arguments] |= np.abs(v[operation.arguments]) <= FAR
    smooth = Smooth(form, np.where(is_held, v, form.box), v)
    here = smooth.at(v[smooth.free])
    if not here.gradient.any() or not np.isfinite(here.jacobian.values).all():
        return None
    rates = np.where(np.isfinite(smooth.limits), 0.0, smooth.limits)
    moves = np.where(np.isfinite(smooth.box), 0.0, np.sign(smooth.box))
    program = LinearProgram(here.jacobian.merged(), rates[0], rates[1], moves[0], moves[1], budget)
    state, direction, _ = program.solve(here.gradient)
    if state is not State.SOLVED or not here.gradient @ direction < 0:
        return None
    ray = np.zeros(len(v))
    ray[smooth.free] = without_noise(direction)
    return ray[: form.n]
