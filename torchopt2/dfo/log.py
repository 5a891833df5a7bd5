"""The evaluations on disk: a line of JSON that describes them, and then a line for each."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from torchopt2.core.vector import Array
from torchopt2.dfo.outputs import Outputs, Part
from torchopt2.formats.text import FormatError, Source, read_text, write_text

_NAME, _VERSION = "torchopt2 evaluations", 1


class EvaluationLog:
    """Appends evaluations to a file. `entries` holds those that it had when it was opened."""

    def __init__(self, path: Source, variables: int) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"log must be a file name, got {type(path).__name__}")
        self._path, self._variables = Path(path), variables
        self.entries: list[tuple[Array, Outputs]] = []
        self._form: tuple[tuple[Part, Part], float] | None = None
        text = read_text(path) if self._path.exists() else ""
        lines = text.split("\n")
        kept: list[str] = []
        for number, line in enumerate(lines, 1):
            try:
                if line.strip():
                    self._read(json.loads(line), not kept)
                    kept.append(line + "\n")
            except (ValueError, TypeError, LookupError, RecursionError) as error:
                if isinstance(error, FormatError):
                    raise
                if not (kept and number == len(lines)):  # a kill can cut the last line short
                    problem = "it is damaged" if kept else "it is not a log of evaluations"
                    raise FormatError(
                        path, number, f"{problem}: mend it, or name another"
                    ) from None
        head = {"format": _NAME, "format_version": _VERSION, "variables": variables}
        # So that lines can be added however an editor has saved it.
        write_text(self._path, "".join(kept) or json.dumps(head) + "\n", compress=False)

    def _read(self, entry: Any, first: bool) -> None:
        if not first:
            x, values = (np.array(entry[key], float) for key in ("x", "values"))
            if "ineq" in entry:
                self._form = (Part(**entry["ineq"]), Part(**entry["eq"])), float(entry["eps"])
            if self._form is None or x.shape != (self._variables,):
                raise ValueError
            size = 1 + sum(part.size for part in self._form[0])
            self.entries.append((x, Outputs(values.reshape(1, size), *self._form)))
            return
        if entry["format"] != _NAME:
            raise ValueError
        if entry["format_version"] != _VERSION:
            raise FormatError(self._path, 1, "it has a newer format: upgrade torchopt2")
        if entry["variables"] != self._variables:
            problem = f"it is of {entry['variables']} variables, and x0 has {self._variables}"
            raise FormatError(self._path, 1, problem)

    def add(self, points: Array, outputs: Outputs) -> None:
        entries: list[dict[str, Any]] = [
            {"x": x.tolist(), "values": values.tolist()}
            for x, values in zip(points, outputs.values, strict=True)
        ]
        if outputs[1:] != self._form:
            (ineq, eq), eps = self._form = outputs.parts, outputs.eps
            entries[0] |= {"ineq": ineq._asdict(), "eq": eq._asdict(), "eps": eps}
        text = "".join(json.dumps(entry, default=str) + "\n" for entry in entries)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
