"""The answer to a linear or conic program, by the names in its file."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchopt2.conic.cones import PSD
from torchopt2.conic.problem import ConicProblem, LinearProgram, Program
from torchopt2.conic.result import ConicResult
from torchopt2.core.result import Status
from torchopt2.core.vector import host
from torchopt2.formats.text import write_text


def summary(problem: Program, result: ConicResult) -> dict[str, Any]:
    """Return the result's status and figures as JSON values, with None for what is not finite."""
    figures = {"fun": result.fun, "optimality": result.optimality, "violation": result.violation}
    return {
        "status": result.status.value,
        "success": result.success,
        "message": result.message,
        "method": result.method,
        "nit": result.nit,
        **_json_numbers(figures.items()),
        "violated_row": violated_row(problem, result),
        "errors": _json_numbers((result.errors or {}).items()),
        **({"is_vertex": True} if result.is_vertex else {}),
        **({"dimacs": [_json_number(error) for error in result.dimacs]} if result.dimacs else {}),
    }


def violated_row(problem: Program, result: ConicResult) -> str | None:
    """Return the name of the row that is violated most, or None if none is."""
    if result.violated_row is None:
        return None
    return next(islice(_names(problem)[0], result.violated_row, None))


def _names(problem: Program) -> tuple[Iterable[str], Iterable[str]]:
    """Return the row names and the column names. A conic row is named "block,row,column"."""
    rows, columns = (
        getattr(problem, names, None) or map(str, range(1, size + 1))
        for names, size in zip(("row_names", "column_names"), problem.A.shape, strict=True)
    )
    if isinstance(problem, ConicProblem):
        rows = (
            f"{block},{i},{j}"
            for block, cone in enumerate(problem.cones, 1)
            for i in range(1, cone.size + 1)
            for j in range(i, (cone.size if isinstance(cone, PSD) else i) + 1)
        )
    return rows, list(columns)


def vectors(problem: Program, result: ConicResult) -> dict[str, dict[str, float | None]]:
    """Return the primal and dual points, or the certificate, as maps from names to values.

    A linear or quadratic program also has its rows' activities Ax, and its reduced costs.
    """
    rows, columns = _names(problem)
    named = {"x": (columns, result.x), "dual": (rows, _entries(problem, result.dual))}
    if isinstance(problem, LinearProgram):
        named["activity"] = _names(problem)[0], problem.A.to_scipy() @ host(result.x)
        named["reduced_cost"] = columns, problem.reduced_costs(result.x, result.dual)
    if result.certificate is not None:
        infeasible = result.status is Status.infeasible
        named = {} if infeasible else {"x": named["x"]}
        ray = result.certificate
        named["certificate"] = (rows, _entries(problem, ray)) if infeasible else (columns, ray)
    return {
        kind: _json_numbers(zip(names, v.tolist(), strict=True))
        for kind, (names, v) in named.items()
    }


def _entries(problem: Program, rows: Tensor) -> Any:
    """Undo the factor √2 that the rows of a semidefinite cone give to off-diagonal entries."""
    values, start = host(rows).copy(), 0
    for cone in getattr(problem, "cones", ()):
        if isinstance(cone, PSD):
            i, j = np.triu_indices(cone.size)
            values[start + np.flatnonzero(i != j)] /= math.sqrt(2)
        start += cone.rows
    return values


def write_solution(path: Path, problem: Program, result: ConicResult) -> None:
    """Write the result as JSON if `path` ends in .json, and otherwise as CSV."""
    named, text = vectors(problem, result), io.StringIO()
    if path.suffix.lower() == ".json":
        json.dump({"format_version": 1, **summary(problem, result), **named}, text, indent=1)
    else:
        writer = csv.writer(text)
        writer.writerow(("kind", "name", "value"))
        writer.writerows([("status", result.status, ""), ("fun", "", result.fun)])
        for kind, values in named.items():
            writer.writerows((kind, _as_text(name), value) for name, value in values.items())
    write_text(path, text.getvalue())


def _json_numbers(pairs: Iterable[tuple[str, float]]) -> dict[str, float | None]:
    return {key: _json_number(value) for key, value in pairs}


def _json_number(value: float) -> float | None:
    return value + 0.0 if math.isfinite(value) else None


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take for a formula."""
    return f"'{name}" if name.startswith(tuple("=+-@'")) else name
