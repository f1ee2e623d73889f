"""The base of the public types: immutable pytrees whose leaves are the data arrays."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax

from jaxmp.base.arrays import Array


class Pytree:
    """A frozen pytree node. JAX rebuilds nodes from arbitrary leaves, so rebuilding skips `__init__`."""

    _ranks: ClassVar[dict[str, int]] = {}  # the array fields, with their rank in a single instance
    _parts: ClassVar[tuple[str, ...]] = ()  # the fields that hold other nodes
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls.__module__ = "jaxmp.problem"  # which users' pickles name
        jax.tree_util.register_pytree_with_keys_class(cls)

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    @property
    def _is_vetted(self) -> bool:
        """Whether it is known to be a single instance, in finite float64 numbers of its own."""
        return False

    def _stored(self) -> list[tuple[Array, int]]:
        """The arrays that it holds, each with its rank in one instance."""
        return [(getattr(self, name), rank) for name, rank in self._ranks.items()]

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        names = (*self._parts, *self._ranks)
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return children, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Iterable[Any]) -> Self:
        node = object.__new__(cls)
        names = (*cls._parts, *cls._ranks, *cls._static)
        node.__dict__.update(zip(names, (*children, *static), strict=True))
        return node

    def __repr__(self) -> str:
        fields = [f"{name}={getattr(self, name)!r}" for name in (*self._parts, *self._static)]
        shapes = [f"{name}: {getattr(getattr(self, name), 'shape', '?')}" for name in self._ranks]
        return f"{type(self).__name__}({', '.join(fields + shapes)})"


def map_arrays(
    function: Callable[[str, Array, int], Any], node: Any, prefix: str = "", *, keep_vetted: bool = False
) -> Any:
    """Rebuild `node` with `function(name, array, rank of one instance)` in place of each array."""
    recurse = functools.partial(map_arrays, function, keep_vetted=keep_vetted)
    if isinstance(node, tuple):
        return tuple(recurse(item, f"{prefix[:-1]}[{i}].") for i, item in enumerate(node))
    if keep_vetted and node._is_vetted:
        return node
    children = [recurse(getattr(node, name), f"{prefix}{name}.") for name in node._parts]
    children += [function(prefix + name, getattr(node, name), rank) for name, rank in node._ranks.items()]
    return node.tree_unflatten(tuple(getattr(node, name) for name in node._static), children)
