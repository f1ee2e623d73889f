"""Which column to divide, and where. *Pseudo-costs* record what dividing each has gained so far."""

from typing import NamedTuple

import numpy as np

from jaxmp.base.tolerances import TINY
from jaxmp.form.factorable.operation import STEEPEST
from jaxmp.form.factorable.quotient import Quotient
from jaxmp.search.node import Split, split_at
from jaxmp.search.spatial.context import Context, Solved

FRACTIONAL = 1e-6  # of a step: an integer column that is farther from a multiple is branched on
_TRIALS, _TRIAL_ITERATIONS = 8, 30  # of strong branching at one node, and of the simplex method in each
_RELIABLE = 1  # observations on each side, after which a pseudo-cost is trusted
_LEAST_GAIN = 1e-3  # of the best: keeps the product of two gains from vanishing with one
_PRIORS = (0.1, 1.0)  # for each kind of branch: the observations that the mean of all columns counts as
_LARGEST_RATES = (np.inf, 3.0)  # likewise. An error is in the objective's units, so a larger gain is chance
_OPEN_WIDTH = 1e3  # times a column's size: what an open range counts as
_TOWARD_THE_MIDDLE = 0.4  # from the LP's point, so that neither piece is a sliver
_END_ZONE = 0.1  # of a range: a split is made through the incumbent unless that is so near an end
_FEW_VARIABLES = 3  # an output that is nested in no more than these is narrowed well by dividing one of them
_NARROWEST = 1e-9  # relative: a narrower range is not divided, since LPs cannot tell its halves apart
_STRIDE = 4.0  # an open range is split about this many times as far out as its end


class Branch(NamedTuple):
    """A split, with what its children need to update the pseudo-costs."""

    split: Split
    kind: int  # 0 for a fractional integer, and 1 for an argument
    amounts: tuple[float, float]  # of fraction or of error, that each piece removes
    value: float  # of the parent's LP


