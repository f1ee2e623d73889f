"""Why a solve ended: statuses, their reasons, and one sentence for each reason."""

import enum
import math
from collections.abc import Sequence
from typing import Any


class Status(enum.IntEnum):
    """How a solve ended. Only `OPTIMAL`, `INFEASIBLE` and `UNBOUNDED` are definite answers."""

    __module__ = "jaxmp"  # so that pickles name the public place, which never moves

    OPTIMAL = 0
    TIME_LIMIT = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NUMERICAL = 4
    NODE_LIMIT = 5
    INTERRUPTED = 6
    INVALID = 7

    def __str__(self) -> str:
        return self.name

    def __format__(self, specification: str) -> str:
        """The name, unless the specification is one for numbers only, such as "d"."""
        try:
            return format(self.name, specification)
        except ValueError:
            return format(self.value, specification)


class Reason(enum.IntEnum):
    """A finer `Status`: the tens are the status. A result stores it as a number, so it survives `jit`."""

    PROVEN = 0
    ZERO_FACTOR = 1
    ZERO_EVERYWHERE = 2
    TIME_LIMIT = 10
    EMPTY = 20
    EMPTY_WITH_DEFAULT_BOUNDS = 21
    CROSSED_BOUNDS = 22
    CROSSED_LIMITS = 23
    CROSSED_QUADRATIC_LIMITS = 24
    NO_INTEGER = 25
    NO_INTEGER_POINT = 26
    BEYOND_THE_LIMITS = 27
    NO_INTEGER_POINT_WITHIN_THE_LIMITS = 28
    RAY = 30
    CURVE = 31
    STALLED = 40
    UNDECIDED_AT_INFINITY = 41
    LP_FAILURE = 42
    FAILED = 43
    NO_HOST = 44
    NO_POINT = 45
    NO_POINT_NEARBY = 46
    BARELY_FEASIBLE = 47
    UNDECIDED_NEAR_ZERO = 48
    WIDE_RANGES = 49
    NODE_LIMIT = 50
    INTERRUPTED = 60
    RUNNING = 61
    BAD_ENTRY = 70
    NEGATIVE_FACTOR = 71
    ZERO_OVER_ZERO = 72
    WRONG_METHOD = 74
    BAD_INSTANCE = 75
    BAD_START = 76
    NEGATIVE_CONSTRAINT_FACTOR = 77
    TOO_LARGE = 78
    BAD_FORMULA = 79

    @property
    def status(self) -> Status:
        return Status(self // 10)

    @property
    def is_definite(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


DETAILS = 5  # the numbers that fill a sentence: constraint, argument, row, column, value
ARGUMENTS = (
    *("C", "d", "gamma", "e", "D", "g", "linear", "constant", "Q", "q", "r", "lb", "ub"),
    *("A_ub", "b_ub", "A_eq", "b_eq", "bounds", "x0", "c"),
)

_SENTENCES = {
    Reason.PROVEN: "The point is a global optimum, proven to within tol.",
    Reason.ZERO_FACTOR: "A factor is zero at this feasible point, so no point is better.",
    Reason.ZERO_EVERYWHERE: "A factor is zero at every feasible point, so all of them are equally good.",
    Reason.TIME_LIMIT: "Time ran out; x and bound are the best found, so raise time_limit or tol.",
    Reason.EMPTY: "No point satisfies {conflict}; check their signs and limits.",
    Reason.EMPTY_WITH_DEFAULT_BOUNDS: (
        "No point satisfies {conflict} with the default bounds x >= 0; "
        "pass bounds=(None, None) if the variables are free."
    ),
    Reason.CROSSED_BOUNDS: ("No point is feasible: the lower end of {bounds} is {value:g} over the upper."),
    Reason.CROSSED_LIMITS: "No point is feasible: the ub of {owner} is {value:g} below its lb, or below 0.",
    Reason.CROSSED_QUADRATIC_LIMITS: "No point is feasible: the ub of {owner} is {value:g} below its lb.",
    Reason.NO_INTEGER: "No point is feasible: {bounds}, of an integer, holds no whole number.",
    Reason.NO_INTEGER_POINT: (
        "No point satisfies the rows and bounds with whole numbers for the integers, though fractions would; "
        "check the integrality, and the equalities and narrow ranges that hold integers."
    ),
    Reason.BEYOND_THE_LIMITS: (
        "No point satisfies the nonlinear constraints within the rows and bounds, which by "
        "themselves can be met; check those constraints' limits, and the bounds."
    ),
    Reason.NO_INTEGER_POINT_WITHIN_THE_LIMITS: (
        "No point satisfies the nonlinear constraints with whole numbers for the integers, "
        "though the rows and bounds can be met; solve without integrality to see which is the cause."
    ),
    Reason.RAY: "The objective improves without end from x along ray; add bounds or constraints.",
    Reason.CURVE: "The objective improves without end along a curve; add bounds or constraints.",
    Reason.STALLED: (
        "Rounding error keeps the gap above tol; x and bound are still valid, so try a larger tol or "
        "tighter bounds."
    ),
    Reason.UNDECIDED_AT_INFINITY: (
        "The region is unbounded and the best value may only be approached along a ray; bound the variables."
    ),
    Reason.NO_POINT: (
        "No feasible point was found, nor a proof that there is none; the constraints may meet or miss by "
        "about their rounding error, so loosen the tightest a little."
    ),
    Reason.NO_POINT_NEARBY: (
        "No feasible point was found, nor a proof that the unbounded region has none; bound the variables, "
        "or give a feasible x0."
    ),
    Reason.BARELY_FEASIBLE: (
        "x meets some constraint only within the feasibility tolerance, and no point near it does so "
        "exactly; loosen the limits that touch there a little."
    ),
    Reason.UNDECIDED_NEAR_ZERO: (
        "The gap stays at {value:.2g}, and a factor can reach zero, where its logarithm has no bound; x and "
        "bound are still valid, so keep the factors above a small positive number."
    ),
    Reason.WIDE_RANGES: (
        "The gap stays at {value:.2g}, since the terms span too many orders of magnitude for float64; x and "
        "bound are still valid, so tighten loose bounds and big Ms, and take large offsets out of x."
    ),
    Reason.LP_FAILURE: (
        "HiGHS gave no answer that could be verified; try rescaling the data or adding bounds."
    ),
    Reason.FAILED: "The solve failed unexpectedly, or its process died; solve this problem alone to see why.",
    Reason.NO_HOST: (
        "The compiled search left this instance open, and a program lowered for another platform cannot "
        "call HiGHS; solve it outside that program."
    ),
    Reason.NODE_LIMIT: "Nodes ran out; x and bound are the best found, so raise node_limit or tol.",
    Reason.INTERRUPTED: "The search was interrupted; x and bound are the best found.",
    Reason.RUNNING: "The search is still running; x and bound are the best so far.",
    Reason.BAD_ENTRY: "{entry} is {value:g}, which is not allowed there; give a finite number.",
    Reason.NEGATIVE_FACTOR: (
        "Factor {row} of {owner} goes negative on the feasible region (its least value is {value:.6g}); "
        "constrain it to be >= 0, or use SumOfProducts."
    ),
    Reason.NEGATIVE_CONSTRAINT_FACTOR: (
        "Factor {row} of {owner} goes negative on the polyhedron (its least value is {value:.6g}); "
        "keep it >= 0 by a row or a bound, or solve once for each sign, with the factor negated in one."
    ),
    Reason.TOO_LARGE: (
        "The objective couples {row} variables in one block, but the limit is {value:.0f} unless the block "
        "is convex and banded; write it as a SumOfProducts of few products, or split it."
    ),
    Reason.ZERO_OVER_ZERO: (
        "Factor {row} of {owner} is zero where a factor with an exponent of the other sign is too, so "
        "the product is 0/0 there; constrain one of them to be at least a small positive number."
    ),
    Reason.BAD_FORMULA: (
        "The formula of {owner} has the coefficient {value:g}, which is not allowed; check its args and the "
        "arrays that it closes over."
    ),
    Reason.WRONG_METHOD: 'The chosen method does not apply to this problem; use method="auto" or "chord".',
    Reason.BAD_START: "x0 must have one entry per variable of this instance.",
    Reason.BAD_INSTANCE: "This entry is not a single valid Problem; solve it alone to see why.",
}


def details_of(
    *, constraint: int = -1, argument: str = "C", row: int = -1, column: int = -1, value: float = 0.0
) -> tuple[float, ...]:
    """The numbers that fill a reason's sentence."""
    return constraint, ARGUMENTS.index(argument), row, column, value


def constraint_name(index: int, lists: Sequence[float]) -> str:
    """For that place in a problem's `nonlinear`, after so many product and quadratic constraints."""
    for name, count in zip(("product_constraints", "quadratic_constraints"), lists, strict=False):
        if index < count:
            return f"{name}[{index}]"
        index -= int(count)
    return f"constraints[{index}]"


def sentence(
    reason: int,
    details: Sequence[float],
    lists: Sequence[float],
    conflict: str | None = None,
    variables: Sequence[str] | None = None,
) -> str:
    """`conflict` lists the rows and bounds that no point satisfies, and `variables` has names, if known."""
    constraint, argument, row, column = (int(number) for number in details[:4])
    owner = constraint_name(constraint, lists) if constraint >= 0 else "the objective"
    place = ", ".join(str(index) for index in (row, column) if index >= 0)
    entry = (f"{owner}." if constraint != -1 else "") + ARGUMENTS[argument] + (f"[{place}]" if place else "")
    bounds = f"bounds[{row}]" + (f" ({variables[row]})" if variables and 0 <= row < len(variables) else "")
    words = {"owner": owner, "entry": entry, "bounds": bounds, "conflict": conflict or "all the constraints"}
    return _SENTENCES[Reason(reason)].format(**words, row=row, value=details[4])


class InvalidProblem(ValueError):
    """Bad values. A lone solve raises it; a batch turns it into an `INVALID` result."""

    def __init__(
        self, reason: Reason, text: str | None = None, lists: Sequence[float] = (math.inf,), **details: Any
    ) -> None:
        self.reason, self.details = reason, details_of(**details)
        super().__init__(text or sentence(reason, self.details, lists))

    def among(self, lists: Sequence[float]) -> "InvalidProblem":
        """With its constraint named as in a problem that has so many product and quadratic constraints."""
        if self.details[0] >= 0:
            self.args = (sentence(self.reason, self.details, lists),)
        return self

    def __reduce__(self) -> tuple[type, tuple[Reason, str], dict[str, object]]:
        return type(self), (self.reason, str(self)), self.__dict__
