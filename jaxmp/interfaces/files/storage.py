"""Text to and from the disk: compression, encodings, the size limit and atomic replacement."""

import gzip
import io
import json
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from jaxmp.base.replacing import replacing

MAX_BYTES = 256 * 2**20  # parsing takes about ten times the text's size in memory

_DECLARES_LATIN_1 = re.compile(rb"[\\*] ?ENCODING=ISO-8859-1\s")  # the first line of CPLEX's files
_CHUNK_BYTES = 2**20  # read at a time, so that a stream past the limit is stopped before it fills the memory
_COMPRESSION = 6  # zlib's own default; gzip's 9 is much slower for little gain


def read_text(path: Path, comment: re.Pattern[str] | None, as_text: Callable[[bytes], bytes] = bytes) -> str:
    """The file's text, with Unix line ends, and without what `comment` matches."""
    with path.open("rb") as file:
        _check_size(os.fstat(file.fileno()).st_size)
        data = _read_within_limit(file)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"the gzip data is damaged or cut short ({error})") from None
    text = _decode(as_text(data)).replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a second byte-order mark; the DOS end-of-file mark
    if comment:
        text = comment.sub("", text)  # first, since a comment's encoding does not matter
    if stray := re.search("[\0\udc80-\udcff]", text):
        raise ValueError(
            f"line {line_at(text, stray.start())}: byte 0x{ord(stray[0]) & 0xFF:02X} is not UTF-8 text; "
            "save the file as UTF-8"
        )
    if not text or text.isspace():
        raise ValueError("the file is empty" + (", or holds only comments" if comment else ""))
    return text


def write_text(path: Path, text: str) -> None:
    data = text.encode(errors="backslashreplace")  # which spells a lone surrogate as JSON does
    _check_size(len(data))
    if path.suffix.lower() == ".gz":
        data = gzip.compress(data, compresslevel=_COMPRESSION, mtime=0)
    replace(path, data)


def replace(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _read_within_limit(file: io.BufferedIOBase) -> bytes:
    chunks, size = [], 0
    while chunk := file.read(_CHUNK_BYTES):
        size += len(chunk)
        _check_size(size)
        chunks.append(chunk)
    return b"".join(chunks)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the text is larger than the limit of {MAX_BYTES / 2**20:g} MiB")


def _decode(data: bytes) -> str:
    # JSON's rule suits all three formats: a byte-order mark, or else the zero bytes of a first ASCII letter.
    encoding = json.detect_encoding(data)
    if not encoding.startswith("utf-8"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            raise ValueError(f"the file starts like {encoding.upper()} text, but is not") from None
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("latin-1" if _DECLARES_LATIN_1.match(data) else encoding, "surrogateescape")
