"""Two ways to call a function from traced code, once for a whole vmap: on the host, and on the device.

`on_host` runs NumPy code. `jax.pure_callback` would first turn the arguments into JAX arrays. For a large
array that can be a copy queued on the runtime's threads, and with one core the only such thread is the one
that waits for the callback. This hands over the NumPy arrays as they are, so it never waits for the runtime.

`on_device` runs JAX code in float64, even if the program around it has x64 off. The function is traced only
when that program is lowered, so no transform ever sees a float64.

Both call `function(depth, *arguments)`, which must be pure and return a pytree shaped as `like`. Under
`depth` levels of vmap every leaf has that many leading axes more, of size 1 in an argument that is shared.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxmp.base.arrays import Array
from jaxmp.base.compiling.settings import kernel_settings
from jaxmp.runtime.transforms import cpu_callback


def on_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """The arguments are valid only during the call."""
    return _bind(_on_host, function, like, arguments)


def on_device(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """The function also gets the keyword `platform`."""
    return _bind(_on_device, function, like, arguments)


def call_host(function: Callable[..., Any], depth: int, platform: str, fallback: Any, *arguments: Any) -> Any:
    """`on_host` from within `on_device`, at its `depth`. After Ctrl-C, the result may be `fallback`."""
    if platform != "cpu" or not cpu_callback.is_supported():
        return on_host(lambda _, *given: function(depth, *given), fallback, *arguments)
    (leaves, structure), (fallbacks, like) = jax.tree.flatten(arguments), jax.tree.flatten(fallback)
    return jax.tree.unflatten(
        like, cpu_callback.call(_Callee(function, structure, (), depth), fallbacks, leaves)
    )


@dataclasses.dataclass(frozen=True)
class _Callee:
    """The function as a primitive calls it: on flat leaves, under `depth` levels of vmap."""

    function: Callable[..., Any]
    structure: Any
    outputs: tuple[jax.core.ShapedArray, ...]
    depth: int = 0

    def __call__(self, *leaves: Array, **keywords: Any) -> list[Array]:
        arguments = jax.tree.unflatten(self.structure, leaves)
        return jax.tree.leaves(self.function(self.depth, *arguments, **keywords))


def _bind(primitive: Primitive, function: Callable[..., Any], like: Any, arguments: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    outputs = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    results = primitive.bind(*map(jnp.asarray, leaves), callee=_Callee(function, structure, outputs))
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _run_on_host(*leaves: Array, callee: _Callee) -> list[Array]:
    return list(map(jnp.asarray, callee(*map(np.asarray, leaves))))


def _lower_to_host(context: Any, *operands: Any, callee: _Callee) -> Sequence[Any]:
    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, callee, None, operands, *types, has_side_effect=False, returns_token=False
    )[0]


def _run_on_device(*leaves: Array, callee: _Callee) -> list[Array]:
    with jax.disable_jit(False):
        return _bind_under_jit(callee, *leaves)


@functools.partial(jax.jit, static_argnums=0)
def _bind_under_jit(callee: _Callee, *leaves: Array) -> list[Array]:
    return _on_device.bind(*leaves, callee=callee)


def _lower_to_device(context: Any, *operands: Any, callee: _Callee) -> Sequence[Any]:
    platforms = context.platforms or context.module_context.platforms
    platform = next((name for name in platforms if name != "cpu"), "cpu")
    with kernel_settings():
        return mlir.lower_fun(functools.partial(callee, platform=platform), multiple_results=True)(
            context, *operands
        )


def _batch(
    primitive: Primitive, mapped: Any, leaves: Sequence[Array], axes: Sequence[int | None], *, callee: _Callee
) -> tuple[Any, Sequence[int | None]]:
    """One more level of vmap, over `mapped.size` instances. JAX asks even if all of them share every leaf."""
    if all(axis is None for axis in axes):
        return primitive.bind(*leaves, callee=callee), [None] * len(callee.outputs)
    pairs = zip(leaves, axes, strict=True)
    leaves = [leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs]
    outputs = tuple(jax.core.ShapedArray((mapped.size, *each.shape), each.dtype) for each in callee.outputs)
    callee = dataclasses.replace(callee, outputs=outputs, depth=callee.depth + 1)
    return primitive.bind(*leaves, callee=callee), [0] * len(outputs)


def _primitive(name: str, run: Callable[..., Any], lower: Callable[..., Any]) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(lambda *_, callee: callee.outputs)
    mlir.register_lowering(primitive, lower, cacheable=False)  # on a TPU, each callback needs its own channel
    batching.fancy_primitive_batchers[primitive] = functools.partial(_batch, primitive)
    return primitive


_on_host = _primitive("jaxmp_on_host", _run_on_host, _lower_to_host)
_on_device = _primitive("jaxmp_on_device", _run_on_device, _lower_to_device)