class Branching:
    """The pseudo-costs of one tree."""

    def __init__(self, search: Context) -> None:
        """Pair each output with the columns whose division narrows it."""
        form, self._search = search.form, search
        self._gains, self._counts = np.zeros((2, 2, 2, len(form.steps)))  # by kind, side and column
        pairs = [np.broadcast_arrays(each.outputs, each.arguments) for each in form.operations]
        self._outputs, self._arguments = (
            np.concatenate([np.zeros(0, int), *(pair[i].ravel() for pair in pairs)]) for i in (0, 1)
        )
        outputs, variables = form.roots(_FEW_VARIABLES)
        self._outputs, self._arguments = (
            np.append(self._outputs, outputs),
            np.append(self._arguments, variables),
        )
        self.is_argument = np.bincount(self._arguments, search.nonconvex[self._outputs], len(form.steps)) > 0
        self._has_pole = np.zeros(len(form.steps), bool)
        for each in form.operations:
            self._has_pole[each.arguments[-1]] |= isinstance(each, Quotient)
        self._root_widths: np.ndarray | None = None

    def learn(self, branch: Branch, box: np.ndarray, value: float) -> None:
        """From the LP of the child with this box."""
        side = int(box[0, branch.split.entry] >= branch.split.pieces[1][0])
        self._record(branch, side, value)

    def of_integer(self, solved: Solved, box: np.ndarray) -> Branch | None:
        """The most promising fractional integer. One without a record is tried out in the LP first."""
        search, v = self._search, solved.v
        assert v is not None
        if not (columns := search.integers).size:
            return None
        steps = search.form.steps[columns]
        floors = np.floor(units := np.minimum(np.maximum(v, box[0]), box[1])[columns] / steps)
        fractions = np.array([units - floors, floors + 1 - units])
        if not (places := np.flatnonzero(fractions.min(axis=0) > FRACTIONAL)).size:
            return None

        def branch(i: np.intp) -> Branch:
            k, j = places[i], int(columns[places[i]])
            pieces = (-np.inf, floors[k] * steps[k]), ((floors[k] + 1) * steps[k], np.inf)
            return Branch(Split("x", j, pieces), 0, tuple(fractions[:, k]), solved.value)

        gains = self._estimates(0, columns[places]) * fractions[:, places]
        order = np.argsort(-_merits(gains), kind="stable")
        untried = order[self._counts[0][:, columns[places[order]]].min(axis=0) < _RELIABLE]
        for i in untried[: _TRIALS * (len(places) > 1)]:
            gains[:, i] = self._tried(branch(i), box)
            if gains[:, i].max() == np.inf:
                return branch(i)
        return branch(np.argmax(_merits(gains)))

    def of_argument(self, solved: Solved, box: np.ndarray, errors: np.ndarray) -> Branch | None:
        """The argument with the most error in its outputs, weighted by its range and its pseudo-cost."""
        assert solved.v is not None
        widths = np.minimum(box[1] - box[0], STEEPEST)
        if self._root_widths is None:
            self._root_widths = np.minimum(widths, np.maximum(np.abs(solved.v), 1) * _OPEN_WIDTH) + TINY
        amounts = np.bincount(self._arguments, errors[self._outputs], len(widths)) * _is_divisible(box)
        if not (columns := np.flatnonzero(amounts > 0)).size:
            return None
        amounts = amounts[columns] * np.sqrt(np.minimum(widths / self._root_widths, _OPEN_WIDTH)[columns])
        i = np.argmax(_merits(self._estimates(1, columns) * amounts))
        split = self._split(int(columns[i]), box, solved.v[columns[i]])
        return Branch(split, 1, (amounts[i], amounts[i]), solved.value)

    def without_a_point(self, box: np.ndarray, needs_open: bool) -> Branch | None:
        """A divisor at its pole, or else the widest argument or integer.

        Of open ones it is that with the nearest end, so that all get a turn.
        """
        widths = box[1] - box[0]
        is_candidate = (self.is_argument | (self._search.form.steps > 0) & ~needs_open) & _is_divisible(box)
        if (poles := np.flatnonzero(self._has_pole & (box[0] < 0) & (box[1] > 0))).size:
            j = poles[0]
        elif (is_open := is_candidate & np.isinf(widths)).any():
            j = np.argmin(np.where(is_open, np.abs(np.clip(0, *box)), np.inf))
        elif needs_open or not is_candidate.any():
            return None
        else:
            j = np.argmax(np.where(is_candidate, widths, 0.0))
        middle = box[:, j].mean() if widths[j] < np.inf else np.clip(0, *box[:, j])
        return Branch(self._split(int(j), box, middle), 1, (0.0, 0.0), -np.inf)

    def _split(self, j: int, box: np.ndarray, at: float) -> Split:
        """Near `at`, and not so near an end that one piece is a sliver."""
        search, (lower, upper) = self._search, box[:, j].tolist()
        at, step = min(max(at, lower), upper), search.form.steps[j]
        margin = _STRIDE * (1 + abs(at))
        if self._has_pole[j] and lower < 0 < upper:
            position = 0.0
        elif upper - lower > _STRIDE**3 * margin:  # it is open, or as good as that
            position = (
                at + margin if at - lower < margin / 2 else at - margin if upper - at < margin / 2 else at
            )
        else:
            position = at + _TOWARD_THE_MIDDLE * ((lower + upper) / 2 - at)
            if search.incumbent.x is not None and j < search.form.n:
                best = search.incumbent.x[j]
                position = best if _END_ZONE < (best - lower) / (upper - lower) < 1 - _END_ZONE else position
        if not step:
            return split_at("x", j, position)
        below = min(np.floor(position / step) * step, upper - step)
        return Split("x", j, ((-np.inf, below), (below + step, np.inf)))

    def _tried(self, branch: Branch, box: np.ndarray) -> list[float]:
        """The gain of each piece, by a few iterations; ∞ for one that seems to close."""
        search, j, gains = self._search, branch.split.entry, []
        for side, (lower, upper) in enumerate(branch.split.pieces):
            ends = max(lower, box[0, j]), min(upper, box[1, j])
            value = search.unit * search.program.estimate(j, *ends, _TRIAL_ITERATIONS)
            self._record(branch, side, value)
            gains.append(np.inf if value > search.ceiling else max(value - branch.value, 0.0))
        return gains

    def _record(self, branch: Branch, side: int, value: float) -> None:
        gain = (value if value < np.inf else self._search.ceiling) - branch.value
        if abs(gain) < np.inf and branch.amounts[side] > 0:
            place, rate = (branch.kind, side, branch.split.entry), max(gain, 0.0) / branch.amounts[side]
            self._gains[place] += min(rate, _LARGEST_RATES[branch.kind])
            self._counts[place] += 1

    def _estimates(self, kind: int, columns: np.ndarray) -> np.ndarray:
        """The gains per unit on each side."""
        gains, counts = self._gains[kind], self._counts[kind]
        mean, prior = gains.sum() / max(counts.sum(), 1) or 1.0, _PRIORS[kind]
        return (gains[:, columns] + prior * mean) / (counts[:, columns] + prior)


def _merits(gains: np.ndarray) -> np.ndarray:
    return np.maximum(gains, _LEAST_GAIN * gains.max()).prod(axis=0)


def _is_divisible(box: np.ndarray) -> np.ndarray:
    nearest = np.maximum(np.maximum(box[0], -box[1]), 0)
    return (box[1] - box[0] > _NARROWEST * np.maximum(nearest, 1 / _OPEN_WIDTH)) & (
        nearest < STEEPEST / _STRIDE**2
    )
