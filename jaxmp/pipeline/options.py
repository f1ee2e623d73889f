"""The options of a solve, checked once."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxmp.base import arrays
from jaxmp.base.budget import Budget
from jaxmp.base.tolerances import LEAST_TOL
from jaxmp.result import Result

METHODS = ("auto", "chord", "piecewise", "branch-reduce", "outer-space")
DEFAULT_TOL = 1e-6  # the usual gap of global solvers, and well above what rounding allows
DEFAULT_MEMORY_LIMIT = 2**30  # bytes: a share of a laptop's memory


@dataclasses.dataclass(frozen=True)
class Options:
    """See `jaxmp.solve` and `jaxmp.solve_batch` for their meanings."""

    tol: float = DEFAULT_TOL
    time_limit: float | None = None
    node_limit: int | None = None
    x0: Any = None
    method: str = "auto"
    batch_size: int | None = None
    device: Any = None
    progress: bool | None = None
    callback: Callable[[Result], Any] | None = None
    memory_limit: float = DEFAULT_MEMORY_LIMIT
    chunk_size: int | None = None
    must_repeat: bool = False  # no answer may depend on what happens to be compiled already
    lifts_at_once: bool = False  # for a rehearsal, which has to reach that kernel

    def __post_init__(self) -> None:
        """Refuse a bad option by its name. Numbers become Python's own, and x0 a float64 array."""
        for name, value in vars(self).items():
            if isinstance(value, jax.core.Tracer) and name != "x0":
                raise ValueError(f"{name} cannot be traced; close over it, or make it a static argument")
        self._number("tol", "a positive finite number", lambda tol: 0 < tol < math.inf)
        self._number("memory_limit", "a positive number of bytes", lambda size: size > 0)
        if self.time_limit is not None:
            self._number("time_limit", "a number of seconds, at least 0", lambda seconds: seconds >= 0)
        if self.node_limit is not None:
            self._number("node_limit", "an integer of at least 0", lambda n: n >= 0 and n % 1 == 0, int)
        for name in ("batch_size", "chunk_size"):
            if getattr(self, name) is not None:
                self._number(name, "an integer of at least 1", lambda n: n >= 1 and n % 1 == 0, int)
        self._require("method", isinstance(self.method, str) and self.method in METHODS, f"one of {METHODS}")
        self._require("device", self.device is None or isinstance(self.device, jax.Device), "a JAX device")
        self._require("progress", self.progress in (None, True, False), "None, True or False")
        self._require("callback", self.callback is None or callable(self.callback), "a function")
        if self.x0 is not None:
            object.__setattr__(self, "x0", arrays.real_array("x0", self.x0))

    @property
    def search_tol(self) -> float:
        """The gap that the search aims for."""
        return max(self.tol, LEAST_TOL)

    def budget(self) -> Budget:
        """A fresh budget with these limits. Its clock is not yet running."""
        return Budget(*(math.inf if limit is None else limit for limit in (self.time_limit, self.node_limit)))

    def refuse(self, names: Iterable[str], where: str) -> None:
        """Raise if one of the options `names` is set, since it cannot work `where`."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name} cannot be used {where}; leave it out")

    def _number(self, name: str, meaning: str, allowed: Callable[[float], bool], kind: type = float) -> None:
        value = getattr(self, name)
        if getattr(value, "shape", None) == ():
            value = value.item()
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        self._require(name, is_number and allowed(value), meaning)
        object.__setattr__(self, name, kind(value))

    def _require(self, name: str, holds: bool, meaning: str) -> None:
        if not holds:
            raise ValueError(f"{name} must be {meaning}, but it is {getattr(self, name)!r:.60}")
