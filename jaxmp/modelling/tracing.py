"""A function written with `jax.numpy` as a `Graph`, and the data that go with it."""

import collections
import dataclasses
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array, is_traced, real_array
from jaxmp.modelling.graph import Graph, graph_of
from jaxmp.modelling.jaxprs import Interpreter, Program

_KEPT_FOR_EACH = 16  # traces of one function, for different shapes
_CONTAINER_DEPTH = 4  # how far the values that a function refers to are followed


class Traced(NamedTuple):
    graph: Graph
    shape: tuple[int, ...]  # of the function's value
    data: Array


@dataclasses.dataclass
class _Trace:
    graph: Graph
    shape: tuple[int, ...]
    program: Program
    narrow: Program | None = None  # the same in 32 bits, once that has been needed


_TRACES: weakref.WeakKeyDictionary[Any, collections.OrderedDict] = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


def traced(f: Callable[..., Any], n: int, args: tuple[Any, ...]) -> Traced:
    """Raises `ValueError` for an operation on x that cannot be bounded."""
    leaves, structure = jax.tree.flatten(args, is_leaf=_is_list_of_numbers)
    leaves = [_as_array(f"args, in its array {i},", leaf) for i, leaf in enumerate(leaves)]
    trace = _trace_of(f, n, structure, leaves)
    program = trace.program
    if not (program.closes_over_tracers or is_traced(leaves)):
        return Traced(trace.graph, trace.shape, program.on_the_host(leaves))
    if program.steps and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        # JAX cannot differentiate float64 steps where x64 is off, so the data's own steps are traced again.
        program = trace.narrow = trace.narrow or _interpreted(f, n, structure, leaves)[0].program()
        if program.sizes != trace.program.sizes:
            raise ValueError("f uses its data differently in float32 and float64; turn jax_enable_x64 on")
    return Traced(trace.graph, trace.shape, program.run(leaves, jnp))


def _trace_of(f: Callable[..., Any], n: int, structure: Any, leaves: list[Array]) -> _Trace:
    """From the cache, if f has args, and neither their shapes nor what f refers to has changed."""
    try:
        with _LOCK:
            known = _TRACES.setdefault(f, collections.OrderedDict()) if leaves else {}
    except TypeError:  # it has no weak reference, or no hash
        known = {}
    held: list[Any] = []  # so that no other object takes an id that is in the key
    shapes = tuple((leaf.shape, leaf.dtype.kind) for leaf in leaves)
    key = leaves and (n, structure, shapes, _fingerprint(f, _CONTAINER_DEPTH, held))
    if key and key in known:
        return known[key][0]
    with jax.enable_x64(True):
        interpreter, value = _interpreted(f, n, structure, leaves)
    graph = graph_of(interpreter.space, value.ravel().tolist(), interpreter.data)
    trace = _Trace(graph, value.shape, interpreter.program())
    if key and not trace.program.closes_over_tracers:
        with _LOCK:
            known[key] = trace, [each for each in held if each is not f]
            if len(known) > _KEPT_FOR_EACH:
                del known[next(iter(known))]
    return trace


def _interpreted(
    f: Callable[..., Any], n: int, structure: Any, leaves: list[Array]
) -> tuple[Interpreter, np.ndarray]:
    """In the widest types that the caller has allowed."""

    def flat(x: Array, *given: Array) -> Array:
        value = f(x, *jax.tree.unflatten(structure, given))
        if value is None or isinstance(value, dict | str):
            raise ValueError(f"f must return an array of numbers, but it returned {value!r:.60}")
        return jnp.asarray(value)

    wide = {"f": float, "i": int, "u": int, "b": bool}
    shapes = [
        jax.ShapeDtypeStruct(leaf.shape, jnp.result_type(wide.get(leaf.dtype.kind, float))) for leaf in leaves
    ]
    try:
        closed = jax.make_jaxpr(flat)(jax.ShapeDtypeStruct((n,), jnp.result_type(float)), *shapes)
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise ValueError(_needs_a_value(error)) from error
    interpreter = Interpreter(n)
    return interpreter, interpreter.run(closed)


def _needs_a_value(error: Exception) -> str:
    place, link = "", error.__traceback__
    while link is not None:
        code, library = link.tb_frame.f_code, link.tb_frame.f_globals.get("__name__", "").partition(".")[0]
        place = place if library in ("jax", "jaxmp", "numpy") else f" at {code.co_filename}:{link.tb_lineno}"
        link = link.tb_next
    return (
        f"f asks for the value of x or of args{place}, as `if`, `range`, `math` and `numpy` do; write it "
        "with jax.numpy, and let f close over any number that sets a shape"
    )


def _is_list_of_numbers(node: Any) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(item, int | float) or _is_list_of_numbers(item) for item in node)
    )


def _as_array(name: str, leaf: Any) -> Array:
    if isinstance(leaf, jax.core.Tracer):
        return leaf
    array = np.asarray(leaf)
    return array if array.dtype.kind in "biuf" else real_array(name, array)


def _fingerprint(value: Any, depth: int, held: list[Any]) -> Hashable:
    """It changes with what a function closes over and with the globals that it names, unlike `jit`'s key."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, hash(value.tobytes())
    if isinstance(value, int | float | str | np.generic):
        return type(value).__name__, value
    held.append(value)
    if not depth or isinstance(value, types.ModuleType | type | jax.Array):
        return id(value)
    return id(value), *(_fingerprint(part, depth - 1, held) for part in _parts_of(value))


def _parts_of(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        if value.__module__ and value.__module__.partition(".")[0] in ("jax", "numpy"):
            return []
        codes, names = [value.__code__], list[str]()
        for code in codes:
            names += code.co_names
            codes += [each for each in code.co_consts if isinstance(each, types.CodeType)]
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [*cells, *(value.__defaults__ or ()), *map(value.__globals__.get, names)]
    if isinstance(value, list | tuple | dict):
        return list(value.values() if isinstance(value, dict) else value)
    named = (getattr(value, name, None) for name in ("__func__", "__self__", "func", "args", "keywords"))
    return [*named, *getattr(value, "__dict__", {}).values()] if value is not None else []
