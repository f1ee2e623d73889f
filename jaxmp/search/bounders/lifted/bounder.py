"""Where the lifted bound pays: in a search that keeps splitting, on nodes whose chords hide much."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmp.base.definite import SQUARINGS
from jaxmp.form.form import Box, Form
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.bounders.lifted.ascent import STEPS
from jaxmp.search.bounders.lifted.kernel import LiftedData, lifted_sweep
from jaxmp.search.bounders.sweeps.kernel import Swept
from jaxmp.search.bounders.sweeps.plan import Plan, can_sweep, coordinates_at, faces_of, padded_form
from jaxmp.search.bounders.sweeps.sweeper import Sweeper
from jaxmp.search.node import Next, Node, Report, split_at
from jaxmp.search.root import finite_box_of
from jaxmp.search.subproblem import Subproblem


@dataclasses.dataclass
class Lifting:
    root: Box
    first_split: float  # the count of splits at which to set the kernel up. That is tried once
    trials_left: float
    sweeper: Sweeper | None = None


@dataclasses.dataclass(frozen=True)
class Lifted(Bounder[Lifting]):
    """It remembers a node's ascents, and whether it has gained enough on it and on all its ancestors."""

    name = "lifted"
    unless: Bounder | None = None  # a stronger one, to which it leaves what suits that
    first_split: int = 30  # a search that ends sooner has no use for a sweep that costs eight with chords
    wide: int = 1000  # variables. With more it gains less on the chords, and waits longer in proportion
    # What the chords can hide, over the lifted gap. Under this they are about as good.
    least_gain: float = 2.5
    trials: int = 8  # nodes on which it gains too little, before it has ever gained enough, that end its use
    least_concave: int = 7  # coordinates. With fewer, it saves a quarter of the splits at best
    least_boxed: float = 0.5  # of the variables: it draws on their box, and implied bounds are far too wide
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
            state.first_split, state.sweeper = np.inf, self._sweeper(search, state.root)
        if state.sweeper is not None:
            memories = [self.recall(node, None, True) for node in nodes]
            places = [
                i for i, node in enumerate(nodes) if memories[i][1] and atom.has_chord(*node.box.t).all()
            ]
            if places := places[: int(min(state.trials_left, len(places)))]:
                results = state.sweeper.sweep([nodes[i] for i in places], [memories[i][0] for i in places])
                reports = {
                    i: self._decided(search, state, *each) for i, each in zip(places, results, strict=True)
                }
        return map(reports.get, range(len(nodes)))

    def _decided(self, search: Search, state: Lifting, swept: Swept, report: Report) -> Report:
        if (gap := search.cutoff - swept.bound) <= 0:
            return report
        gains = swept.error > self.least_gain * gap
        state.trials_left = np.inf if gains else max(0, state.trials_left - 1)
        if search.polisher.is_due():
            search.polisher.propose(swept.value, report.point)
        return report._replace(
            memory=(report.evidence if gains else None, gains),
            next=Next.SPLIT if gains and not swept.shrinking else Next.REPEAT,
            split=split_at("t", swept.coordinate, swept.position),
            forgets=True,  # the chords' last ascents were on a far larger box, and would start the next badly
        )

    def _sweeper(self, search: Search, root: Box) -> Sweeper | None:
        subproblem = search.subproblem
        if (box := finite_box_of(subproblem, root)) is None or not self.is_boxed(subproblem, box):
            return None
        return Sweeper(search, self._plan(subproblem, padded_form(subproblem.form.within(box.x))), box.x)

    def is_boxed(self, subproblem: Subproblem, box: Box) -> bool:
        given = subproblem.box.x
        return np.mean((box.x.lower == given.lower) & (box.x.upper == given.upper)) > self.least_boxed

    def _plan(self, subproblem: Subproblem, form: Form) -> Plan:
        p, (k, n) = len(form.offset), form.matrix.shape
        centre, radius = (form.x_lower + form.x_upper) / 2, (form.x_upper - form.x_lower) / 2
        coordinates = coordinates_at(form, centre, radius, 1.0)
        faces = faces_of(subproblem, p, k * n, self.most_faces)
        matrix = coordinates.columns.matrix
        norm = np.asarray(np.linalg.eigvalsh(matrix @ matrix.T)[-1])
        noise = np.random.default_rng(0).standard_normal((self.rank, n), np.float32)
        data = LiftedData(form, coordinates, faces, np.asarray(self.stall), norm, noise)
        start = np.zeros(data.layout().width, np.float32)
        data.layout().unpack(start).v[:] = self.first_deviation * noise
        work = len(faces) * (2 * STEPS * n * (k + self.rank * p) + p * p * (n + SQUARINGS * p))
        starts = np.broadcast_to(start, (len(faces), len(start)))
        return Plan(lifted_sweep, data, starts, work, STEPS, narrows_x=True)
