"""Checkpoints, and the metrics that they hold. A file is replaced whole or not at all."""

from __future__ import annotations

import io
import pickle
from collections.abc import Collection, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from experiments import InputError
from experiments.runner import folder
from experiments.runner.folder import Row
from torchopt2.compat.versions import Migrations, migrated
from torchopt2.core.files import atomic

FORMAT_VERSION = 1
MIGRATIONS: Migrations = {}
_LENGTHS = ("epochs", "steps")


def save_checkpoint(path: Path, settings: dict[str, Any], contents: dict[str, Any]) -> None:
    """Save `contents` with the format version and the settings that produced them."""
    buffer = io.BytesIO()  # torch's own writer hides why a file could not be written
    torch.save({"format_version": FORMAT_VERSION, "settings": settings, **contents}, buffer)
    with atomic(path) as file:
        file.write(buffer.getbuffer())


def load_checkpoint(
    path: Path, settings: dict[str, Any], extend: bool = False
) -> dict[str, Any] | None:
    """Return the checkpoint, or None if there is none. It must have these settings, but with
    `extend` it may be of a shorter run."""
    if not path.exists():
        return None
    mend = "Choose another --output, or remove the file, as --restart does for the runs it trains."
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
    if settings and ("environment" in settings) != ("environment" in saved["settings"]):
        raise InputError(f"{path} belongs to another kind of task. {mend}")
    # Only keys on both sides count, so that a setting added in a later release breaks nothing.
    for key, value in saved["settings"].items():
        now = settings.get(key, value)
        if now != value and not (extend and key in _LENGTHS and now > value):
            raise InputError(f"{path} was made with {key} = {value!r}, not {now!r}. {mend}")
    return saved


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
        self._displaced: list[str] = []  # checkpoints of other settings, which a restart keeps
        for key, path in paths.items():
            anew = restart and key[0] in chosen
            try:
                saved = load_checkpoint(path, settings[key[0]], extend=not anew)
            except InputError:
                if not anew:
                    raise
                self._displaced.append(str(path.relative_to(output)))
            self.rows[key] = saved["progress"]["rows"] if not anew and saved else []
        self._others: list[Row] = []  # of seeds and optimizers that this config does not name
        for path in sorted({*output.glob("checkpoints/*.pt")} - {*paths.values()}):
            if saved := load_checkpoint(path, settings[None], extend=True):
                self._others += saved["progress"]["rows"]
        self.paths = {key: path for key, path in paths.items() if key[0] in chosen}
        self._unbacked = self._has_unbacked_rows()

    def _has_unbacked_rows(self) -> bool:
        """Whether metrics.csv has rows that no checkpoint can restore, and that must be kept."""
        rows = folder.read_metrics(self._output)
        if rows is None or (rows and not {"optimizer", "seed"} <= rows[0].keys()):
            if not self._restart:
                raise folder.refusal(self._output, "results of another task")
            return True
        saved = {path.stem for path in self._output.glob("checkpoints/*.pt")}
        return any(f"{row['optimizer']}-seed{row['seed']}" not in saved for row in rows)

    def discard(self) -> None:
        """Delete what a restart replaces, and set aside the results of anything else."""
        if self._unbacked or self._displaced:
            folder.set_aside(self._output, [*folder.RESULTS, *self._displaced])
        for path in self.paths.values() if self._restart else ():
            path.unlink(missing_ok=True)
        if self._restart and any((*self.rows.values(), self._others)):
            self.record()

    def record(self) -> None:
        """Write the rows of all runs to metrics.csv."""
        rows = [*chain(*self.rows.values(), self._others)]
        folder.write_metrics(self._output / folder.METRICS, rows)

    def finished(self, length: int) -> list[Row]:
        """Return the rows of the runs that have all `length` of them."""
        return [row for run in self.rows.values() if len(run) == length for row in run]
