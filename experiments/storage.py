"""Checkpoints and the metrics file. A file is replaced whole or not at all."""

from __future__ import annotations

import csv
import io
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from experiments import InputError
from torchopt2.core.files import atomic

FORMAT_VERSION = 1
Row = dict[str, Any]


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
