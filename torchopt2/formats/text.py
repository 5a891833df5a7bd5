"""Text files as people save them: compressed or not, in the usual encodings and line endings."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchopt2.core.files import atomic

Source = str | os.PathLike[str]
MOST_BYTES = 1 << 32
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
# UTF-32's marks come first, since one of them begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class FormatError(ValueError):
    """A file that cannot be read as it stands."""

    def __init__(self, path: Source, line: int | None, problem: str) -> None:
        super().__init__(path, line, problem)

    def __str__(self) -> str:
        path, line, problem = self.args
        return f"{os.fspath(path)}{f', line {line}' if line else ''}: {problem}"


def read_text(path: Source) -> str:
    """With every line ended by a newline alone. Bytes that are not UTF-8 are read as Latin-1,
    which can change only names and comments."""
    raw = _unpacked(path)
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and 0 in raw[:2] and len(raw) > 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise FormatError(path, None, f"it is cut short, or not {encoding} text") from None
        text = raw.decode("latin-1")
    if "\0" in text:
        raise FormatError(path, None, "it is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")


def write_text(path: Path, text: str, compress: bool = True) -> None:
    """Whole or not at all, and compressed if the name says so."""
    with atomic(path) as file:
        file.write(_PACKERS.get(path.suffix.lower() * compress, bytes)(text.encode()))


def _unpacked(path: Source) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {type(path).__name__}")
    too_large = FormatError(path, None, f"it holds more than {MOST_BYTES >> 30} GiB of text")
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MOST_BYTES:
            raise too_large
        start = file.peek(8)
        unpack = next((own for magic, own in _UNPACKERS.items() if start.startswith(magic)), None)
        source, chunks, size = unpack(file) if unpack else file, [], 0
        try:
            while chunk := source.read(1 << 24):
                chunks.append(chunk)
                if (size := size + len(chunk)) > MOST_BYTES:
                    raise too_large
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise FormatError(path, None, f"it is damaged or cut short ({error})") from None
    return b"".join(chunks)
