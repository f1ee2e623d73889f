"""How a search asks for a kernel to be run. `runtime.dispatch` runs it, compiled or in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmp.base.arrays import Array
from jaxmp.base.budget import Budget
from jaxmp.base.compiling.settings import chosen_device, platform_of

Stages = Callable[..., tuple] | tuple[Callable[..., tuple], ...]


_CLOSED_FORM = 3e-4  # seconds that NumPy takes for a closed-form bound and reduction


class Repeat(NamedTuple):
    """A kernel's results, and whether to apply it to them again."""

    rows: tuple
    again: Array


class Kernel:
    """`function(data, *rows)` with one problem's `data`. It must return arrays shaped like `rows`.

    Several functions run as stages, one after the other, and a stage may ask to `Repeat`. It should leave
    out the last arrays if it does not change them: passing one through makes XLA copy it for each group.
    `capacity` is the most rectangles in a call, and `width` the size of a vmapped group on a CPU. That pays
    only for tiny kernels: groups of 16 sweeps take three to eight times as long as they do in turn.
    `seconds` is an estimate of NumPy's time for one rectangle. With a `numpy_width` over 1, the function
    must also take up to that many rectangles on a leading axis.

    One that `is_resident` gets a single row, as lists of one array. Its first result stays on the device.
    """

    def __init__(
        self,
        function: Stages,
        data: Any,
        capacity: int,
        width: int,
        seconds: float,
        numpy_width: int = 1,
        is_resident: bool = False,
    ) -> None:
        self.numpy_width, self.is_resident = numpy_width, is_resident
        self.function, self.capacity, self.width, self.seconds = function, capacity, width, seconds
        self.leaves: list[np.ndarray] = jax.tree.leaves(data)
        self.structure = jax.tree.structure(data)


class KernelCall(NamedTuple):
    """Each of `rows` has one array per rectangle."""

    kernel: Kernel
    rows: tuple[Sequence[np.ndarray] | np.ndarray, ...]
    seconds_left: float  # of the solve's time limit

    def load(self) -> int:
        """A measure of the work asked for."""
        return len(self.rows[0]) * self.kernel.leaves[0].size


# Returns the kernel's results. In a batch, other problems are worked on before it does.
RunKernel = Callable[[KernelCall], tuple[np.ndarray, ...]]


class Kernels(NamedTuple):
    """A search's way to its kernels."""

    batch_size: int  # the nodes that a round splits, and so half of the most in a call
    run_kernel: RunKernel
    budget: Budget
    device: Any = None  # as the user gave it

    def is_on_cpu(self) -> bool:
        return platform_of(chosen_device(self.device)) == "cpu"

    def new(
        self, function: Stages, data: Any, width: int = 1, seconds: float = _CLOSED_FORM, numpy_width: int = 1
    ) -> Kernel:
        return Kernel(function, data, 2 * self.batch_size, width, seconds, numpy_width)

    def run(self, kernel: Kernel, *rows: Sequence[np.ndarray] | np.ndarray) -> tuple[np.ndarray, ...]:
        self.budget.kernel_work += len(rows[0]) * kernel.seconds
        return self.run_kernel(KernelCall(kernel, rows, self.budget.time_limit - self.budget.elapsed()))
