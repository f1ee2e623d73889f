"""Data on its way through a callback, in 32-bit types only.

A callback may run on a thread where x64 is off, whatever the caller has set, and JAX then rounds or
refuses float64. So a float64 travels as two uint32 on a last axis, which is exact.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxmp.base.arrays import Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """A SciPy sparse matrix as a pytree."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})


def without_scipy(tree: Any) -> Any:
    def convert(leaf: Any) -> Any:
        if not sp.issparse(leaf):
            return leaf
        entries = leaf.tocoo()
        return Sparse(entries.data, entries.row.astype(np.int32), entries.col.astype(np.int32), leaf.shape)

    return jax.tree.map(convert, tree)


def pack(tree: Any) -> Any:
    """Ready for a callback, on either side of it."""

    def convert(leaf: Array) -> Array:
        if leaf.dtype != np.float64:
            return leaf
        if isinstance(leaf, jax.Array):
            return jax.lax.bitcast_convert_type(leaf, jnp.uint32)
        return np.array(leaf, order="C")[..., None].view(np.uint32)

    return jax.tree.map(convert, tree)


def unpack(tree: Any) -> Any:
    """What a callback returned, on the side of JAX."""
    return jax.tree.map(
        lambda leaf: jax.lax.bitcast_convert_type(leaf, jnp.float64) if leaf.dtype == np.uint32 else leaf,
        tree,
    )


def receive(tree: Any) -> Any:
    """What a callback was given, in NumPy and with every float a float64."""

    def convert(leaf: Array) -> np.ndarray:
        array = np.array(leaf, order="C")
        if array.dtype == np.uint32:
            return array.view(np.float64)[..., 0]
        return array.astype(np.float64) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def on_device(tree: Any, depth: int) -> Any:
    """What `primitives.on_device` was given, with every float a float64 and every matrix dense."""

    def widened(leaf: Array) -> Array:
        return leaf.astype(jnp.float64) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    def densified(node: Any) -> Array:
        if not isinstance(node, Sparse):
            return node
        first = (0,) * depth  # a sparse matrix is a constant, so all instances share it
        matrix = jnp.zeros(node.shape).at[node.rows[first], node.columns[first]].add(node.values[first])
        return matrix.reshape((1,) * depth + node.shape)

    return jax.tree.map(densified, jax.tree.map(widened, unpack(tree)), is_leaf=_is_sparse)


def hollow(tree: Any, depth: int) -> Any:
    """Arrays with the shapes of one instance of a batch, packed or not, and no values."""

    def convert(leaf: Array) -> np.ndarray:
        return np.empty(leaf.shape[depth : -1 if leaf.dtype == np.uint32 else None], np.int8)

    return jax.tree.map(convert, tree)


def narrow(tree: Any, dtype: np.dtype) -> Any:
    """Floats in `dtype`, and integers in int32."""

    def convert(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        with np.errstate(over="ignore", under="ignore"):
            return array.astype(dtype if array.dtype.kind == "f" else np.int32)

    return jax.tree.map(convert, tree)


def batch_shape(tree: Any, depth: int) -> tuple[int, ...]:
    """Under `depth` levels of vmap, each leaf has that many leading axes, of size 1 where it is shared."""
    return np.broadcast_shapes(*(leaf.shape[:depth] for leaf in jax.tree.leaves(tree)))


def pick(tree: Any, index: tuple[int, ...]) -> Any:
    """One instance of a received batch, with its sparse matrices restored."""

    def entry(leaf: np.ndarray) -> np.ndarray:
        return leaf[(*(min(i, size - 1) for i, size in zip(index, leaf.shape, strict=False)), ...)]

    def convert(node: Any) -> Array:
        if isinstance(node, Sparse):
            return sp.csr_array((entry(node.values), (entry(node.rows), entry(node.columns))), node.shape)
        return entry(node)

    return jax.tree.map(convert, tree, is_leaf=_is_sparse)


def _is_sparse(node: Any) -> bool:
    return isinstance(node, Sparse)
