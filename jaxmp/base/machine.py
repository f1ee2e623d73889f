"""What the operating system says of the CPU: how many cores this process may use, and of which model."""

import contextlib
import functools
import math
import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC = Path("/proc")
_LINUX_TRAITS = r"^(?:vendor_id|cpu family|model|model name|flags|Features|CPU part|isa)\s*:.*"
_MACOS_TRAITS = r"^(?:machdep\.cpu\.(?:brand_string|family|model|\w*features)|hw\.optional\.\S+):.*"
_SYSCTL = ("/usr/sbin/sysctl", "machdep.cpu", "hw.optional")


def cores() -> int:
    """A container often sees all the cores of its host, and has a quota of CPU time worth only a few."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(visible, _quota()))


def cpu_model() -> list[str]:
    """The model and its features. Where they are unknown, the machine's name stands in for them."""
    traits: list[str] = []
    with contextlib.suppress(OSError):
        if sys.platform == "darwin":
            listing = subprocess.run(_SYSCTL, capture_output=True, text=True).stdout
            traits = re.findall(_MACOS_TRAITS, listing, re.MULTILINE)
        else:
            traits = re.findall(_LINUX_TRAITS, (_PROC / "cpuinfo").read_text(), re.MULTILINE)
    return sorted(set(traits)) or [platform.node()]


@functools.cache
def _quota() -> float:
    """In cores. The quota of each cgroup around the process holds, so the least counts."""
    try:
        return min(map(_quota_of, _cgroups()), default=math.inf)
    except (OSError, ValueError):  # not Linux
        return math.inf


def _cgroups() -> Iterator[Path]:
    """The folders of this process's cgroups for the CPU, and of their ancestors. See cgroups(7)."""
    paths: dict[str, PurePosixPath] = {}  # by controller. Version 2 has one for all, under an empty name
    for line in (_PROC / "self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in (_PROC / "self/mountinfo").read_text(errors="replace").splitlines():
        _, _, _, root, place, *_, kind, _, options = line.split(" ")
        is_for_cpu = kind == "cgroup2" or (kind == "cgroup" and "cpu" in options.split(","))
        if is_for_cpu and (own := paths.get("" if kind == "cgroup2" else "cpu")):
            # A container may be shown only the part of the hierarchy below `root`.
            groups = [group for group in (own, *own.parents) if group.is_relative_to(root)]
            yield from (Path(place, group.relative_to(root)) for group in groups)


def _quota_of(cgroup: Path) -> float:
    """Version 2 has the quota and its period in one file, and version 1 in two. "max" and -1 mean none."""
    for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in names).split())
            if quota > 0:
                return quota / period
    return math.inf
