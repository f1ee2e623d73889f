"""A solve as an operation that JAX can trace, batch and differentiate.

Each problem is passed twice: `values` in JAX's float type, for the derivatives, and `packed` exactly, for
the solver. So concrete float64 data reach the solver unrounded even when x64 is off.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxmp.base.arrays import Array, real_array
from jaxmp.base.compiling import ieee
from jaxmp.first_stage.shapes import Shape, shape_of
from jaxmp.pipeline.options import Options
from jaxmp.problem import Problem, concrete, instance, map_arrays, stack_size
from jaxmp.result import Result, stack
from jaxmp.runtime.chunks import require_sequence, single, starts
from jaxmp.runtime.transforms import derivatives, device, host, primitives, wire
from jaxmp.runtime.transforms.answers import Answer, Pairs, Request


def is_transformed() -> bool:
    """Whether a transform is tracing. The data do not tell: under jit they may all be concrete."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """Outside jit, NumPy data go to the device on purpose, and unknown fields are NaN on purpose."""
    with jax.transfer_guard_host_to_device("allow"), jax.debug_nans(False), jax.debug_infs(False):
        yield


@_own_settings()
def solve_each(pairs: Sequence[tuple[Problem, Any]], options: Options) -> list[Result]:
    """Solve each problem from its x0, all in one operation."""
    return _results(*_operands(pairs, options))


@_own_settings()
def solve_many(problems: Any, x0: Any, options: Options) -> Result:
    """`solve_batch` under a transform."""
    if isinstance(problems, Problem):
        problems = concrete(problems)
        count = stack_size(problems)
        has_gaps = isinstance(x0, list | tuple) and any(row is None for row in x0)
        if count is not None and not has_gaps:
            return _solve_stack(problems, count, x0, options)
        problems = [instance(problems, index) for index in range(1 if count is None else count)]
    require_sequence(problems)
    given = list(problems)
    start_for, pairs = starts(x0, len(given)), []
    for index, item in enumerate(given):
        if (problem := single(item)) is None:
            raise ValueError(f"problems[{index}] must be a single Problem, but it is {item!r:.60}")
        pairs.append((problem, start_for(index)))
    if not pairs:
        return jax.tree.map(jnp.asarray, wire.narrow(stack([]), jnp.result_type(float)))

    def stacked(*leaves: Array) -> Array:
        widest = max(leaf.size for leaf in leaves)
        return jnp.stack(
            [
                leaf
                if leaf.size == widest
                else jnp.pad(leaf, (0, widest - leaf.size), constant_values=jnp.nan)
                for leaf in leaves
            ]
        )

    return jax.tree.map(stacked, *solve_each(pairs, options))


def _solve_stack(problem: Problem, count: int, x0: Any, options: Options) -> Result:
    starts(x0, count)  # for its check of the count
    x0 = None if x0 is None else real_array("x0", x0)
    axes = map_arrays(lambda _, array, rank: 0 if array.ndim > rank else None, problem)
    x0_axis = 0 if np.ndim(x0) > 1 else None
    request, values, packed = _operands([(problem, x0)], options)
    solve = jax.vmap(functools.partial(_results, request), in_axes=((axes,), ((axes, x0_axis),)))
    return solve(values, packed)[0]


def _operands(
    pairs: Sequence[tuple[Problem, Any]], options: Options
) -> tuple[Request, tuple[Problem, ...], Pairs]:
    options.refuse(["callback", "device", "chunk_size"], "under a JAX transform")
    dtype = jnp.result_type(float)
    data = wire.without_scipy(tuple(pairs))

    def on_traced(function: Any, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: function(leaf) if isinstance(leaf, jax.Array) else leaf, tree)

    data = on_traced(lambda leaf: leaf.astype(dtype), data)
    values = wire.narrow(tuple(problem for problem, _ in data), dtype)
    request = Request(dataclasses.replace(options, x0=None), dtype, _shapes(pairs, options))
    return request, values, wire.pack(on_traced(jax.lax.stop_gradient, data))


def _shapes(pairs: Sequence[tuple[Problem, Any]], options: Options) -> tuple[Shape | None, ...]:
    """The first stage's shapes. One that allows for convex terms also serves problems that have none."""
    if not ieee.is_the_default():
        return (None,) * len(pairs)
    shapes = [shape_of(problem, options) for problem, _ in pairs]
    general = [shape and shape._replace(has_convex=True) for shape in shapes]
    present = set(shapes)
    return tuple(wider if wider in present else shape for shape, wider in zip(shapes, general, strict=True))


@functools.partial(jax.jit, static_argnums=0)
def _results(request: Request, values: tuple[Problem, ...], packed: Pairs) -> list[Result]:
    return [answer.result for answer in _answers(request, values, packed)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answers(request: Request, values: tuple[Problem, ...], packed: Pairs) -> list[Answer]:
    like = [request.unknown(problem) for problem in values]
    answers = primitives.on_device(device.DeviceSolver(request), like, packed)
    return [Answer(wire.unpack(result), wire.unpack(point), exact) for result, point, exact in answers]


@_answers.defjvp
def _answers_jvp(request: Request, primals: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Any, Any]:
    """One search gives the answers, with the points from which their derivatives follow."""
    values, packed = primals
    answers = _answers(dataclasses.replace(request, with_points=True), values, packed)
    moves = []
    for problem, change, (data, _), shape, (result, point, exact) in zip(
        values, changes[0], packed, request.shapes, answers, strict=True
    ):
        assert point is not None
        solve_kkt = functools.partial(_solve_kkt, shape is not None, (data, exact))
        moved = derivatives.tangents(problem, change, result, point, solve_kkt)
        moves.append(Answer(*moved, derivatives.still(exact)))
    if request.with_points:
        return answers, moves
    answers, moves = ([Answer(each.result, None, None) for each in part] for part in (answers, moves))
    return answers, moves


def _solve_kkt(is_small: bool, data: Any, right: Array) -> Array:
    """On the device the linear algebra has the problem's size, and on the host that of its face."""
    packed = wire.pack(right)
    if is_small:
        return wire.unpack(primitives.on_device(device.kkt_solver, packed, data, packed))
    return wire.unpack(primitives.on_host(host.kkt_solver, packed, data, packed))
