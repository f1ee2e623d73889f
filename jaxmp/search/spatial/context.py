"""What the bounders and heuristics of one factorable search share."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmp.base.budget import Budget
from jaxmp.base.lazy import cached_property
from jaxmp.base.polyhedron import Polyhedron
from jaxmp.base.tolerances import EPS, ROUNDING
from jaxmp.form.bound import far_beyond, with_cleaned
from jaxmp.form.factorable.form import Factorable, Role
from jaxmp.form.factorable.propagation import narrowed, propagator_of
from jaxmp.form.factorable.relaxation import Proof, Relaxation
from jaxmp.form.form import Box, Ends
from jaxmp.lp.highs import ATTEMPTS, State
from jaxmp.lp.node_program import NodeProgram
from jaxmp.search.incumbent import Incumbent
from jaxmp.search.kernel_calls import Kernels
from jaxmp.search.node import Node, Report
from jaxmp.search.spatial.tangents import Tangents

_NO_RECTANGLE = Ends(np.zeros(0), np.zeros(0))
_RETRY_UNIT = 1e-3  # of the largest cost, so that HiGHS's absolute tolerance lets small costs count
_SHORTFALL = 0.05  # of the slack: duals that prove this much less than the LP's value are looked into


class Solved(NamedTuple):
    """An LP's answer. `proof.value` is +∞ if its rows are proven to have no point."""

    proof: Proof
    v: np.ndarray | None = None
    duals: np.ndarray = np.zeros(0)
    value: float = -np.inf  # as HiGHS has it: for choices, and never for pruning
    is_unbounded: bool = False


class Context:
    """The form, its incumbent, and its LP. A *cost* is the objective less the form's constant."""

    seeks_points = True
    scribe: Any = None  # as in `Search`

    def __init__(self, form: Factorable, incumbent: Incumbent, kernels: Kernels) -> None:
        self.form, self.incumbent, self.kernels = form, incumbent, kernels
        self.cost = form.cost
        self.nonconvex = form.nonconvex()
        self.integers = np.flatnonzero(form.steps[: form.n])
        self.unit = float(np.abs(self.cost).max()) or 1.0  # of the LP's costs
        self.is_stated, self.magnitudes = form.roles == Role.STATED, abs(form.matrix)
        self.propagator, self.tangents = propagator_of(form), Tangents(form)
        self._program: NodeProgram | None = None

    @property
    def budget(self) -> Budget:
        return self.kernels.budget

    @property
    def cutoff(self) -> float:
        return self.incumbent.cutoff

    @property
    def ceiling(self) -> float:
        """No point under the cut-off has a higher cost."""
        form, room = self.form, self.cutoff - self.form.constant
        room += 2 * EPS * (abs(room) + abs(form.constant))
        if form.stride and room < np.inf:
            room = math.floor((room + form.margin) / form.stride) * form.stride
        return room + form.margin

    def bound_for(self, cost: float) -> float:
        """The bound on the objective that follows from one on the cost."""
        form, least = self.form, cost - self.form.margin
        if form.stride and abs(least) < np.inf:
            least = max(least, math.ceil(least / form.stride) * form.stride - form.margin)
        bound = math.nextafter(least + form.constant, -np.inf)
        return max(bound, self.cutoff) if cost > self.ceiling or cost == np.inf else bound

    def fractions(self, v: np.ndarray) -> np.ndarray:
        """How far each of the `integers` is from a multiple of its step, in steps."""
        units = v[self.integers] / self.form.steps[self.integers]
        return np.abs(units - np.rint(units))

    def closed(self) -> Report:
        return Report(self.cutoff)

    def narrowed(self, box: np.ndarray, passes: int, ceiling: float | None = None) -> np.ndarray | None:
        return narrowed(self.propagator, box, self.ceiling if ceiling is None else ceiling, passes)

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self.form)

    @property
    def program(self) -> NodeProgram:
        assert self._program is not None
        return self._program

    def solve(
        self, rows: Polyhedron, basis: Any = None, cost: np.ndarray | None = None, slack: float | None = None
    ) -> Solved:
        """Minimise the cost, or another. It is tried again while the duals fall well short of `slack`."""
        self._program = self._program or NodeProgram(rows, self.budget)
        unit, cost = (self.unit, self.cost) if cost is None else (1.0, cost)
        best = Solved(Proof(-np.inf, 0 * cost))
        for attempt in range(ATTEMPTS):
            state, v, duals = self._program.solve_rows(
                rows, cost, unit * _RETRY_UNIT ** (attempt == 1), basis, attempt
            )
            if state is State.INFEASIBLE and self._is_refuted(rows, duals):
                return Solved(Proof(np.inf, 0 * cost))
            if state is State.UNBOUNDED and best.v is None and not np.isfinite(rows[3:]).all():
                return best._replace(is_unbounded=True)
            if state is State.SOLVED:
                value = float(cost @ v)
                gap = (
                    max(self.incumbent.allowance, min(self.ceiling - value, abs(value)))
                    if slack is None
                    else slack
                )
                enough = value - _SHORTFALL * gap - ROUNDING * abs(value)
                proof = self._proof(rows, cost, duals, far_beyond(v), enough)
                if best.v is None or proof.value > best.proof.value:
                    best = Solved(proof, v, duals, value)
                if proof.value >= enough:
                    break
        return best

    def _proof(
        self, rows: Polyhedron, cost: np.ndarray, duals: np.ndarray, far: float, enough: float
    ) -> Proof:
        proof = self.relaxation.proof(rows, cost, duals, far)
        if proof.value >= enough:
            return proof
        return max(
            proof, self.relaxation.proof(rows, cost, with_cleaned(duals)[1], far), key=lambda each: each.value
        )

    def _is_refuted(self, rows: Polyhedron, ray: np.ndarray) -> bool:
        return self._proof(rows, 0 * self.cost, ray, far_beyond(np.clip(0, *rows[3:])), math.ulp(0)).value > 0


def ends_of(node: Node) -> np.ndarray:
    return np.array(node.box.x)


def as_box(ends: np.ndarray) -> Box:
    """All the columns count as x."""
    return Box(Ends(ends[0], ends[1]), _NO_RECTANGLE)
