"""The LP of one node, for which an empty region or a failure of HiGHS is an ordinary outcome."""

import numpy as np

from jaxmp.causes import Cause
from jaxmp.effort import Stop
from jaxmp.lp.region import Empty, Region


def solve_node(region: Region, cost: np.ndarray) -> tuple[np.ndarray | None, float]:
    """The least point, if any, and a proven bound: +∞ for an empty region, and −∞ if nothing verifies."""
    try:
        found = region.minimize(cost)
    except Empty:
        return None, np.inf
    except Stop as stop:
        if stop.cause is not Cause.LP_FAILURE:
            raise
        return None, -np.inf
    return found.x, found.bound
