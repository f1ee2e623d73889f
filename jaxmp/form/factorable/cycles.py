"""Padberg's odd-cycle inequalities, for products of columns that lie between 0 and 1.

For a product z = u·v, the *disagreement* u + v − 2z is 1 where one of two binaries is 0 and the other 1.
Around a cycle of products, an even number disagree. So for an odd set F of a cycle's edges,

    Σ over F of (1 − disagreement) + Σ over the others of disagreement ≥ 1.

This is linear in each column, so it holds between the corners too. Its coefficients are whole, and so exact.
"""

import itertools

import numpy as np
import scipy.sparse as sp

from jaxmp.base.entries import Entries
from jaxmp.form.factorable.bilinear import Bilinear
from jaxmp.form.factorable.form import Factorable

_LEAST_VIOLATION = 0.02
_TOLL = 1e-4  # on each edge, so that of two cycles that are violated alike the shorter is found
_MOST_SOURCES = 400  # of shortest paths; each takes a row of a dense table


def unit_products(form: Factorable) -> Bilinear | None:
    """The products of such columns, unless they are too few for a cycle."""
    is_unit = (form.box[0] >= 0) & (form.box[1] <= 1)
    for operation in form.operations:
        if isinstance(operation, Bilinear):
            kept = is_unit[operation.arguments].all(axis=0)
            if 0 < len(np.unique(operation.arguments[:, kept])) <= kept.sum():
                return Bilinear(operation.outputs[kept], operation.arguments[:, kept])
    return None


def violated_cycles(products: Bilinear, v: np.ndarray) -> tuple[Entries, np.ndarray]:
    """Rows ≥ limits that v fails. Each is a shortest path from a node to its twin, in a graph of two layers.

    An edge of F changes the layer (Barahona and Mahjoub).
    """
    nodes, (a, b) = np.unique(products.arguments, return_inverse=True)
    count, apart = len(nodes), np.clip(v[products.arguments].sum(axis=0) - 2 * v[products.outputs], 0, 1)
    tails, heads = np.concatenate([a, a + count, a, a + count]), np.concatenate([b, b + count, b + count, b])
    graph = sp.csr_array(
        (np.concatenate([apart, apart, 1 - apart, 1 - apart]) + _TOLL, (tails, heads)), (2 * count,) * 2
    )
    sources = np.argsort(np.abs(v[nodes] - 0.5), kind="stable")[:_MOST_SOURCES]
    lengths, before = sp.csgraph.dijkstra(graph, False, sources, return_predecessors=True, limit=1.0)
    edge_of = {(i, j): k for k, (i, j) in enumerate(zip(a.tolist(), b.tolist(), strict=True))}
    edge_of |= {(j, i): k for (i, j), k in edge_of.items()}
    cycles = set()
    for row in np.flatnonzero(lengths[np.arange(len(sources)), sources + count] < 1 - _LEAST_VIOLATION):
        path, previous = [int(sources[row]) + count], before[row].tolist()
        while previous[path[-1]] >= 0:
            path.append(previous[path[-1]])
        steps = itertools.pairwise(path)
        cycles.add(
            tuple(sorted((edge_of[i % count, j % count], (i < count) != (j < count)) for i, j in steps))
        )
    listed = [(row, edge, crosses) for row, cycle in enumerate(sorted(cycles)) for edge, crosses in cycle]
    rows, edges, crosses = np.array(listed, int).reshape(-1, 3).T
    signs = 1.0 - 2 * crosses
    parts = [(rows, products.arguments[:, edges], signs), (rows, products.outputs[edges], -2 * signs)]
    return Entries.joined(parts, (len(cycles), len(v))).merged(), 1.0 - np.bincount(
        rows, crosses, len(cycles)
    )
