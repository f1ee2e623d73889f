"""Rows that only tighten the relaxation: linear rows times variables, and odd-cycle inequalities."""

import collections
from collections.abc import Iterator

import numpy as np

from jaxmp.base.entries import Entries
from jaxmp.base.polyhedron import Polyhedron
from jaxmp.base.tolerances import FAR
from jaxmp.form.table import ONE, Linear, combined
from jaxmp.lowering.exact.derivation import Derivations
from jaxmp.lowering.exact.squares import binaries_of, monomials_of
from jaxmp.lowering.exact.statement import Row
from jaxmp.lowering.factorable.implied_rows import pairs_to_multiply
from jaxmp.search.recording.steps import Triples


def multiplied_rows(work: Derivations, polyhedron: list[Row], count: int) -> Iterator[Row]:
    """The rows of the polyhedron come first among the form's `count` stated ones."""
    table, n, m, box = work.table, work.table.n, len(polyhedron), work.box
    A = work.form.matrix.only((work.form.matrix.rows > 0) & (work.form.matrix.rows <= m))
    lower, upper = np.array([row[1:3] for row in polyhedron]).reshape(m, 2).T
    region = Polyhedron(
        Entries(A.rows - 1, A.columns, A.values, (m, n)), lower, upper, box[0, :n], box[1, :n]
    )
    for i, j in zip(
        *pairs_to_multiply(region, monomials_of(work, 1 + count), binaries_of(work)), strict=True
    ):
        row, v, (least, most) = polyhedron[i], 1 + int(j), (box[:, j] * work.chart.units[j]).tolist()
        excess = combined([(table.linear(row.column), 1.0), ({ONE: row.upper}, -1.0)])
        if np.abs(box[:, [k - 1 for k in (*excess, v) if k != ONE]]).max() > FAR:
            continue
        products = combined([({table.monomial(k, v): weight}, 1.0) for k, weight in excess.items()])
        for end, sides in [(0.0, [1, -1])] if row.lower == row.upper else [(least, [-1]), (most, [1])]:
            new, ends = table.sum(combined([(products, 1.0), (excess, -end)])), {}
            for side in sides:  # side·(row − limit)(v − end) ≥ 0
                triple = Triples(
                    *np.array([[row.column, v, ONE], [side, 0, 0], [row.upper, end, 0]])[..., None]
                )
                ends[side] = _least(work, new, side, triple._replace(corners=triple.corners.astype(int)))
            yield Row(new, ends.get(1, -np.inf), -ends.get(-1, -np.inf), is_implied=True)


def cycle_rows(work: Derivations, cuts: Entries, limits: np.ndarray) -> Iterator[Row]:
    """Those of the form's cuts that go once around a cycle of variables. Each is a sum of triangles."""
    table, chart = work.table, work.chart
    for i, limit in enumerate(limits.tolist()):
        cut = cuts.only(cuts.rows == i)
        columns, is_edge = chart.columns[cut.columns], cut.columns >= table.n
        signs = dict(
            zip(
                map(frozenset, work.factors(columns[is_edge]).T.tolist()),
                cut.values[is_edge] / 2,
                strict=True,
            )
        )
        if (
            (cycle := _cycle(list(signs))) is None
            or max(cycle) > table.n
            or {*np.abs(list(signs.values()))} != {1}
        ):
            continue
        # With each variable as ±1 at its ends, a triangle whose signs multiply to 1 is at least −1.
        around = np.array(
            [signs[frozenset(pair)] for pair in zip(cycle, np.roll(cycle, -1).tolist(), strict=True)]
        )
        closing = np.cumprod(around[:-1])[1:] * (-1) ** np.arange(len(cycle) - 2)
        corners = np.array([[cycle[0]] * len(closing), cycle[1:-1], cycle[2:]])
        units = chart.units[corners - 1]
        coefficients = 2 * np.array([np.append(around[0], -closing[:-1]), around[1:-1], closing])
        if closing[-1] == around[-1]:
            new = table.sum_of(columns, cut.values / chart.units[cut.columns])
            triples = Triples(corners, coefficients / units / np.roll(units, -1, axis=0), units / 2)
            yield Row(new, limit + _least(work, new, 1, triples), np.inf, is_implied=True)


def _least(work: Derivations, column: int, side: int, triples: Triples) -> float:
    """Note the step for a sum that multiplies out to the triples, times the side. Returns minus its doubt."""
    products: Linear = {
        j: side * weight for j, weight in work.table.linear(column).items() if j > work.table.n
    }
    step, doubt = work.step({column: side}, products, triples)
    work.steps += step * bool(doubt < np.inf)
    return -doubt


def _cycle(edges: list[frozenset[int]]) -> list[int] | None:
    """The nodes in turn, if the edges make one simple cycle."""
    neighbours = collections.defaultdict(list)
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    if len(edges) < 3 or any(len(each) != 2 for each in neighbours.values()):
        return None
    cycle = list(edges[0])
    while (following := sum(neighbours[cycle[-1]]) - cycle[-2]) != cycle[0]:
        cycle.append(following)
    return cycle if len(cycle) == len(edges) else None
