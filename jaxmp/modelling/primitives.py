"""What JAX's primitives do to arrays of expressions. A rule raises `ValueError` with what it cannot take."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.modelling import expressions as e

_FIRST, _ALL = slice(1), slice(None)

# Those that only rearrange entries, with the inputs that hold the entries. The others are indices.
MOVES: dict[str, slice] = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "copy"), _FIRST),
    **dict.fromkeys(("split", "unstack", "tile", "gather", "dynamic_slice", "copy_p"), _FIRST),
    **dict.fromkeys(("concatenate", "stack", "pad"), _ALL),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}


def _broadcast(a: np.ndarray, p: dict[str, Any]) -> np.ndarray:
    sizes = dict(zip(p["broadcast_dimensions"], a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(i, 1) for i in range(len(p["shape"]))]), p["shape"])


# The commonest, which JAX would take some milliseconds each to compile.
_IN_NUMPY: dict[str, Callable[[np.ndarray, dict[str, Any]], np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "convert_element_type": lambda a, p: a.astype(p["new_dtype"]),
    "reshape": lambda a, p: a.transpose(p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"]),
    "slice": lambda a, p: a[
        *map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim)
    ],
    "squeeze": lambda a, p: a.squeeze(p["dimensions"]),
    "transpose": lambda a, p: a.transpose(p["permutation"]),
}


def bound(equation: Any, *inputs: Array) -> list[Array]:
    """The equation's results, by JAX."""
    typed = [
        each.astype(variable.aval.dtype) if isinstance(each, np.ndarray) else each
        for each, variable in zip(inputs, equation.invars, strict=True)
    ]
    results = equation.primitive.bind(*typed, **equation.primitive.get_bind_params(equation.params))
    return results if equation.primitive.multiple_results else [results]


def evaluated(equation: Any, inputs: list[Array]) -> list[Array]:
    """The same for known inputs."""
    if (shortcut := _IN_NUMPY.get(equation.primitive.name)) and isinstance(inputs[0], np.ndarray):
        return [np.asarray(shortcut(inputs[0], equation.params))]
    results = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
    return list(map(as_known, results if equation.primitive.multiple_results else [results]))


def as_known(value: Any) -> Array:
    """A random key has no NumPy form."""
    return value if jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended) else np.asarray(value)


def _entrywise(function: Callable[..., e.Value], arity: int = 1) -> Callable[..., Any]:
    return lambda _, *operands: np.frompyfunc(function, arity, 1)(*operands)


def _reducing(function: Callable[[list[e.Value]], e.Value]) -> Callable[..., Any]:
    def rule(equation: Any, a: np.ndarray) -> np.ndarray:
        axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
        lines = np.moveaxis(a, axes, range(-len(axes), 0)).reshape(
            math.prod(shape), math.prod(a.shape[i] for i in axes)
        )
        return np.array(list(map(function, lines.tolist())), object).reshape(shape)

    return rule


def _cumulative(function: Callable[[list[e.Value]], e.Value]) -> Callable[..., Any]:
    def rule(equation: Any, a: np.ndarray) -> np.ndarray:
        order = -1 if equation.params["reverse"] else 1
        lines = np.moveaxis(a, equation.params["axis"], -1)[..., ::order]
        found = [
            list(itertools.accumulate(lines[i], lambda u, v: function([u, v])))
            for i in np.ndindex(lines.shape[:-1])
        ]
        return np.moveaxis(
            np.array(found, object).reshape(lines.shape)[..., ::order], -1, equation.params["axis"]
        )

    return rule


def _product(u: e.Value, v: e.Value) -> e.Value:
    """As in JAX, 0 times ∞ is NaN."""
    offsets = [each.terms.get(0, 0.0) if type(each) is e.Expression else each for each in (u, v)]
    is_finite = all(type(each) is e.Expression or math.isfinite(each) for each in offsets)
    return (
        e.product(u, v)
        if is_finite or any(type(each) is e.Expression and each.terms.keys() - {0} for each in (u, v))
        else offsets[0] * offsets[1]
    )


def dot(left: list[e.Value], right: list[e.Value]) -> e.Value:
    for values, weights in (left, right), (right, left):
        if not any(type(each) is e.Expression and not each.space.is_data for each in weights):
            return e.total(values, weights)
    return e.total(list(map(e.product, left, right)))


