"""An output folder: one run uses it at a time, and results of another experiment are never lost."""

from __future__ import annotations

import csv
import io
import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from experiments import InputError
from torchopt2.compat.versions import migrated
from torchopt2.formats.text import FormatError, read_text, write_text

Row = dict[str, Any]
METRICS, PICTURE, RECORD = "metrics.csv", "comparison.png", "run.json"
RESULTS = (METRICS, PICTURE, RECORD)
_VERSION = 1


@contextmanager
def exclusive(output: Path) -> Iterator[None]:
    """Hold the folder, once no other run has it. Under torchrun the first rank does this."""
    if os.environ.get("RANK", "0") != "0":
        yield
        return
    existed, path = output.exists(), output / ".lock"
    output.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        print(f"Waiting for another run that is using {output}.", file=sys.stderr, flush=True)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):  # a run that was refused leaves no trace
            if list(output.iterdir()) == [path]:
                path.unlink()
                if not existed:
                    output.rmdir()


def write_metrics(path: Path, rows: Sequence[Row]) -> None:
    """Write the rows as CSV, with a column for each key that any of them has."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}))
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def read_metrics(output: Path) -> list[Row] | None:
    """Return the folder's rows as text, or None if its file is not one that a run wrote."""
    if not (output / METRICS).exists():
        return []
    try:
        rows = list(csv.DictReader(io.StringIO(read_text(output / METRICS))))
    except (csv.Error, FormatError):
        return None
    return None if any(None in row or None in row.values() for row in rows) else rows


def set_aside(output: Path, names: Sequence[str] = RESULTS) -> None:
    """Move these files into a new folder inside it, and say so."""
    aside = next(path for k in count(1) if not (path := output / f"earlier-{k}").exists())
    aside.mkdir()
    for name in names:
        if (output / name).exists():
            (aside / name).parent.mkdir(exist_ok=True)
            (output / name).replace(aside / name)
    print(f"The results that {output} held are now in {aside}.", file=sys.stderr)


def refusal(output: Path, what: str) -> InputError:
    return InputError(f"{output} holds {what}. Choose another --output, or pass --restart.")


def _are_intact(rows: Sequence[Row], labels: Iterable[str]) -> bool:
    """Whether each label has rows, and those hold numbers under the names that we give columns."""
    cells = [(key, text) for row in rows for key, text in row.items() if key != "optimizer"]
    try:
        [float(text or 0) for _, text in cells]
    except ValueError:
        return False
    named = all(key.isidentifier() and key.islower() for key, _ in cells)
    return named and {*labels} <= {row.get("optimizer", "") for row in rows}


class Results:
    """The results of a task without checkpoints. Each method's are kept until it is restarted.

    Attributes:
        rows: The metrics of all methods. Those of earlier runs are text.
        outcomes: For each method that has finished, its settings and what the table shows.
        pending: The chosen methods that have not.
    """

    def __init__(
        self, output: Path, problem: dict[str, Any], chosen: dict[str, Any], restart: bool
    ) -> None:
        """`problem` has the settings that all methods must share, and `chosen` each one's own."""
        self._output, self._problem, self._chosen = output, problem, chosen
        rows, record = read_metrics(output), self._record()
        foreign = rows != [] and record.get("problem") != problem
        if rows != [] and not foreign and not (rows and _are_intact(rows, record["outcomes"])):
            if not restart:
                raise refusal(output, f"a {METRICS} that was changed after it was written")
            foreign = True
        kept = {} if foreign or not rows else record["outcomes"]
        changed = [k for k, own in chosen.items() if k in kept and kept[k]["settings"] != own]
        if foreign and not restart:
            raise refusal(output, "results" + " of other settings" * bool(record))
        if changed and not restart:
            raise refusal(output, f"results of {changed[0]} with other settings")
        self._displaces = foreign or bool(changed)
        self.outcomes: dict[str, Any] = {
            label: own for label, own in kept.items() if not (restart and label in chosen)
        }
        self.pending = [label for label in chosen if label not in self.outcomes]
        if not self.pending:
            raise refusal(output, "results")
        earlier = [] if foreign or rows is None else rows
        self.rows = [row for row in earlier if row.get("optimizer", "") not in self.pending]

    def forget(self, label: str) -> None:
        """Count a method as unfinished, so that the next run takes it again."""
        del self.outcomes[label]
        self._write_record()

    def add(self, label: str, rows: Sequence[Row], outcome: dict[str, Any] | None) -> None:
        """Save a method's rows, with its `outcome` unless it was cut short."""
        if self._displaces:
            set_aside(self._output)
            self._displaces = False
        self.rows += rows
        # The record comes first too, so that a kill leaves no rows that it cannot account for.
        self._write_record()
        write_metrics(self._output / METRICS, self.rows)
        if outcome is not None:
            self.outcomes[label] = {"settings": self._chosen[label], **outcome}
            self._write_record()

    def _write_record(self) -> None:
        record = {"format_version": _VERSION, "problem": self._problem, "outcomes": self.outcomes}
        write_text(self._output / RECORD, json.dumps(record, indent=1) + "\n")

    def _record(self) -> dict[str, Any]:
        path = self._output / RECORD
        try:
            record = json.loads(read_text(path))
            version, _ = (
                record["format_version"],
                [o["settings"] for o in record["outcomes"].values()],
            )
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return {}
        try:
            return migrated(record, version, _VERSION, {}, str(path))
        except ValueError as error:
            raise InputError(str(error)) from None
