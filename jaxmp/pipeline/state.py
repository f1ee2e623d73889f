"""Everything that is known about one problem at a moment of its solve."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.budget import Budget
from jaxmp.base.statuses import Reason, Status
from jaxmp.lowering.scaling import Hints, Scaling
from jaxmp.lp.region import Region
from jaxmp.pipeline.gate.verdict import Claim, Verdict
from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem
from jaxmp.search.incumbent import Trail
from jaxmp.search.subproblem import Subproblem
from jaxmp.search.tree import Round


class Outcome(NamedTuple):
    """What a search or a case has found, in scaled variables and for minimising. It is not yet verified."""

    reason: Reason
    x: Array = None
    value: float = np.inf
    bound: float = -np.inf
    ray: np.ndarray | None = None
    limit: np.ndarray | None = None  # with `speed`, what bends the ray into a `Curve`
    speed: float = 1.0


INFEASIBLE = Outcome(Reason.EMPTY, bound=np.inf)


@dataclasses.dataclass
class Findings:
    """What an attempt has found so far. It is updated in place, so a limit or Ctrl-C loses nothing."""

    start: np.ndarray | None = None  # a point to offer to each search
    trail: Trail = dataclasses.field(default_factory=Trail)  # also of auxiliary searches for a feasible point
    best: Outcome = Outcome(Reason.RUNNING)  # noqa: RUF009 - a named tuple; valid for the whole problem
    duals: np.ndarray | None = None  # of the rows, near the best point
    floor: float = 1.0  # the s of a quadratic objective's gap
    resolution: float = 0.0  # the rounding of a huge quadratic's bounds, where that has kept its gap open


class Attempt(NamedTuple):
    """One try at the problem, in one choice of units."""

    choice: int  # its place in the order in which `attempts` tries units
    hints: Hints | None
    scaling: Scaling
    region: Region  # the polyhedron in those units
    accepted: float  # by how much a point may miss a constraint
    findings: Findings


class HeadStart(NamedTuple):
    """What the first stage has found and spent on an instance that it left open."""

    claim: Claim | None
    nodes: int
    splits: int
    seconds: float
    compile_seconds: float


class SolveState(NamedTuple):
    """Each step of a solve takes this and returns it. Nearly always there is a single attempt."""

    problem: Problem
    options: Options
    budget: Budget
    x0: np.ndarray | None = None
    attempts: tuple[Attempt, ...] = ()  # the last is the current one
    claim: Claim | None = None  # the best point and the best bound of the attempts that have ended
    verdict: Verdict | None = None  # the gate's word on that claim
    leans_on_tolerance: bool = False  # the last attempt ended unproven, at a point outside some constraint

    @property
    def is_decided(self) -> bool:
        """Whether the answer is definite or a limit was reached, so that no further attempt is made."""
        return self.verdict is not None and self.verdict.reason.status is not Status.NUMERICAL


# It is told of each round. The subproblem is None in an auxiliary search, which has another objective.
Observer = Callable[[SolveState, Subproblem | None, Round], None]
