"""Where the lifted bound pays: in a search that keeps splitting, on nodes whose chords hide much."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmp.base.definite import EIGENVALUE_PRODUCTS
from jaxmp.form.form import Box, Ends, Form
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.bounders.lifted.ascent import STEPS
from jaxmp.search.bounders.lifted.kernel import LiftedData, lifted_sweep
from jaxmp.search.bounders.lifted.rows import dearest_rows, with_rows_as_coordinates
from jaxmp.search.bounders.sweeps.kernel import Swept
from jaxmp.search.bounders.sweeps.plan import Plan, can_sweep, coordinates_at, faces_of, padded_form
from jaxmp.search.bounders.sweeps.sweeper import Sweeper
from jaxmp.search.node import Next, Node, Report, split_at
from jaxmp.search.root import finite_box_of
from jaxmp.search.subproblem import Subproblem

_COST = 8  # of a sweep, in sweeps with chords
_NO_ROWS = Ends(np.zeros(0), np.zeros(0))


@dataclasses.dataclass
class Lifting:
    root: Box
    first_split: float  # the count of splits at which to set the kernel up. That is tried once
    trials_left: float
    sweeper: Sweeper | None = None
    row_ends: Ends = _NO_ROWS  # the root's ends of the rows that are coordinates


class Memory(NamedTuple):
    """What the last lifted sweep of a node or an ancestor has left."""

    ascents: np.ndarray | None
    row_ends: Ends
    gains: bool  # enough to go on


@dataclasses.dataclass(frozen=True)
class Lifted(Bounder[Lifting]):
    """Once it gains too little on a node, it leaves that node's descendants to the chords."""

    name = "lifted"
    unless: Bounder | None = None  # a stronger one, to which it leaves what suits that
    first_split: int = 30  # a search that ends sooner has no use for such costly sweeps
    wide: int = 1000  # variables. With more it gains less on the chords, and waits longer in proportion
    # What the chords can hide, over the lifted gap. Under this they are about as good.
    least_gain: float = 2.5
    trials: int = 8  # nodes on which it gains too little, before it has ever gained enough, that end its use
    least_concave: int = 7  # coordinates. With fewer, it saves a quarter of the splits at best
    least_boxed: float = 0.5  # of the variables: it draws on their box, and implied bounds are far too wide
    capped_rows: int = 8  # that become coordinates, as in `rows`. With 12 the search is no shorter
    terms_for_rows: int = 21  # with fewer, that costs a sweep more than it saves
    most_faces: int = 32  # this and the next as in `Sweeps`
    stall: float = 0.94
    rank: int = 5  # of the ascent's deviations. With 3 the bound stalls at 15 factors, and 7 gain nothing
    first_deviation: float = 0.4  # with `rank` of them, each variable starts about on its sphere

    def suits(self, subproblem: Subproblem) -> bool:
        is_taken = subproblem.constrained or (self.unless is not None and self.unless.suits(subproblem))
        return can_sweep(subproblem) and subproblem.concave.sum() >= self.least_concave and not is_taken

    def start(self, search: Search, root: Node) -> Lifting:
        delay = self.first_split * max(1, search.subproblem.n / self.wide)
        return Lifting(root.box, search.budget.splits + delay, self.trials)

    def bound(self, search: Search, state: Lifting, nodes: Sequence[Node]) -> Iterable[Report | None]:
        """A node that it takes on goes to no other bounder in this round."""
        atom, reports = search.subproblem.form.atom, dict[int, Report]()
        if search.budget.splits >= state.first_split and search.incumbent.x is not None:
            state.first_split, state.sweeper = np.inf, self._sweeper(search, state)
        if state.sweeper is not None:
            memories = [Memory(*self.recall(node, None, state.row_ends, True)) for node in nodes]
            places = [
                i for i, node in enumerate(nodes) if memories[i].gains and atom.has_chord(*node.box.t).all()
            ]
            if places := places[: int(min(state.trials_left, len(places)))]:
                results = state.sweeper.sweep(
                    [_extended(nodes[i], memories[i].row_ends) for i in places],
                    [memories[i].ascents for i in places],
                )
                reports = {
                    i: self._decided(search, state, *each) for i, each in zip(places, results, strict=True)
                }
        return map(reports.get, range(len(nodes)))

    def _decided(self, search: Search, state: Lifting, swept: Swept, report: Report) -> Report:
        """With what comes next. The rows' ends are remembered, since they hold in any part of the node."""
        if report.box is None or swept.bound >= search.cutoff:
            return report
        gains, p = swept.error > self.least_gain * (search.cutoff - swept.bound), len(search.subproblem.d)
        state.trials_left = np.inf if gains else max(0, state.trials_left - 1)
        if search.polisher.is_due(_COST * (1 + report.repeats)):
            search.polisher.propose(swept.value, report.point[:p])
        x, (lower, upper) = report.box
        return report._replace(
            box=Box(x, Ends(lower[:p], upper[:p])),
            point=report.point[:p],
            memory=Memory(report.evidence if gains else None, Ends(lower[p:], upper[p:]), gains),
            next=Next.SPLIT if gains and not swept.shrinking else Next.REPEAT,
            split=split_at("t", swept.coordinate, swept.position),
            forgets=True,  # the chords' last ascents were on a far larger box, and would start the next badly
        )

    def _sweeper(self, search: Search, state: Lifting) -> Sweeper | None:
        subproblem, root = search.subproblem, state.root
        if (box := finite_box_of(subproblem, root)) is None or not self.is_boxed(subproblem, box):
            return None
        form = subproblem.form.within(box.x)
        count = self.capped_rows * (len(subproblem.d) >= self.terms_for_rows)
        rows = dearest_rows(form, search.polisher.multipliers, count)
        form, state.row_ends = with_rows_as_coordinates(form, rows)
        return Sweeper(search, self._plan(subproblem, padded_form(form), len(rows)), box.x)

    def is_boxed(self, subproblem: Subproblem, box: Box) -> bool:
        given = subproblem.box.x
        return np.mean((box.x.lower == given.lower) & (box.x.upper == given.upper)) > self.least_boxed

    def _plan(self, subproblem: Subproblem, form: Form, row_count: int = 0) -> Plan:
        """For a padded form, of whose coordinates that many are rows."""
        p, (k, n) = len(form.offset), form.matrix.shape
        centre, radius = (form.x_lower + form.x_upper) / 2, (form.x_upper - form.x_lower) / 2
        coordinates = coordinates_at(form, centre, radius, 1.0)
        faces = faces_of(subproblem, p, k * n, self.most_faces)
        # A row Ax ≤ b that binds is far from its lower end, and a face there shows how far.
        faces = np.concatenate([faces, -np.eye(row_count, p, len(subproblem.d), faces.dtype)])
        matrix = coordinates.columns.matrix
        norm = np.asarray(np.linalg.eigvalsh(matrix @ matrix.T)[-1])
        noise = np.random.default_rng(0).standard_normal((self.rank, n), np.float32)
        data = LiftedData(form, coordinates, faces, np.asarray(self.stall), norm, noise)
        start = np.zeros(data.layout().width, np.float32)
        data.layout().unpack(start).v[:] = self.first_deviation * noise
        work = len(faces) * (2 * STEPS * n * (k + self.rank * p) + p * p * (n + EIGENVALUE_PRODUCTS * p))
        starts = np.broadcast_to(start, (len(faces), len(start)))
        return Plan(lifted_sweep, data, starts, work, STEPS, narrows_x=True)


def _extended(node: Node, row_ends: Ends) -> Node:
    """The node as the kernel knows it."""
    return node._replace(box=Box(node.box.x, Ends(*map(np.append, node.box.t, row_ends))))
