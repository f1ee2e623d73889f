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
from jaxmp.base.compiling.features import feature
from jaxmp.base.compiling.program import Program, shapes_of

_LIBRARY_REDUCTION = 4096  # entries from which on XLA hands a reduction to YNNPACK
_SAMPLE_SIDE = 400  # more than the rows and the columns of the largest tableau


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

        vector = jnp.concatenate([leaf.ravel().astype(jnp.float64) for leaf in leaves])
        if any(map(_needs_a_library, _equations(kernel.trace(vector).jaxpr.jaxpr))) or not _is_supported():
            return kernel(vector)
        return _tagged(kernel, vector)

    return call


def _tagged(kernel: Callable[[Array], Any], vector: Array) -> Any:
    return set_xla_metadata(kernel(vector), xla_cpu_small_call="true", inlineable="false")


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


@feature
def _is_supported() -> bool:
    """Whether this XLA compiles a sample: control flow around the largest operations that we allow."""

    def step(x: Array) -> Array:
        matrix = x[: _SAMPLE_SIDE**2].reshape(_SAMPLE_SIDE, _SAMPLE_SIDE)
        short, row = x[: _LIBRARY_REDUCTION - 1], matrix[jnp.argmax(matrix[0])]
        total = short.sum() + short.max() + short.min() + (matrix @ row) @ (row @ matrix)
        return jax.lax.cond(total > 0, jnp.log, jnp.exp, x + total)

    sample = jax.jit(lambda x: jax.lax.while_loop(lambda x: x[0] > 0, step, x))
    return bool(Program(_tagged, (sample,), shapes_of(np.empty(_SAMPLE_SIDE**2))).compile())
