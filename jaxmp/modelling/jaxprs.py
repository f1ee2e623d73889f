"""Interpreting a jaxpr. Each array is known, or is `Data`, or depends on x and holds `Expression`s."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from jaxmp.base.arrays import Array
from jaxmp.modelling import primitives
from jaxmp.modelling.expressions import Space, total

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
_JAX = os.path.dirname(jax.__file__) + os.sep
_SUPPORTED = (
    "+ - * / @, sums, products, indexing, constant powers, sqrt, exp, logarithms, logsumexp, abs, min, max, "
    "clip and norms"
)


class Data(NamedTuple):
    """The array in a `Program`'s register. It has the entries `places` of that in the register `source`."""

    register: int
    source: int
    places: np.ndarray


class Refused(NamedTuple):
    """The result of an operation that cannot be bounded. That matters only if the value needs it."""

    reason: str


class Step(NamedTuple):
    function: Callable[..., Sequence[Array]]
    inputs: Sequence[Data | np.ndarray]
    outputs: range  # registers


class Program(NamedTuple):
    """From the args to a function's data: the arrays in the `sources`, one after another."""

    closure: dict[int, Array]  # by register. The args have the first ones
    steps: list[Step]
    sources: list[int]
    sizes: list[int]

    @property
    def closes_over_tracers(self) -> bool:
        return bool(self.closure)

    def run(self, args: list[Array], xp: Any) -> Array:
        registers = dict(enumerate(args)) | self.closure
        if self.steps:
            wide = {"f": float, "i": int, "u": int, "b": bool}
            registers |= {
                i: jnp.asarray(each, wide.get(each.dtype.kind, float)) for i, each in enumerate(args)
            }
        for function, inputs, outputs in self.steps:
            values = function(
                *(registers[each.register] if isinstance(each, Data) else each for each in inputs)
            )
            registers |= zip(outputs, values, strict=True)
        return xp.concatenate([xp.zeros(0), *(xp.asarray(registers[i], float).ravel() for i in self.sources)])

    def on_the_host(self, args: list[Array]) -> np.ndarray:
        with _at_once() if self.steps else contextlib.nullcontext():
            return self.run(args, np)


