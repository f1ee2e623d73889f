"""The binary form of an .nl file, which AMPL writes by default, as the text form with the same lines."""

import struct
from collections.abc import Iterator
from typing import Any

_HEADER_LINES = 10
_ARITHMETIC = 5, 2  # the line and the place in it of the number that is 2 for big-endian bytes
_LISTED = (11, 12, 54)  # operators that a count follows, as far as the reader takes them
_FIELDS = {  # of the line that each letter starts
    **dict.fromkeys("Covlxdk", "i"),
    **dict.fromkeys("OJGS", "ii"),
    **{"V": "iii", "n": "d", "s": "h", "r": "", "b": ""},
}
_LIMITS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d", "5": "ii"}
_IS_REAL = 4  # the bit of a suffix's kind


def as_text(data: bytes) -> bytes:
    """Any other data stay as they are. Where the bytes make no sense, the text says so and ends."""
    *header, body = data.split(b"\n", _HEADER_LINES)
    if data[:1] != b"b" or len(header) < _HEADER_LINES:
        return data
    line, place = _ARITHMETIC
    order, lines = ">" if header[line].split()[place : place + 1] == [b"2"] else "<", list[str]()
    try:
        lines.extend(_lines(_Bytes(body, order)))
    except (struct.error, KeyError):
        lines.append("(damaged or cut off)")
    return b"\n".join([b"g" + header[0][1:], *header[1:], *(each.encode() for each in lines), b""])


class _Bytes:
    def __init__(self, data: bytes, order: str) -> None:
        self._data, self._order, self._place = data, order, 0

    def take(self, fields: str) -> tuple[Any, ...]:
        values = struct.unpack_from(self._order + fields, self._data, self._place)
        self._place += struct.calcsize(self._order + fields)
        return values

    def line(self, fields: str) -> str:
        return " ".join(map(repr, self.take(fields)))

    def letter(self) -> str:
        return chr(*self.take("B")) if self._place < len(self._data) else ""


def _lines(data: _Bytes) -> Iterator[str]:
    """A kind of limit is a digit, and no letter starts two kinds of line. So those need no counts."""
    while key := data.letter():
        if key in _LIMITS:
            yield f"{key} {data.line(_LIMITS[key])}"
            continue
        if key in "FLf":  # which the reader refuses by name
            yield key
            return
        numbers = data.take(_FIELDS[key])
        name = data.take(f"{data.take('I')[0]}s")[0].decode("ascii", "replace") if key == "S" else ""
        yield f"{key}{' '.join(map(repr, numbers))} {name}"
        if key == "o" and numbers[0] in _LISTED:
            yield data.line("i")
        elif key in "xdkJGVS":
            is_whole = key == "S" and not numbers[0] & _IS_REAL
            for _ in range(numbers[key in "JGVS"]):
                yield data.line("i" if key == "k" else "ii" if is_whole else "id")
