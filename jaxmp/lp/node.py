"""The LP of one node, for which an empty region or a failure of HiGHS is an ordinary outcome."""

import numpy as np

from jaxmp.base.budget import Stop
from jaxmp.base.statuses import Reason
from jaxmp.lp.region import Empty, Region


def solve_node(region: Region, cost: np.ndarray) -> tuple[np.ndarray | None, float]:
    """The least point, if any, and a proven bound: +∞ for an empty region, and −∞ if nothing verifies."""
    try:
        found = region.minimize(cost)
    except Empty:
        return None, np.inf
    except Stop as stop:
        if stop.reason is not Reason.LP_FAILURE:
            raise
        return None, -np.inf
    return found.x, found.bound