class Interpreter:
    """For one jaxpr, whose first input is x. The `data` get their variables as they are first used."""

    def __init__(self, n: int) -> None:
        self.space, self.data = Space(n), Space(sys.maxsize // 2, is_data=True)
        self._closure: dict[int, Array] = {}
        self._steps: list[Step] = []
        self._sizes: list[int] = []  # of all the registers
        self._entries: dict[int, np.ndarray] = {}  # of the sources in use

    def run(self, closed: Any) -> np.ndarray:
        """The value, as an array of floats and expressions. Raises `ValueError` if it cannot be bounded."""
        x = _objects([self.space.variable(j) for j in range(self.space.n)])
        args = [self._register(each.aval.shape) for each in closed.jaxpr.invars[1:]]
        with _at_once():
            [value] = self._call(closed, [x, *args], None)
        if isinstance(value, Refused):
            raise ValueError(value.reason)
        value = self._as_objects(value)
        self.data.width = sum(self.program().sizes)
        return value

    def program(self) -> Program:
        needed, steps = set(self._entries), []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.outputs):
                steps.append(step)
                needed.update(each.register for each in step.inputs if isinstance(each, Data))
        return Program(
            self._closure, steps[::-1], list(self._entries), [self._sizes[i] for i in self._entries]
        )

    def _call(self, closed: Any, inputs: list[Any], caller: Any) -> list[Any]:
        """`caller` is the user's own call, within one of JAX's functions, whose lines may be from another."""
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values |= zip(jaxpr.constvars, map(self._constant, getattr(closed, "consts", ())), strict=True)

        def read(atom: Any) -> Any:
            aval = atom.aval
            return np.asarray(atom.val, aval.dtype) if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, list(map(read, equation.invars)), caller)
            values |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: Any, inputs: list[Any], caller: Any) -> Sequence[Any]:
        """By what the inputs are."""
        name, count = equation.primitive.name, len(equation.outvars)
        if refused := [each for each in inputs if isinstance(each, Refused)]:
            return refused[:1] * count
        if not any(map(_varies, inputs)):
            return self._of_data(equation, inputs)
        try:
            if name not in _CALLS:
                return self._of_x(equation, inputs)
            inner = equation.params[_CALLS[name]]
            whole, is_library = _name_of(equation), _JAX in (_origin(equation).func_src_info or _JAX)
            if is_library and whole in primitives.WHOLE and count == 1:
                return [_objects(primitives.WHOLE[whole](*map(self._as_objects, inputs)))]
        except (ValueError, ZeroDivisionError) as error:
            cause = "it divides by 0" if isinstance(error, ZeroDivisionError) else str(error)
            within = f" in {_name_of(caller)}" if caller else ""
            place = source_info_util.summarize((caller or equation).source_info)
            return [Refused(f"jaxmp cannot take {name}{within} at {place}: {cause}")] * count
        return self._call(inner, inputs, caller or (equation if is_library else None))

    def _of_data(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        """Known inputs give known results. Data that are only rearranged need no step of their own."""
        name, function = equation.primitive.name, functools.partial(primitives.bound, equation)
        if not any(isinstance(each, Data) for each in inputs):
            return primitives.evaluated(equation, inputs)
        results = self._step(function, inputs, [each.aval.shape for each in equation.outvars])
        if len(inputs) > 1 or len(results) > 1 or name not in (*primitives.MOVES, "convert_element_type"):
            return results
        if name in primitives.MOVES:
            [places] = primitives.evaluated(equation, [inputs[0].places])
        elif not jnp.issubdtype(equation.params["new_dtype"], jnp.floating):
            return results
        else:
            places = inputs[0].places
        return [results[0]._replace(source=inputs[0].source, places=places)]

    def _of_x(self, equation: Any, inputs: list[Any]) -> Sequence[np.ndarray]:
        name = equation.primitive.name
        if name in primitives.MOVES:
            return self._moved(equation, inputs)
        if name not in primitives.RULES:
            raise ValueError(f"it cannot be bounded. x may be combined by {_SUPPORTED}")
        if name.startswith("scatter") and isinstance(inputs[1], Data):
            raise ValueError("its indices come from args; let f close over them instead")
        result = primitives.RULES[name](equation, *map(self._as_objects, inputs))
        return [result if getattr(result, "dtype", None) == np.bool_ else _objects(result)]

    def _moved(self, equation: Any, inputs: list[Any]) -> list[np.ndarray]:
        """The primitive is applied to the places of the entries."""
        moved = range(len(inputs))[primitives.MOVES[equation.primitive.name]]
        pool, numbered = np.array([math.nan], object), list(inputs)  # NaN fills what is out of range
        for i in moved:
            entries = self._as_objects(inputs[i])
            numbered[i] = len(pool) + np.arange(entries.size, dtype=float).reshape(entries.shape)
            pool = np.append(pool, entries)
        if not any(isinstance(each, Data) for each in numbered):
            found = primitives.evaluated(equation, numbered)
            return [_objects(pool[np.nan_to_num(places).astype(int)]) for places in found]
        if any(
            self.space.is_partial(j)
            for each in pool
            for j in (*self.space.terms_of(each), *self.space.guards_of(each))
        ):
            raise ValueError("args choose among values that may be undefined; let f close over the choice")
        shape = equation.outvars[0].aval.shape
        choices = np.arange(1.0, len(pool))
        if equation.primitive.name == "select_n":
            choices = np.stack([np.broadcast_to(each, shape) for each in numbered[1:]], axis=-1)
        choices = np.broadcast_to(choices, (*shape, choices.shape[-1]))

        def is_chosen(*given: Array) -> list[Array]:
            return [primitives.bound(equation, *given)[0][..., None] == choices]

        weights = self._as_objects(self._step(is_chosen, numbered, [choices.shape])[0])
        pairs = zip(
            pool[choices.astype(int)].reshape(-1, choices.shape[-1]),
            weights.reshape(-1, choices.shape[-1]),
            strict=True,
        )
        return [_objects([total(list(values), list(own)) for values, own in pairs]).reshape(shape)]

    def _step(self, function: Any, inputs: list[Any], shapes: list[tuple[int, ...]]) -> list[Data]:
        self._steps.append(Step(function, inputs, range(len(self._sizes), len(self._sizes) + len(shapes))))
        return list(map(self._register, shapes))

    def _register(self, shape: tuple[int, ...]) -> Data:
        self._sizes.append(size := math.prod(shape))
        return Data(len(self._sizes) - 1, len(self._sizes) - 1, np.arange(size, dtype=float).reshape(shape))

    def _constant(self, value: Any) -> Data | Array:
        if not isinstance(value, jax.core.Tracer):
            return primitives.as_known(value)
        self._closure[len(self._sizes)] = value
        return self._register(value.shape)

    def _as_objects(self, value: Data | np.ndarray) -> np.ndarray:
        if not isinstance(value, Data):
            if np.iscomplexobj(value):
                raise ValueError("it has complex numbers")
            return value if value.dtype == object else value.astype(float).astype(object)
        if value.source not in self._entries:
            first = sum(self._sizes[i] for i in self._entries)
            entries = [self.data.variable(first + i) for i in range(self._sizes[value.source])]
            self._entries[value.source] = _objects(entries)
        return _objects(self._entries[value.source][value.places.astype(int)])


@contextlib.contextmanager
def _at_once() -> Iterator[None]:
    """JAX computes here, whatever transform is tracing around it, and in float64."""
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        jax.transfer_guard("allow"),
        np.errstate(all="ignore"),
    ):
        yield


def _origin(call: Any) -> Any:
    inner = call.params[_CALLS[call.primitive.name]]
    return getattr(inner, "jaxpr", inner).debug_info


def _name_of(call: Any) -> str:
    return call.params.get("name") or _origin(call).func_name


def _varies(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _objects(values: Any) -> np.ndarray:
    return np.asarray(values, object)
