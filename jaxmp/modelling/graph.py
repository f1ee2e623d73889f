"""Expressions as flat arrays, which can be pickled, compared, and evaluated a level at a time."""

import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmp.base.arrays import Array, namespace
from jaxmp.base.lazy import cached_property
from jaxmp.modelling import expressions
from jaxmp.modelling.expressions import Expression, Kind, Space, Value, evaluated

_MOST_FILLED = 4000  # entries. XLA hands a longer reduction to a library

Makers = dict[Kind, Callable[[Value, Value], Value]]
MAKERS: Makers = {
    Kind.PRODUCT: expressions.product,
    Kind.QUOTIENT: expressions.quotient,
    Kind.POWER: expressions.power,
    Kind.EXP: lambda u, _: expressions.exp(u),
    Kind.LOG: lambda u, _: expressions.log(u),
    Kind.MAX: lambda u, v: expressions.maximum([u, v]),
    Kind.XLOGY: expressions.xlogy,
}


class Level(NamedTuple):
    """Rows that need only earlier levels. Each slice is of the whole graph."""

    rows: slice
    entries: slice
    owners: np.ndarray  # the row of each entry, counted from the level's first
    runs: list[tuple[Kind, slice]]  # of nodes of one kind, counted likewise. The outputs have none


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Affine rows over the columns (1, x, nodes). Node k has the operands 2k and 2k + 1; outputs come last.

    An entry with the weight 0 is a guard. The `slots` are the entries whose weights follow from data, as the
    outputs of the graph `of_data`.
    """

    n: int
    kinds: np.ndarray
    levels: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    slots: np.ndarray
    of_data: "Graph | None"

    @property
    def outputs(self) -> int:
        return len(self.starts) - 1 - 2 * len(self.kinds)

    @cached_property
    def rows(self) -> np.ndarray:
        """That of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def schedule(self) -> list[Level]:
        firsts = np.flatnonzero(np.diff(self.levels, prepend=0)).tolist()
        edges, found = [*(2 * k for k in firsts), 2 * len(self.kinds), len(self.starts) - 1], []
        for first, last in itertools.pairwise(edges):
            entries, kinds = slice(self.starts[first], self.starts[last]), self.kinds[first // 2 : last // 2]
            cuts = [*np.flatnonzero(np.diff(kinds, prepend=-1)).tolist(), len(kinds)]
            runs = [(Kind(kinds[a]), slice(a, b)) for a, b in itertools.pairwise(cuts)]
            found.append(Level(slice(first, last), entries, self.rows[entries] - first, runs))
        return found

    def coefficients(self, data: Array) -> Array:
        """The weight of each entry. The data may have leading axes. This is array code.

        JAX remembers the type that it first gave an array, so here and below it gets new ones.
        """
        if self.of_data is None:
            return self.weights
        known = self.of_data.at(data, self.of_data.weights)
        fixed = namespace(data).broadcast_to(self.weights[:], (*data.shape[:-1], len(self.weights)))
        return namespace(data).concatenate([fixed.astype(known.dtype), known], axis=-1)[
            ..., self._sources.astype(np.int32)
        ]

    def at(self, x: Array, weights: Array, operands: Array = None) -> Array:
        return self.rows_at(x, weights, operands)[-1]

    def rows_at(self, x: Array, weights: Array, operands: Array = None) -> list[Array]:
        """Those of each level, and so the outputs last. x may have leading axes. This is array code.

        With the `operands` of all the nodes at x, it is for JAX to differentiate. In float32 they could
        otherwise get the wrong sign.
        """
        xp, apply = namespace(x), evaluated if operands is None else _differentiable
        v = xp.concatenate([xp.ones((*x.shape[:-1], 1), x.dtype), x], axis=-1)
        found = []
        for level in self.schedule:
            t = row_sums(
                weights[..., level.entries] * v[..., self.columns[level.entries].astype(np.int32)], level
            )
            if operands is not None and level.runs:
                t = operands[level.rows] + (t - jax.lax.stop_gradient(t))
            z = [apply(kind, t[..., ::2][..., run], t[..., 1::2][..., run], xp) for kind, run in level.runs]
            v = xp.concatenate([v, *z], axis=-1)
            found.append(t)
        return found

    def expressions(self, space: Space, weights: Sequence[Value], makers: Makers = MAKERS) -> list[Value]:
        """The outputs, made anew in that space with these weights."""
        columns, starts = self.columns.tolist(), self.starts.tolist()
        values: dict[int, Value] = {}

        def row(i: int) -> Value:
            own, given = columns[starts[i] : starts[i + 1]], weights[starts[i] : starts[i + 1]]
            if max(own, default=0) <= self.n:
                return space.of_terms(
                    {j: weight for j, weight in zip(own, given, strict=True) if weight != 0}
                )
            parts = [values[j] if j > self.n else space.variable(j - 1) if j else 1.0 for j in own]
            return expressions.total(parts, given)

        for k, kind in enumerate(self.kinds.tolist()):
            values[1 + self.n + k] = makers[Kind(kind)](row(2 * k), row(2 * k + 1))
        return [row(i) for i in range(2 * len(self.kinds), len(starts) - 1)]

    def unknown_weights(self) -> tuple[Space, list[Value]]:
        """The weights as expressions in a new space of the data."""
        data, weights = (
            Space(0 if self.of_data is None else self.of_data.n, is_data=True),
            self.weights.tolist(),
        )
        if self.of_data is not None:
            for slot, value in zip(
                self.slots, self.of_data.expressions(data, self.of_data.weights.tolist()), strict=True
            ):
                weights[slot] = value
        return data, weights

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._digest == other._digest

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __repr__(self) -> str:
        return f"<{len(self.kinds)} operations in {self.n} variables>"

    @cached_property
    def _digest(self) -> bytes:
        arrays = self.kinds, self.starts, self.columns, self.weights, self.slots
        sizes = str([self.n, *map(len, arrays)]).encode()
        inner = b"" if self.of_data is None else self.of_data._digest
        return hashlib.sha256(b"".join([sizes, inner, *(each.tobytes() for each in arrays)])).digest()

    @cached_property
    def _sources(self) -> np.ndarray:
        sources = np.arange(len(self.weights))
        sources[self.slots] = len(sources) + np.arange(len(self.slots))
        return sources


def graph_of(space: Space, outputs: Sequence[Value], data: Space | None = None) -> Graph:
    """With only the nodes that these need. Coefficients that are no floats belong to the space `data`."""
    used = sorted(space.reached(outputs), key=lambda j: (space.node(j).level, space.node(j).kind))
    nodes = list(map(space.node, used))
    rows = [terms for node in nodes for terms in (node.left, node.right)]
    rows += [dict.fromkeys(sorted(space.guards_of(each)), 0.0) | space.terms_of(each) for each in outputs]
    columns = np.fromiter(itertools.chain.from_iterable(rows), np.int64)
    is_node, order = columns > space.n, np.argsort(used)
    columns[is_node] = 1 + space.width + order[np.searchsorted(np.sort(used), columns[is_node])]
    weights = [weight for terms in rows for weight in terms.values()]
    slots = [i for i, weight in enumerate(weights) if type(weight) is Expression] if data else []
    of_data = graph_of(data, [weights[i] for i in slots]) if data and slots else None
    for i in slots:
        weights[i] = 1.0
    return Graph(
        n=space.width,
        kinds=np.array([node.kind for node in nodes], np.int64),
        levels=np.array([node.level for node in nodes], np.int64),
        starts=np.cumsum([0, *map(len, rows)], dtype=np.int64),
        columns=columns,
        weights=np.array(weights, float),
        slots=np.array(slots, np.int64),
        of_data=of_data,
    )


def _differentiable(kind: Kind, u: Array, v: Array, xp: Any) -> Array:
    """A node that has no finite slope at 0 counts as constant there."""
    if kind is Kind.XLOGY:
        return u * xp.log(xp.where(v > 0, v, 1.0))
    if kind is not Kind.POWER:
        return evaluated(kind, u, v, xp)
    near_zero = xp.where(v == 2, u * u, xp.where(v == 1, u, 1.0 * (v == 0)))
    size = xp.where(u == 0, 1.0, abs(u)) ** v
    return xp.where(u == 0, near_zero, xp.where((u < 0) & (v % 2 == 1), -size, size))


def row_sums(terms: Array, level: Level) -> Array:
    """Over the entries of each row, along the last axis."""
    count = level.rows.stop - level.rows.start
    if not isinstance(terms, np.ndarray):
        return _traced_sums(terms, level.owners, count)
    sums, firsts = np.zeros((*terms.shape[:-1], count)), np.flatnonzero(np.diff(level.owners, prepend=-1))
    sums[..., level.owners[firsts]] = np.add.reduceat(terms, firsts, axis=-1) if len(firsts) else 0
    return sums


def _traced_sums(terms: Array, owners: np.ndarray, count: int) -> Array:
    """Short rows are filled up into a table, since XLA cannot put a scatter into a larger kernel."""
    turns = np.arange(len(owners)) - np.searchsorted(owners, owners)
    if (longest := turns.max(initial=0) + 1) * count > _MOST_FILLED:
        return jax.ops.segment_sum(terms.T, owners.astype(np.int32), count, indices_are_sorted=True).T
    places = np.full((longest, count), len(owners), np.int32)
    places[turns, owners] = np.arange(len(owners))
    zeros = jax.numpy.zeros((*terms.shape[:-1], 1), terms.dtype)
    return jax.numpy.concatenate([terms, zeros], axis=-1)[..., places].sum(axis=-2)
