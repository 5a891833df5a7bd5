"""Text files as people save them: compressed or not, in the usual encodings and line endings."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from torchopt2.core.files import atomic

Source = str | os.PathLike[str]
MAX_BYTES = 1 << 32
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_COMPRESSORS: dict[str, Any] = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_CLUTTER = re.compile(r"/$|^__MACOSX/|(^|/)(\.[^/]*|Thumbs\.db|desktop\.ini)$")
_MODEL = re.compile(r"\.(mps|qps|lp|dat-s|mtx)(\.(gz|bz2|xz))?$", re.I)
_OTHER_KINDS = {
    b"7z\xbc\xaf": "a 7-Zip archive: unpack it",
    b"Rar!\x1a": "a RAR archive: unpack it",
    b"\x28\xb5\x2f\xfd": "compressed by Zstandard: unpack it",
    b"\x1f\x9d": "packed by Unix compress: unpack it",
    b"MATLAB ": "a MATLAB file: load it with scipy.io.loadmat",
    b"\xd0\xcf\x11\xe0": "an Office document, not a text file",
    b"%PDF": "a PDF, not a text file",
}
# UTF-32's marks come first, since one of them begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class FormatError(ValueError):
    """A file cannot be read as it stands. The arguments are its path, the line and the cause."""

    def __init__(self, path: Source, line: int | None, problem: str) -> None:
        super().__init__(path, line, problem)

    def __str__(self) -> str:
        path, line, problem = self.args
        return f"{os.fspath(path)}{f', line {line}' if line else ''}: {problem}"


def read_text(path: Source, *, max_bytes: int | None = None, strict: bool = False) -> str:
    """Return the text of a file of at most `max_bytes`, with each line ended by a newline alone.

    In a model file only names and comments go beyond ASCII, so invalid UTF-8 is read as Latin-1
    and a no-break space as a space. With `strict` the first is an error and the second is kept.
    """
    return decoded(path, max_bytes, strict)[0]


def decoded(path: Source, max_bytes: int | None = None, strict: bool = False) -> tuple[str, bool]:
    """Return what `read_text` does, and whether the encoding was guessed to be Latin-1."""
    raw, guessed = _decompressed(path, max_bytes or MAX_BYTES), False
    for kind in (kind for magic, kind in _OTHER_KINDS.items() if raw.startswith(magic)):
        raise FormatError(path, None, f"it is {kind}")
    if raw[257:262] == b"ustar" and 0 in raw[:257]:
        raise FormatError(path, None, "it is a tar archive: unpack it")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and 0 in raw[:2] and len(raw) > 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding:
            raise FormatError(path, None, f"it is cut short, or not {encoding} text") from None
        if strict:
            line = len(error.object[: error.end].splitlines())
            raise FormatError(path, line, "it is not UTF-8: save the file as UTF-8") from None
        text, guessed = raw.decode("latin-1"), True
    if "\0" in text:
        raise FormatError(path, None, "it is not a text file")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text if strict else text.replace("\xa0", " "), guessed


def write_text(path: Path, text: str, compress: bool = True) -> None:
    """Write UTF-8 text atomically. With `compress`, a suffix .gz, .bz2 or .xz compresses it."""
    compressor = _COMPRESSORS.get(path.suffix.lower(), bytes) if compress else bytes
    with atomic(path) as file:
        file.write(compressor(text.encode()))


def _decompressed(path: Source, limit: int) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {type(path).__name__}")
    amount = f"{limit >> 30} GiB" if limit >> 30 else f"{limit >> 20} MiB"
    too_large = FormatError(path, None, f"it holds more than {amount} of text")
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > limit:
            raise too_large
        chunks, size = [], 0
        try:
            source = _unpacked(_only_member(file, path) if file.peek(4)[:4] in _ZIP else file)
            while chunk := source.read(1 << 24):
                chunks.append(chunk)
                if (size := size + len(chunk)) > limit:
                    raise too_large
        except (EOFError, OSError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            raise FormatError(path, None, f"it is damaged or cut short ({error})") from None
    return b"".join(chunks)


def _unpacked(file: Any) -> IO[bytes]:
    start = file.peek(8)
    return next((_OPENERS[magic](file) for magic in _OPENERS if start.startswith(magic)), file)


def _only_member(file: IO[bytes], path: Source) -> IO[bytes]:
    """Open the one file of a zip, or else its one model. What the system adds is passed over."""
    try:
        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
        if "[Content_Types].xml" in names:
            raise FormatError(path, None, "it is an Office document, not a text file")
        names = [name for name in names if _MODEL.search(name)] or names
        if len(names) != 1:
            raise FormatError(
                path, None, f"it is a zip of {len(names)} files: unzip the one you want"
            )
        return archive.open(names[0])
    except (RuntimeError, UnicodeError) as error:  # a password, or a method that Python lacks
        raise FormatError(path, None, f"unzip it first ({error})") from None
