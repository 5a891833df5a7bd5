"""Checkpoints and the metrics file. A file is replaced whole or not at all."""

from __future__ import annotations

import csv
import io
import os
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch

from experiments import InputError

FORMAT_VERSION = 1
Row = dict[str, Any]


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_checkpoint(path: Path, settings: dict[str, Any], contents: dict[str, Any]) -> None:
    with atomic(path) as file:
        torch.save({"format_version": FORMAT_VERSION, "settings": settings, **contents}, file)


def load_checkpoint(path: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The checkpoint, if there is one. It must have been made with these settings."""
    if not path.exists():
        return None
    mend = "Choose another --output, or delete the file, as --restart does for the runs it trains."
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        version, earlier = saved["format_version"], saved["settings"]
    except (
        OSError,
        RuntimeError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        pickle.PickleError,
    ):
        raise InputError(f"{path} is damaged or is not a checkpoint. {mend}") from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}: upgrade torchopt2 to resume it.")
    # Only keys on both sides count, so that a setting added in a later release breaks nothing.
    for key, value in earlier.items():
        if (now := settings.get(key, value)) != value:
            raise InputError(f"{path} was made with {key} = {value!r}, not {now!r}. {mend}")
    return saved


def write_metrics(path: Path, rows: Sequence[Row]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}))
    writer.writeheader()
    writer.writerows(rows)
    with atomic(path) as file:
        file.write(text.getvalue().encode())
