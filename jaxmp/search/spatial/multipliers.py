"""A convex form without an LP: the local solver's multipliers price one tangent for each output."""

import dataclasses

import numpy as np

from jaxmp.form.bound import far_beyond
from jaxmp.form.factorable.unary import SLOTS
from jaxmp.search.bounder import Bounder
from jaxmp.search.node import Node, Report
from jaxmp.search.spatial.context import Context, ends_of
from jaxmp.search.spatial.heuristics import Heuristics


@dataclasses.dataclass(frozen=True)
class Multipliers(Bounder[None]):
    """For the root alone. Its time grows with the nonzeros, and an LP's with their square."""

    name = "multipliers"

    def suits(self, subproblem: Context) -> bool:
        form = subproblem.form
        is_open = form.box[0] < form.box[1]
        return (
            bool(subproblem.tangents.operations)
            and not (is_open & (subproblem.nonconvex | (form.steps > 0))).any()
        )

    def bound_one(self, search: Context, state: None, node: Node) -> Report | None:
        """An output's first plane takes up all that the rows would pay for it."""
        if node.depth or self.name in node.memory:
            return None
        box, heuristics, relaxation = ends_of(node), Heuristics(search), search.relaxation
        v = heuristics.optimum_from(np.clip(0.0, *box))
        if v is None or heuristics.multipliers is None or not np.isfinite(v).all():
            return Report()
        table = np.zeros((SLOTS, len(v)))
        for operation in search.tangents.operations:
            table[:, operation.outputs] = operation.points(v, box)
        rows, y = relaxation.rows(box, table), heuristics.multipliers
        prices = search.cost + y @ search.form.matrix
        outputs, first = np.unique(relaxation.plane_columns[:, 0], return_index=True)
        duals = np.pad(y, (0, len(rows.row_lower) - len(y)))
        duals[len(y) + first] = -prices[outputs] * rows.A.values[rows.A.starts()[len(y) + first]]
        proof = relaxation.proof(rows, search.cost, duals, far_beyond(v))
        return Report(search.bound_for(proof.value), evidence=duals)
