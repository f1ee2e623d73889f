"""A function with the shapes of its arguments: what is compiled, stored and loaded."""

import functools
import hashlib
import os
import pickle
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxmp.base.compiling import ieee
from jaxmp.base.compiling.settings import actual_device, kernel_settings
from jaxmp.base.machine import cpu_model

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def _digest_of_source() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCE = _digest_of_source()  # read now, since the files may be upgraded under a running process


class Program(NamedTuple):
    """`function(*static, *arguments)`. Without its device it can be pickled, to compile it elsewhere."""

    function: Callable[..., Any]
    static: tuple[Any, ...]
    arguments: tuple[Any, ...]  # pytrees of `jax.ShapeDtypeStruct`
    device: Any = None  # as `chosen_device` gives it
    compiler_options: Any = None

    def name(self) -> str:
        """A digest of everything that its machine code depends on."""
        leaves, structure = jax.tree.flatten(self.arguments)
        shapes = [(leaf.shape, str(leaf.dtype)) for leaf in leaves]
        device = self.device and (
            self.device.id,
            self.device.device_kind,
            self.device.client.platform_version,
        )
        own = self.function, self.static, structure, shapes, device, self.compiler_options
        text = _ADDRESS.sub("", repr(own)) + repr((_surroundings(), os.environ.get("XLA_FLAGS")))
        return hashlib.sha256(text.encode()).hexdigest()

    def compile(self) -> Any:
        sharding = jax.sharding.make_single_device_sharding(actual_device(self.device))
        arguments = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), self.arguments
        )
        with kernel_settings(), jax.disable_jit(False):
            return (
                jax.jit(functools.partial(self.function, *self.static))
                .lower(*arguments)
                .compile(ieee.COMPILER_OPTIONS | (self.compiler_options or {}))
            )

    def load(self, stored: bytes) -> Any:
        """From `serialised` bytes. They hold a pickle and machine code, so they must be trusted."""
        device, (code, inputs, outputs) = actual_device(self.device), pickle.loads(stored)
        with kernel_settings():
            if b"lapack_" in code:
                _prepare_linear_algebra()
            return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])


def shapes_of(*arguments: Any) -> tuple[Any, ...]:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)


def serialised(executable: Any) -> bytes:
    return pickle.dumps(serialize_executable.serialize(executable))


@functools.cache
def _surroundings() -> tuple[Any, ...]:
    """Code for another CPU could crash."""
    versions = jax.__version__, jaxlib.__version__, sys.version_info[:2]
    return _SOURCE, versions, sys.platform, platform.machine(), cpu_model()


@functools.cache
def _prepare_linear_algebra() -> None:
    """JAX links LAPACK when it first lowers a call of it. A loaded program would call a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((1, 1), "float32")).lower(
        lowering_platforms=("cpu",)
    )
