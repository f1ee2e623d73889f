"""Calling NumPy code from compiled JAX code, once for a whole vmap.

`jax.pure_callback` first turns the arguments into JAX arrays. For a large array that can be a copy queued on
the runtime's threads, and with one core the only such thread is the one that waits for the callback. This
primitive hands over the NumPy arrays as they are, so the callback never waits for the runtime.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxmp.base.arrays import Array


def call(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(depth, *arguments)`, which must be pure and return a pytree shaped as `like`.

    Under `depth` levels of vmap every leaf has that many leading axes more, of size 1 in an argument that
    is shared. The arguments are valid only during the call.
    """
    leaves, structure = jax.tree.flatten(arguments)
    outputs = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    results = _primitive.bind(*map(jnp.asarray, leaves), callee=_Callee(function, structure, outputs))
    return jax.tree.unflatten(jax.tree.structure(like), results)


@dataclasses.dataclass(frozen=True)
class _Callee:
    """The function as the primitive calls it: on flat leaves, under `depth` levels of vmap."""

    function: Callable[..., Any]
    structure: Any
    outputs: tuple[jax.core.ShapedArray, ...]
    depth: int = 0

    def __call__(self, *leaves: np.ndarray) -> list[np.ndarray]:
        return jax.tree.leaves(self.function(self.depth, *jax.tree.unflatten(self.structure, leaves)))


def _run(*leaves: Array, callee: _Callee) -> list[Array]:
    return list(map(jnp.asarray, callee(*map(np.asarray, leaves))))


def _lower(context: Any, *operands: Any, callee: _Callee) -> Sequence[Any]:
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, callee, None, operands, *types, has_side_effect=False, returns_token=False
    )[0]


def _batch(
    mapped: Any, leaves: Sequence[Array], axes: Sequence[int | None], *, callee: _Callee
) -> tuple[Any, Sequence[int | None]]:
    """One more level of vmap, over `mapped.size` instances. JAX asks even if all of them share every leaf."""
    if all(axis is None for axis in axes):
        return _primitive.bind(*leaves, callee=callee), [None] * len(callee.outputs)
    pairs = zip(leaves, axes, strict=True)
    leaves = [leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs]
    outputs = tuple(jax.core.ShapedArray((mapped.size, *each.shape), each.dtype) for each in callee.outputs)
    callee = dataclasses.replace(callee, outputs=outputs, depth=callee.depth + 1)
    return _primitive.bind(*leaves, callee=callee), [0] * len(outputs)


_primitive = Primitive("jaxmp_callback")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(lambda *_, callee: callee.outputs)
mlir.register_lowering(_primitive, _lower, cacheable=False)  # on a TPU, each call needs its own channel
batching.fancy_primitive_batchers[_primitive] = _batch
