"""Compiling a function with loops and branches as a single CPU kernel.

XLA otherwise starts each operation on its own, which for small arrays costs several times the arithmetic.
It makes one kernel of a call that has the attribute `xla_cpu_small_call`. Such a kernel cannot hold an
operation that XLA hands to a library, and compiling it then fails, so the function is inspected first.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxmp.base.arrays import Array

# Whether this JAX is one on which the undocumented parts of XLA that jaxmp uses have been tried.
IS_CHECKED_JAX = jax.__version_info__[:2] == (0, 10)

_LIBRARY_REDUCTION = 4096  # entries from which on XLA hands a reduction to YNNPACK


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function. Where XLA can, it compiles it as one kernel.

    The kernel gets all the arguments in one vector, because XLA aborts the process if simplification leaves
    such a kernel with a parameter that it does not use. They must be float64, int32 or bool.
    """

    def call(*arguments: Any) -> Any:
        """Pack the arguments, and call a kernel that unpacks them."""
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
        ends = np.cumsum([0, *(leaf.size for leaf in leaves)])
        places = [(slice(ends[i], ends[i + 1]), leaf.shape, leaf.dtype) for i, leaf in enumerate(leaves)]

        @jax.jit
        def kernel(vector: Array) -> Any:
            parts = [vector[span].reshape(shape).astype(dtype) for span, shape, dtype in places]
            return function(*jax.tree.unflatten(structure, parts))

        def tagged(vector: Array) -> Any:
            return set_xla_metadata(kernel(vector), xla_cpu_small_call="true", inlineable="false")

        vector = jnp.concatenate([leaf.ravel().astype(jnp.float64) for leaf in leaves])
        if any(map(_needs_a_library, _equations(kernel.trace(vector).jaxpr.jaxpr))):
            return kernel(vector)
        is_safe = IS_CHECKED_JAX or _compiles(tagged, vector)
        return (tagged if is_safe else kernel)(vector)

    return call


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if isinstance(inner, ClosedJaxpr | Jaxpr):
                    yield from _equations(inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner)


def _needs_a_library(equation: JaxprEqn) -> bool:
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    if name in ("reduce_sum", "reduce_max", "reduce_min"):
        return operands[0].size >= _LIBRARY_REDUCTION  # type: ignore[attr-defined]
    if name == "dot_general":
        return all(operand.ndim > 1 for operand in operands)  # type: ignore[attr-defined]
    return name in ("eigh", "sort") or name.startswith("scatter")


def _compiles(function: Callable[..., Any], vector: Array) -> bool:
    try:
        jax.jit(function).lower(jax.ShapeDtypeStruct(vector.shape, vector.dtype)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
