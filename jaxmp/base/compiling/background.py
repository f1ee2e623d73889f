"""Compiling in a process of its own.

A thread could not be stopped, and the program could not end while it compiles. A process can finish after
its parent, and put the result in the cache for the next run. It shares no terminal or pipe with the parent.
"""

import atexit
import contextlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import IO, Any

import jax

from jaxmp.base.compiling import cache
from jaxmp.base.compiling.program import Program, serialised

_NICENESS = 15  # on a shared core, two compilers then take about 7% of the time from the solve
_LONGEST = 600  # seconds, after which the system ends a compiler that hangs, since it may have no parent

_BOOT = f"""
import json, os, signal, sys
if os.name == "posix":
    os.nice(int(sys.argv[2]))
    signal.alarm({_LONGEST})
output = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = json.loads(sys.argv[1])
from jaxmp.base.compiling.background import serve
serve(sys.stdin.buffer, output)
"""

_running: list["Compiler"] = []


class Compiler:
    """The process that compiles one program. Raises `BlockingIOError` if another one is at it already."""

    def __init__(self, program: Program, name: str, *, is_urgent: bool) -> None:
        """Start the process. It inherits the cache's claim on the program, and holds it until it ends."""
        if getattr(sys, "frozen", False) or not sys.executable:
            raise FileNotFoundError("there is no Python to start")
        place = cache.folder()
        environment = os.environ | _environment_for(program.device)
        environment |= {"JAXMP_CACHE_DIR": str(place or ""), "JAX_ENABLE_COMPILATION_CACHE": "false"}
        address = program.device and (program.device.platform, program.device.id)  # a device has no pickle
        command = [sys.executable, "-P", "-c", _BOOT, search_path(), str(0 if is_urgent else _NICENESS)]
        with cache.claim(name) or contextlib.nullcontext() as claim, tempfile.TemporaryFile() as request:
            pickle.dump((program._replace(device=None), address, name), request)
            request.seek(0)
            self._output, self._outlives_us = tempfile.TemporaryFile(), claim is not None  # noqa: SIM115
            self._process = subprocess.Popen(
                command,
                stdin=request,
                stdout=self._output,
                stderr=subprocess.DEVNULL,
                env=environment,
                pass_fds=[claim.fileno()] if claim and os.name == "posix" else [],
                process_group=0 if os.name == "posix" else None,  # out of reach of the terminal's Ctrl-C
            )
        self._parent = os.getpid()
        _running.append(self)
        atexit.register(self._leave)

    def is_running(self) -> bool:
        return self._parent == os.getpid() and self._process.poll() is None

    def result(self) -> bytes | None:
        """Once it has ended: the serialised executable, or None if it failed."""
        atexit.unregister(self._leave)
        _running.remove(self)
        with self._output:
            if self._process.returncode:
                return None
            self._output.seek(0)
            return self._output.read()

    def stop(self) -> None:
        if self.is_running():
            self._process.kill()
            self._process.wait()

    def _leave(self) -> None:
        if not self._outlives_us:
            self.stop()
        self._process.returncode = 0  # it is left running on purpose, so `subprocess` must not warn
        self._output.close()


def _environment_for(device: Any) -> dict[str, str]:
    """So that the compiler finds that device, and takes no more of an accelerator than it needs."""
    if device is None:
        return {"JAX_PLATFORMS": "cpu"}
    if device.platform == "cpu":
        return {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(device.client.device_count())}
    return {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def count() -> int:
    """How many compilers this process has at work."""
    return sum(compiler.is_running() for compiler in list(_running))


def stop_all() -> None:
    for compiler in list(_running):
        compiler.stop()


def search_path() -> str:
    """For a subprocess. The package may have been found by a relative entry, from a folder since left."""
    return json.dumps([*map(str, sys.path), str(Path(__file__).parents[3])])


def serve(request: IO[bytes], output: IO[bytes]) -> None:
    """What the process does."""
    program, address, name = pickle.load(request)
    if address is not None:
        platform, number = address
        program = program._replace(device={each.id: each for each in jax.devices(platform)}[number])
    if program.name() != name:
        raise SystemExit("the installed packages have changed since the parent imported them")
    stored = serialised(program.compile())
    cache.store(name, stored)
    with output:
        output.write(stored)
    os._exit(0)
