"""From a point near a face of the feasible set to one right on it, by Newton's method."""

import numpy as np

from jaxmp.base.entries import Entries
from jaxmp.base.tolerances import EPS
from jaxmp.search.spatial.derivatives import Smooth
from jaxmp.search.spatial.interior import EQUAL, Local
from jaxmp.search.spatial.newton_system import System

_RIGID = 1e30  # the stiffness of a variable on its bound, and the compliance of a row that does not bind
_COMPLIANCE = 1e-9  # of a row that binds
_DAMPING = 1e-6  # of a step along a face on which the cost is level
_STEPS_TO_THE_OPTIMUM, _STEPS_TO_THE_FACE = 3, 6
_ON_THE_FACE = 4 * EPS
_NEAR = 1e-9  # to a bound, from which a variable is put on it


def on_its_face(smooth: Smooth, local: Local) -> Local:
    """The stationary point at which the ends that bind are met exactly, if there is one nearby."""
    n, y = len(local.u), local.y
    is_held, is_active = np.split(local.binds.any(axis=0), [n])
    u = np.select(local.binds[:, :n], smooth.box, local.u)
    targets = np.where(local.binds[0, n:], *smooth.limits)
    stiffness = np.where(is_held, _RIGID, _DAMPING)
    compliance = np.where(is_active, _COMPLIANCE, _RIGID)
    y = y * is_active
    for _ in range(_STEPS_TO_THE_OPTIMUM):
        here = smooth.at(u)
        system = System(smooth.hessian(here.v, local.weight, y), here.jacobian, stiffness, compliance)
        force = -local.weight * here.gradient - y @ here.jacobian
        if (solution := system.solve(force, np.where(is_active, targets - here.values, 0.0))) is None:
            break
        u, y = np.clip(u + solution[0] * ~is_held, *smooth.box), y + solution[1] * is_active
    return local._replace(u=u, y=y)


def projected(smooth: Smooth, u: np.ndarray) -> np.ndarray:
    """All the columns at about the nearest point that meets the rows. Bounds that u is on stay met."""
    nothing, (lower, upper) = Entries.joined([], (len(u), len(u))), smooth.limits
    is_active = upper - lower <= EQUAL
    for _ in range(_STEPS_TO_THE_FACE):
        u = np.select([u <= smooth.box[0] + _NEAR, u >= smooth.box[1] - _NEAR], smooth.box, u)
        here = smooth.at(u)
        shortfall = np.clip(here.values, lower, upper) - here.values
        if not (np.abs(shortfall) > _ON_THE_FACE * (abs(here.jacobian) @ np.abs(u))).any():
            return here.v
        is_active, is_held = is_active | (shortfall != 0), (u == smooth.box).any(axis=0)
        system = System(
            nothing,
            here.jacobian,
            np.where(is_held, _RIGID, 1.0),
            np.where(is_active, _COMPLIANCE / 1e3, _RIGID),
        )
        if (solution := system.solve(np.zeros(len(u)), shortfall)) is None:
            break
        u = np.clip(u + solution[0] * ~is_held, *smooth.box)
    return smooth.at(u).v
