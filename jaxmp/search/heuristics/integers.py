"""Points whose integers are whole."""

import numpy as np

from jaxmp.search.bounders.milp.relaxation import IntegerRelaxation
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.subproblem import Subproblem


def offer_integer_point(
    subproblem: Subproblem, incumbent: Incumbent, cost: np.ndarray, gap: float = 1.0
) -> None:
    """One of the polyhedron at which cost·x is least, to within a share of the gap."""
    form = subproblem.form
    bare = form._replace(on_z=0 * form.on_z[:1], constants=np.zeros(1), on_t=None, cost=cost)
    relaxation = IntegerRelaxation(bare, subproblem.steps, subproblem.lower, subproblem.upper, [])
    if (x := relaxation.minimize(np.inf, gap, subproblem.region.budget).x) is not None:
        incumbent.offer(x)
