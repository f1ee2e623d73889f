"""A callback on the CPU that JAX's persistent cache accepts.

JAX stores no program that has one of its own callbacks, so each process would compile the first stage
anew. This is a call of XLA's foreign function interface instead. Its first operand is a number under which
lowering, which every process does for itself, has registered the Python function.
"""

import ctypes
import functools
import math
import zlib
from collections.abc import Callable, Sequence
from ctypes import POINTER, c_int, c_int64, c_size_t, c_uint32, c_void_p
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.compiling.features import feature
from jaxmp.base.compiling.program import Program, shapes_of
from jaxmp.base.compiling.settings import actual_device, kernel_settings

_TARGET = "jaxmp_cpu_callback"
_API_VERSION, _METADATA_EXTENSION = (0, 3), 1  # these and the structures are those of xla/ffi/api/c_api.h


def _structure(**fields: Any) -> Any:
    """The leading fields of one of XLA's structures, each of which starts with its size."""
    return type("Structure", (ctypes.Structure,), {"_fields_": [("size", c_size_t), *fields.items()]})


_Version = _structure(extension=c_void_p, major=c_int, minor=c_int)
_Extension = _structure(
    kind=c_int, next=c_void_p, metadata=POINTER(_structure(version=_Version, traits=c_uint32))
)
_Buffer = _structure(extension=c_void_p, dtype=c_int, data=c_void_p)
_Buffers = _structure(extension=c_void_p, count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer)))
_Frame = _structure(
    extension=POINTER(_Extension),
    api=c_void_p,
    context=c_void_p,
    stage=c_int,
    operands=_Buffers,
    results=_Buffers,
)


class _Registered(NamedTuple):
    function: Callable[..., Sequence[np.ndarray]]
    inputs: tuple[jax.ShapeDtypeStruct, ...]
    outputs: tuple[jax.ShapeDtypeStruct, ...]


_registry: dict[int, _Registered] = {}


def call(function: Any, fallbacks: Sequence[Array], operands: Sequence[Array]) -> list[Array]:
    """`function(*operands)`, or `fallbacks` if it raises. It must be comparable, with a stable repr."""
    _register_target()
    inputs, outputs = (
        tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in part) for part in (operands, fallbacks)
    )
    number = _number_of(_Registered(function, inputs, outputs))

    # The number is updated in place, to 0 once the results are complete.
    flag = jax.ShapeDtypeStruct((), np.uint32)
    left, *results = jax.ffi.ffi_call(_TARGET, (flag, *outputs), input_output_aliases={0: 0})(
        np.uint32(number), *operands
    )
    return [jnp.where(left == 0, result, other) for result, other in zip(results, fallbacks, strict=True)]


@feature
def is_supported() -> bool:
    """Whether a number makes the round trip. XLA refuses a handler for an interface that it has dropped."""
    actual_device(None)  # so that the refusal comes at once, and not when JAX starts
    one = np.ones(1)
    compiled = Program(lambda x: call(_negated, [x], [x]), (), shapes_of(one)).compile()
    with kernel_settings(), jax.transfer_guard("allow"):
        return np.array_equal(compiled(one), [-one])


def _negated(x: np.ndarray) -> list[np.ndarray]:
    return [-x]


def _number_of(entry: _Registered) -> int:
    """A positive number for this entry alone, and nearly always the same in another process."""
    number = 1 + zlib.crc32(repr(entry).encode()) // 2
    while _registry.setdefault(number, entry) != entry:
        number += 1
    return number


@ctypes.CFUNCTYPE(None, c_void_p)
def _handle(address: int) -> None:
    """XLA first asks for the version of its interface that this speaks, and later for the calls."""
    frame = _Frame.from_address(address)
    if frame.extension and frame.extension[0].kind == _METADATA_EXTENSION:
        metadata = frame.extension[0].metadata[0]
        (metadata.version.major, metadata.version.minor), metadata.traits = _API_VERSION, 0
        return
    number = _view(frame.results, 0, jax.ShapeDtypeStruct((), np.uint32))
    function, inputs, outputs = _registry[int(number)]
    found = function(*(_view(frame.operands, place, like) for place, like in enumerate(inputs, 1)))
    for place, (array, like) in enumerate(zip(found, outputs, strict=True), 1):
        _view(frame.results, place, like)[...] = array
    number[...] = 0


# XLA wants a null pointer back. After an exception, such as Ctrl-C, ctypes would return an arbitrary one.
# So the handler runs no Python of its own: it calls one that returns nothing.
_handler = ctypes.CFUNCTYPE(c_void_p, c_void_p)(_handle)


def _view(buffers: Any, place: int, like: jax.ShapeDtypeStruct) -> np.ndarray:
    size = math.prod(like.shape) * like.dtype.itemsize
    memory = (ctypes.c_char * size).from_address(buffers.items[place][0].data) if size else bytearray()
    return np.frombuffer(memory, like.dtype).reshape(like.shape)


@functools.cache
def _register_target() -> None:
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_handler), platform="cpu")
