"""Why no attempt has given a proof. It goes by what is known in the end, not by how the last one failed."""

import contextlib

import numpy as np

from jaxmp.base.budget import Stop
from jaxmp.base.statuses import Reason, details_of
from jaxmp.lowering.logarithms import logarithms
from jaxmp.lp.extent import finite_box
from jaxmp.lp.region import Empty
from jaxmp.pipeline.cases.constraints import refuse_zero_over_zero
from jaxmp.pipeline.gate.verdict import Verdict
from jaxmp.pipeline.state import SolveState

_NEARLY_CLOSED = 1e-3  # a gap that rounding can explain, and that a larger tol is a fair remedy for


def diagnosed(state: SolveState, verdict: Verdict) -> Verdict:
    """A `NUMERICAL` verdict with the reason whose advice fits. Raises `InvalidProblem` if that is a 0/0."""
    first, is_open, can_vanish = state.attempts[0], not state.attempts[0].region.is_boxed(), False
    if not verdict.gap <= _NEARLY_CLOSED:
        with contextlib.suppress(Empty, Stop):
            logs = logarithms(state.problem, first.scaling, first.region)
            if not verdict.gap < np.inf:
                refuse_zero_over_zero(first.region, logs)
            can_vanish = bool((logs.vanishes & logs.weights.any(axis=0)).any())
            is_open = not np.isfinite(finite_box(first.region)).all()
    reason = _reason(verdict, first.findings.best.reason, is_open, can_vanish)
    return verdict._replace(reason=reason, details=details_of(value=verdict.gap))


def _reason(verdict: Verdict, first: Reason, is_open: bool, can_vanish: bool) -> Reason:
    """`first` is how the first attempt ended. The region `is_open` if it may be unbounded."""
    is_nearly_closed = verdict.gap <= _NEARLY_CLOSED
    if first is Reason.LP_FAILURE and not is_nearly_closed:
        return first
    if verdict.x is None:
        return Reason.NO_POINT_NEARBY if is_open and first is not Reason.EMPTY else Reason.NO_POINT
    if not verdict.is_exact:
        return Reason.BARELY_FEASIBLE
    if first is Reason.UNDECIDED_AT_INFINITY and is_open:
        return first
    if is_nearly_closed:
        return Reason.STALLED
    if is_open:
        return Reason.UNDECIDED_AT_INFINITY
    return Reason.UNDECIDED_NEAR_ZERO if can_vanish else Reason.WIDE_RANGES
