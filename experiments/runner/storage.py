"""Checkpoints and the metrics file. A file is replaced whole or not at all."""

from __future__ import annotations

import csv
import io
import pickle
from collections.abc import Collection, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from experiments import InputError
from torchopt2.core.files import atomic
from torchopt2.core.versions import Migrations, migrated
from torchopt2.formats.text import write_text

FORMAT_VERSION = 1
MIGRATIONS: Migrations = {}
Row = dict[str, Any]


def save_checkpoint(path: Path, settings: dict[str, Any], contents: dict[str, Any]) -> None:
    """Save `contents` with the format version and the settings that produced them."""
    with atomic(path) as file:
        torch.save({"format_version": FORMAT_VERSION, "settings": settings, **contents}, file)


def load_checkpoint(path: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """Return the checkpoint, or None if there is none. It must have these settings."""
    if not path.exists():
        return None
    mend = "Choose another --output, or delete the file, as --restart does for the runs it trains."
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        version, _ = saved["format_version"], saved["settings"]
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
    try:
        saved = migrated(saved, version, FORMAT_VERSION, MIGRATIONS, str(path))
    except ValueError as error:
        raise InputError(str(error)) from None
    # Only keys on both sides count, so that a setting added in a later release breaks nothing.
    for key, value in saved["settings"].items():
        if (now := settings.get(key, value)) != value:
            raise InputError(f"{path} was made with {key} = {value!r}, not {now!r}. {mend}")
    return saved


def write_metrics(path: Path, rows: Sequence[Row]) -> None:
    """Write the rows as CSV, with a column for each key that any of them has."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}))
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def require_unused(output: Path, restart: bool) -> None:
    """Refuse to replace the results of a task that cannot resume, unless told to."""
    if (output / "metrics.csv").exists() and not restart:
        raise InputError(f"{output} holds results. Choose another --output, or pass --restart.")


class Runs:
    """The checkpoints of an output folder: one for each optimizer and seed.

    Attributes:
        paths: The checkpoint of each chosen optimizer and seed.
        rows: What each run of the config has recorded so far.
    """

    def __init__(
        self,
        output: Path,
        seeds: Sequence[int],
        settings: dict[str | None, dict[str, Any]],
        chosen: Collection[str],
        restart: bool,
    ) -> None:
        """`settings` maps each label to its settings, and None to those that all runs share."""
        self._output, self._restart = output, restart
        paths = {
            (label, seed): output / "checkpoints" / f"{label}-seed{seed}.pt"
            for seed in seeds
            for label in settings
            if label is not None
        }
        self.rows: dict[tuple[str, int], list[Row]] = {}
        for key, path in paths.items():
            saved = (
                None if restart and key[0] in chosen else load_checkpoint(path, settings[key[0]])
            )
            self.rows[key] = saved["progress"]["rows"] if saved else []
        self._others: list[Row] = []  # of seeds and optimizers that this config does not name
        for path in sorted({*output.glob("checkpoints/*.pt")} - {*paths.values()}):
            if saved := load_checkpoint(path, settings[None]):
                self._others += saved["progress"]["rows"]
        self.paths = {key: path for key, path in paths.items() if key[0] in chosen}

    def discard(self) -> None:
        """Delete what a restart replaces."""
        for path in self.paths.values() if self._restart else ():
            path.unlink(missing_ok=True)

    def record(self) -> None:
        """Write the rows of all runs to metrics.csv."""
        write_metrics(self._output / "metrics.csv", [*chain(*self.rows.values(), self._others)])

    def finished(self, length: int) -> list[Row]:
        """Return the rows of the runs that have all `length` of them."""
        return [row for run in self.rows.values() if len(run) == length for row in run]
