"""A node with few whole points is cut into all its lines along one variable, which propagate together."""

import dataclasses

import numpy as np

from jaxmp.form.factorable.propagation import box_of, reaches_of, widths_of
from jaxmp.search.bounder import Bounder
from jaxmp.search.node import Node, Report
from jaxmp.search.spatial.context import Context, as_box, ends_of


@dataclasses.dataclass(frozen=True)
class Enumeration(Bounder[None]):
    """For a form in integers alone. Its report is the hull of the lines that survive."""

    name = "enumeration"
    most_entries: int = 100_000  # over all the lines, which take as long as about ten LPs
    passes: int = 5  # enough to go from x through t and z to a row, and back

    def suits(self, subproblem: Context) -> bool:
        form = subproblem.form
        return bool(((form.steps > 0) | (form.box[0] == form.box[1]))[: form.n].all())

    def bound_one(self, search: Context, state: None, node: Node) -> Report | None:
        """The ends of the most promising line are offered as points."""
        if (lines := self._lines(search, ends_of(node))) is None:
            return None
        form = search.form
        for _ in range(self.passes + 2 * (form.definitions.depth - 1)):
            lines = _survivors(search, lines)
        if len(lines):
            least = np.where(search.cost > 0, -lines[:, : len(form.steps)], lines[:, len(form.steps) :])
            best = lines[np.argmin(least[:, search.cost != 0] @ search.cost[search.cost != 0])]
            for corner in best.reshape(2, -1)[:, : form.n] * [[-1.0], [1.0]]:
                search.incumbent.offer(corner + 0.0)
            lines = _survivors(search, lines)
        if not len(lines) or (hull := box_of(lines.max(axis=0))) is None:
            return search.closed()
        return Report(box=as_box(hull), split=node.last.split)

    def _lines(self, search: Context, box: np.ndarray) -> np.ndarray | None:
        """As reaches, or None if they are too many."""
        steps, columns, reaches = search.form.steps, search.integers, reaches_of(box)
        counts = (box[1] - box[0])[columns] / steps[columns] + 1
        order = np.argsort(counts)[(counts == 1).sum() : -1]
        columns, counts = columns[order], counts[order]
        if not 1 < counts.prod() <= self.most_entries / (len(search.propagator.sources) + len(reaches)):
            return None
        values = box[0, columns] + steps[columns] * np.indices(counts.astype(int)).reshape(len(counts), -1).T
        lines = np.tile(reaches, (len(values), 1))
        lines[:, columns], lines[:, columns + len(steps)] = -values, values
        return lines


def _survivors(search: Context, lines: np.ndarray) -> np.ndarray:
    lines = search.propagator.after_a_pass(lines, search.ceiling) if len(lines) else lines
    return lines[~(widths_of(lines) < 0).any(axis=1)]
