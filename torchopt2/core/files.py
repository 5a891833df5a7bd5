"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os.path import realpath
from pathlib import Path
from typing import BinaryIO


def is_stream(path: Path) -> bool:
    """Return whether this is a pipe or a device, such as /dev/stdout, which cannot be replaced."""
    return path.exists() and (not path.is_file() or path.parent in (Path("/dev"), Path("/dev/fd")))


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` once it is complete and on disk.

    A link stays, and its target is replaced. A file keeps its mode, and a stream is written to.
    """
    try:
        with path.open("ab") if is_stream(path) else _replacing(Path(realpath(path))) as file:
            yield file
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            if path.exists():
                with suppress(OSError, AttributeError):  # only root may give a file away
                    os.chown(partial, path.stat().st_uid, path.stat().st_gid)
                with suppress(OSError):  # some file systems have no modes
                    shutil.copymode(path, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
