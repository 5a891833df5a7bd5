"""The answer to a linear or conic program, by the names in its file."""

from __future__ import annotations

import csv
import io
import json
import math
from pathlib import Path
from typing import Any

from torchopt2.conic.problem import Program
from torchopt2.core.files import atomic
from torchopt2.core.result import Result, Status


def summary(result: Result) -> dict[str, Any]:
    """Plain values. JSON has no infinity, so that is None."""
    figures = {"fun": result.fun, "optimality": result.optimality, "violation": result.violation}
    return {
        "status": result.status.value,
        "success": result.success,
        "message": result.message,
        "method": result.method,
        "nit": result.nit,
        **_plain(figures),
        "errors": _plain(result.errors or {}),
    }


def vectors(problem: Program, result: Result) -> dict[str, dict[str, float | None]]:
    rows, columns = (
        getattr(problem, names, None) or [str(i + 1) for i in range(size)]
        for names, size in zip(("row_names", "column_names"), problem.A.shape, strict=True)
    )
    own = {"x": (columns, result.x), "dual": (rows, result.dual)}
    if result.certificate is not None:
        infeasible = result.status is Status.infeasible
        own = {} if infeasible else {"x": own["x"]}
        own["certificate"] = rows if infeasible else columns, result.certificate
    return {
        kind: _plain(dict(zip(names, v.tolist(), strict=True))) for kind, (names, v) in own.items()
    }


def write_solution(path: Path, problem: Program, result: Result) -> None:
    """As JSON if the name ends so, and otherwise as CSV with the columns kind, name and value."""
    named, text = vectors(problem, result), io.StringIO()
    if path.suffix.lower() == ".json":
        json.dump({"format_version": 1, **summary(result), **named}, text, indent=1)
    else:
        writer = csv.writer(text)
        writer.writerows(
            [("kind", "name", "value"), ("status", result.status, ""), ("fun", "", result.fun)]
        )
        for kind, values in named.items():
            writer.writerows((kind, _as_text(name), value) for name, value in values.items())
    with atomic(path) as file:
        file.write(text.getvalue().encode())


def _plain(values: dict[str, float]) -> dict[str, float | None]:
    return {key: value + 0.0 if math.isfinite(value) else None for key, value in values.items()}


def _as_text(name: str) -> str:
    """A spreadsheet would take these for formulas."""
    return f"'{name}" if name.startswith(tuple("=+-@'")) else name
