"""Compiled programs on disk. Whatever goes wrong here costs a compilation, and nothing else.

An entry is a digest of its name and its content, and then the content. Since that is code, an entry is read
only if both it and its folder belong to this user, and nobody else can write to them.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
import time
from pathlib import Path
from typing import IO

MOST_BYTES = 2**28  # about a hundred programs. The least recently used go first
_DIGEST_BYTES = 32
_OURS = re.compile(r"[0-9a-f]{64}\.(kernel|owed|\w+\.part)")
_ABANDONED = {".part": 3600, ".owed": 30 * 86_400}  # the age in seconds at which these files are removed


def folder() -> Path | None:
    """Where the cache is, or None if it is turned off."""
    if (given := os.environ.get("JAXMP_CACHE_DIR")) is not None:
        return Path(os.path.expanduser(given)).absolute() if given else None
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA", "~/AppData/Local")
    elif sys.platform == "darwin":
        base = "~/Library/Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME", "")
    place = Path(os.path.expanduser(base if base.startswith("~") or os.path.isabs(base) else "~/.cache"))
    return place / "jaxmp" if place.is_absolute() else None


def refusal() -> str | None:
    """Why an existing folder is not used, if it is not."""
    with contextlib.suppress(OSError):
        if (place := folder()) is not None and not _is_private(place.stat()):
            return "it belongs to another user, or others can write to it"
    return None


def load(name: str) -> bytes | None:
    with contextlib.suppress(OSError), _open(f"{name}.kernel", os.O_RDONLY) as file:
        digest, content = file.read(_DIGEST_BYTES), file.read(MOST_BYTES)
        if digest == _digest(name, content):
            with contextlib.suppress(OSError):  # a read-only cache is still good
                os.utime(file.name if os.name == "nt" else file.fileno())
            return content
    return None


def store(name: str, content: bytes) -> None:
    """Readers see the whole entry or none, also if several processes write it at once."""
    with contextlib.suppress(OSError):
        place = _private_folder()
        descriptor, partial = tempfile.mkstemp(".part", f"{name}.", place)
        try:
            with open(descriptor, "wb") as file:
                file.write(_digest(name, content) + content)
            os.replace(partial, place / f"{name}.kernel")
        finally:
            Path(partial).unlink(missing_ok=True)
        (place / f"{name}.owed").unlink(missing_ok=True)
        _trim()


def owed(name: str) -> float:
    """The seconds that earlier processes have spent for want of this program."""
    with contextlib.suppress(OSError, ValueError), _open(f"{name}.owed", os.O_RDONLY) as file:
        return max(0.0, float(file.read(64)))
    return 0.0


def note_owed(name: str, seconds: float) -> None:
    with contextlib.suppress(OSError), _open(f"{name}.owed", os.O_RDWR | os.O_CREAT) as file:
        file.write(f"{seconds:20.4f}".encode())


def claim(name: str) -> IO[bytes] | None:
    """A locked file that tells other processes that this program is being compiled, until it is closed.

    It is None if the cache cannot be written. Raises `BlockingIOError` if another process has the claim.
    """
    try:
        file = _open(f"{name}.owed", os.O_RDWR | os.O_CREAT)
    except OSError:
        return None
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise
        except OSError:  # this file system has no locks, so at worst two processes compile the same
            pass
    return file


def files() -> dict[Path, os.stat_result]:
    """The cache's own files. Anything else in its folder is left alone."""
    found = {}
    with contextlib.suppress(OSError):
        for path in place.iterdir() if (place := folder()) else ():
            with contextlib.suppress(OSError):
                if _OURS.fullmatch(path.name):
                    found[path] = path.lstat()
    return found


def clear() -> None:
    for path in files():
        path.unlink(missing_ok=True)


def _trim() -> None:
    total = 0
    for path, status in sorted(files().items(), key=lambda item: -item[1].st_mtime):
        total += status.st_size
        if total > MOST_BYTES or time.time() - status.st_mtime > _ABANDONED.get(path.suffix, float("inf")):
            path.unlink(missing_ok=True)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _private_folder(*, create: bool = True) -> Path:
    if (place := folder()) is None:
        raise FileNotFoundError("the cache is turned off")
    if create:
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(place.stat()):
        raise PermissionError(place)
    return place


def _open(file_name: str, flags: int) -> IO[bytes]:
    """The check is on the open file, so nobody can swap it afterwards."""
    creates = bool(flags & os.O_CREAT)
    flags |= sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))
    path = _private_folder(create=creates) / file_name
    file = open(path, "r+b" if creates else "rb", opener=lambda path, _: os.open(path, flags, 0o600))  # noqa: SIM115
    status = os.fstat(file.fileno())
    if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
        file.close()
        raise PermissionError(path)
    return file


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such bits. There the access rules of the user's profile have to do."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