def _dot_general(equation: Any, *operands: np.ndarray) -> np.ndarray:
    stacks = []
    for a, summed, batched in zip(operands, *equation.params["dimension_numbers"], strict=True):
        groups = batched, [i for i in range(a.ndim) if i not in (*summed, *batched)], summed
        sizes = [math.prod(a.shape[i] for i in group) for group in groups]
        stacks.append(a.transpose([i for group in groups for i in group]).reshape(sizes).tolist())
    sums = [dot(u, v) for left, right in zip(*stacks, strict=True) for u in left for v in right]
    return np.array(sums, object).reshape(equation.outvars[0].aval.shape)


def _scatter_add(equation: Any, a: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
    """The transpose of this operation takes each update's place from the places of `a`."""
    places, where = 1.0 + np.arange(a.size).reshape(a.shape), indices.astype(float)
    _, pull = jax.vjp(lambda added: bound(equation, 0 * places, where, added)[0], np.zeros(updates.shape))
    sums = [[0.0], *([each] for each in a.ravel())]
    for place, update in zip(np.ravel(pull(places)[0]).astype(int), updates.ravel(), strict=True):
        sums[place].append(update)
    return np.array(list(map(e.total, sums[1:])), object).reshape(a.shape)


def _converted(equation: Any, a: np.ndarray) -> np.ndarray:
    if not jnp.issubdtype(dtype := equation.params["new_dtype"], jnp.floating):
        raise ValueError(f"x cannot be turned into {dtype}; for whole numbers, use integrality")
    return a


def _is_nan(equation: Any, a: np.ndarray, _: np.ndarray) -> np.ndarray:
    if equation.invars[0] is not equation.invars[1]:
        raise ValueError("a comparison of x cannot be bounded; use min, max or clip")
    return np.zeros(a.shape, bool)


_LN2 = math.log(2)
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("add", "add_any"), _entrywise(lambda u, v: e.total((u, v)), 2)),
    **dict.fromkeys(("stop_gradient", "device_put", "real", "conj"), lambda _, a: a),
    "sub": _entrywise(lambda u, v: e.total((u, v), (1.0, -1.0)), 2),
    "neg": _entrywise(operator.neg),
    "mul": _entrywise(_product, 2),
    "div": _entrywise(e.quotient, 2),
    "pow": _entrywise(e.power, 2),
    "integer_pow": lambda equation, a: _entrywise(e.power, 2)(equation, a, float(equation.params["y"])),
    "square": _entrywise(lambda u: e.power(u, 2.0)),
    "sqrt": _entrywise(lambda u: e.power(u, 0.5)),
    "rsqrt": _entrywise(lambda u: e.power(u, -0.5)),
    "exp": _entrywise(e.exp),
    "exp2": _entrywise(lambda u: e.exp(_LN2 * u)),
    "expm1": _entrywise(lambda u: e.exp(u) - 1.0),
    "log": _entrywise(e.log),
    "log1p": _entrywise(lambda u: e.log(1.0 + u)),
    "log2": _entrywise(lambda u: e.quotient(e.log(u), _LN2)),
    "logistic": _entrywise(lambda u: e.quotient(1.0, 1.0 + e.exp(-u))),
    "abs": _entrywise(e.absolute),
    "max": _entrywise(lambda u, v: e.maximum([u, v]), 2),
    "min": _entrywise(lambda u, v: e.minimum([u, v]), 2),
    "clamp": _entrywise(lambda low, u, high: e.minimum([e.maximum([u, low]), high]), 3),
    "reduce_sum": _reducing(e.total),
    "reduce_prod": _reducing(e.product_of),
    "reduce_max": _reducing(e.maximum),
    "reduce_min": _reducing(e.minimum),
    "cumsum": _cumulative(e.total),
    "cumprod": _cumulative(e.product_of),
    "cummax": _cumulative(e.maximum),
    "cummin": _cumulative(e.minimum),
    "dot_general": _dot_general,
    "scatter-add": _scatter_add,
    "convert_element_type": _converted,
    # JAX's own functions ask these two, and a point at which they would say otherwise is infeasible.
    "is_finite": lambda _, a: np.ones(a.shape, bool),
    "ne": _is_nan,
}

# JAX's functions that are better known by their names than by their primitives.
WHOLE: dict[str, Callable[..., Any]] = {
    "logaddexp": np.frompyfunc(lambda u, v: e.log_sum_exp([u, v]), 2, 1),
    "hypot": np.frompyfunc(lambda u, v: e.norm([u, v]), 2, 1),
    "xlogy": np.frompyfunc(e.xlogy, 2, 1),
}
