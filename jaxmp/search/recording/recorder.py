"""Keeps the steps of a search on disk as they come, and lists them depth first at the end."""

import dataclasses
import hashlib
import struct
from collections.abc import Iterator
from typing import BinaryIO

from jaxmp.search.recording.steps import END

_MAGIC, _VERSION = b"jaxmp certificate\n", 1


@dataclasses.dataclass(slots=True)
class Place:
    """A node's part of the proof. With two `pieces`, its last step divides it."""

    steps: list[tuple[int, int]] = dataclasses.field(default_factory=list)  # offsets and lengths in the spool
    pieces: tuple["Place", ...] = ()


class Recorder:
    """A step is sound in any box, so one that is noted in vain only costs time."""

    def __init__(self, spool: BinaryIO) -> None:
        self._spool, self._length, self._pending = spool, 0, list[bytes]()

    def note(self, step: bytes) -> None:
        """For the node that is being bounded."""
        self._pending.append(step)

    def keep(self, place: Place, steps: bytes = b"") -> None:
        """What has been noted since the last call, and these steps, belong there."""
        data, self._pending = b"".join([*self._pending, steps]), []
        if data:
            offset, self._length = self._length, self._length + len(data)
            self._spool.write(data)
            place.steps.append((offset, len(data)))

    def divide(self, place: Place, step: bytes) -> tuple[Place, ...]:
        self.keep(place, step)
        place.pieces = Place(), Place()
        return place.pieces

    def write(self, file: BinaryIO, head: bytes, start: Place, root: Place) -> None:
        """The whole certificate: its first records, the steps of the `start`, and the tree."""
        digest, length = hashlib.sha256(), 0
        file.write(bytes(len(_MAGIC) + struct.calcsize("<IQ32s")))
        for data in self._listed(head, dataclasses.replace(root, steps=start.steps + root.steps)):
            digest.update(data)
            length += file.write(data)
        file.seek(0)
        file.write(_MAGIC + struct.pack("<IQ32s", _VERSION, length, digest.digest()))

    def _listed(self, head: bytes, root: Place) -> Iterator[bytes]:
        yield head
        waiting = [root]
        while waiting:
            place = waiting.pop()
            for offset, length in place.steps:
                self._spool.seek(offset)
                yield self._spool.read(length)
            waiting += place.pieces[::-1]
            if not place.pieces:
                yield END
