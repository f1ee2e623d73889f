"""Whether jaxmp's own programs are compiled, the JAX settings for them, and the devices that they run on."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax

from jaxmp.base.forks import has_lost_jax

MODES = ("background", "wait", "never")


def mode() -> str:
    """The user's choice, unless this process cannot run anything compiled."""
    value = os.environ.get("JAXMP_COMPILE") or MODES[0]
    if value not in MODES:
        raise ValueError(f"JAXMP_COMPILE must be one of {', '.join(MODES)}, but it is {value!r}")
    return "never" if has_lost_jax() else value


@contextlib.contextmanager
def kernel_settings() -> Iterator[None]:
    """These hold on this thread only, and whatever the user has chosen."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),  # NaN and infinity are ordinary values in the formulas
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard_host_to_device("allow"),  # problems and rectangles live on the host by design
    ):
        yield


def chosen_device(device: Any) -> Any:
    """The device that the user means. None is the first CPU device, which then needs no backend to name."""
    if mode() == "never":  # asking would start JAX's runtime, or wait for one that a fork has lost
        return None
    device = device or jax.default_device.value
    device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
    return None if device.platform == "cpu" and device == actual_device(None) else device


def actual_device(chosen: Any) -> Any:
    return chosen or jax.local_devices(backend="cpu")[0]


def platform_of(chosen: Any) -> str:
    return "cpu" if chosen is None else chosen.platform
