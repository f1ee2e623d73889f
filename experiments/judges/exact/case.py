"""A problem together with its truth."""

import math
from typing import Any, NamedTuple

import numpy as np

from experiments.judges.exact.arithmetic import Number
from experiments.judges.exact.evaluation import objective_value, sense
from jaxmp import Problem, Status


class Case(NamedTuple):
    """A problem, with the witnesses of its true status as arrays of fractions.

    Attributes:
        problem: What the solver is given.
        point: An optimal point; with `ray`, a feasible one. None if the problem is infeasible, which
            it then is by far more than the feasibility tolerance.
        ray: A direction along which the objective improves without end. None unless there is one.
        variant: Which construction of its family made the case.
        marginals: If they are known and unique, those of A_ub, then of the product constraints and of the
            quadratic ones. For a `Product` they are of its logarithm.
        may_lack_marginals: Whether NaN is as good an answer for them.
        x0: A start for the solver.
    """

    problem: Problem
    point: np.ndarray | None
    ray: np.ndarray | None = None
    variant: str = ""
    marginals: Any = None
    may_lack_marginals: bool = False
    x0: np.ndarray | None = None

    @property
    def status(self) -> Status:
        if self.point is None:
            return Status.INFEASIBLE
        return Status.OPTIMAL if self.ray is None else Status.UNBOUNDED

    @property
    def optimum(self) -> Number:
        """The true `fun`, or `log_fun` for a `Product`. It is infinite if there is no optimal point."""
        if self.point is None:
            return sense(self.problem) * math.inf
        if self.ray is not None:
            return -sense(self.problem) * math.inf
        return objective_value(self.problem, self.point)
