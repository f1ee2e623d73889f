"""The bound on boxes of x, in the loop, where each box can have its step."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxmp.form.form import Ends
from jaxmp.search import padding
from jaxmp.search.bounder import Bounder, Search
from jaxmp.search.boxes.bound import planes_of
from jaxmp.search.boxes.frontier import split_of
from jaxmp.search.boxes.ratios import Ratios
from jaxmp.search.boxes.tree import NAME, Boxes
from jaxmp.search.node import Next, Node, Report, split_at
from jaxmp.search.recording import steps
from jaxmp.search.subproblem import Subproblem


@dataclasses.dataclass(frozen=True)
class RecordedBoxes(Bounder[Any]):
    """Its state is the `Ratios`."""

    name = NAME
    round_size: ClassVar[int] = 128  # the cut-off is given, so a large round wastes nothing

    def suits(self, subproblem: Subproblem) -> bool:
        return Boxes().first_split(subproblem) < np.inf and Boxes().ratios(subproblem) is not None

    def start(self, search: Search, root: Node) -> Ratios | None:
        return Boxes().ratios(search.subproblem)

    def bound(self, search: Search, state: Ratios, nodes: Sequence[Node]) -> Iterator[Report]:
        """All the nodes at once, in NumPy."""
        n, ends = search.subproblem.n, np.array([node.box.x for node in nodes]).transpose(1, 2, 0)
        lower, upper = padding.pad(ends, (2, state.a.slopes.shape[1], len(nodes)))
        planes = planes_of(state, lower, upper)
        lower, upper = planes.reduced(lower, upper, search.cutoff)
        edges, positions = split_of(lower, upper, planes.strains)
        middle = (lower + upper) / 2
        can_close = planes_of(state, middle, middle).bound >= search.cutoff  # or else rounding keeps it open
        records = _steps(search.scribe, state, planes.alpha, planes.beta)
        for i, (node, step) in enumerate(zip(nodes, records, strict=True)):
            split = split_at("x", edges[i], positions[i]) if can_close[i] else None
            box = node.box._replace(x=Ends(lower[:n, i], upper[:n, i]))
            yield Report(
                float(np.fmax(planes.bound[i], -np.inf)), box, next=Next.SPLIT, split=split, steps=step
            )


def _steps(scribe: Any, ratios: Ratios, alpha: np.ndarray, beta: np.ndarray) -> Iterator[bytes]:
    """One for each box. Where a ratio lacks a factor, any stands in, with no weight."""
    (u, v), chart, p = ratios.factors, scribe.chart, len(scribe.t)
    has_u, has_v, units = u >= 0, v >= 0, chart.units[scribe.t]
    rho, alpha, beta = ratios.rho[:, 0] * (has_u & has_v), alpha.T * has_u, beta.T * has_v
    w = np.zeros((len(alpha), p))
    w[:, u[has_u]], w[:, v[has_v]] = -alpha[:, has_u], (alpha * rho + beta)[:, has_v]
    sums, on_sums, *_ = scribe.combination(w)
    weights = np.array([ratios.A[:, 0], ratios.B[:, 0]]) / chart.units[scribe.z[[v, u]]]
    wholes = len(u), chart.columns[scribe.z[[u, v]]]
    for y, on_a, on_v in zip(on_sums, alpha / units[u], beta / units[v], strict=True):
        reals = weights, rho * units[u] / units[v], on_a, on_v
        yield steps.Combination(sums, y[None]).step(b"r", wholes, reals)
