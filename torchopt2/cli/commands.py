"""What the commands of the command line do and print."""

from __future__ import annotations

import json
import math
import sys
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchopt2 as to2
from torchopt2.applications import preconditioner
from torchopt2.core.log import IteratePrinter
from torchopt2.formats import solution
from torchopt2.formats.matrix_market import read_matrix
from torchopt2.formats.text import write_text

_MOST_SHOWN = 60


def solve(problem: Any, options: dict[str, Any], as_json: bool, output: Path | None) -> bool:
    """Solve and report. Return whether the answer, or a certificate, was verified."""
    if not as_json:
        print(problem, flush=True)
    started = time.perf_counter()
    result = to2.solve(problem, callback=None if as_json else IteratePrinter(), **options)
    seconds = time.perf_counter() - started
    if output is not None:
        solution.write_solution(output, problem, result)
    if as_json:
        report = {**solution.summary(problem, result), "seconds": seconds}
        if found := _conflict(problem, result, options["time_limit"], seconds):
            report["conflict"] = asdict(found)
        print(json.dumps(report | ({} if output else solution.vectors(problem, result))))
    else:
        print(f"{result.status}: {result.message}")
        print(f"objective: {reached_digits(result.fun, result.fun_error)}")
        if result.status is not to2.Status.infeasible:
            row = solution.violated_row(problem, result)
            where = "" if row is None else f" in row {row}"
            print(f"largest violation: {result.violation:.3g}{where}")
        if result.dimacs and result.certificate is None:
            print("DIMACS errors: " + " ".join(f"{e:.1e}" for e in result.dimacs))
        print(f"{result.nit} iterations of {result.method} in {seconds:.2f} s")
        if found := _conflict(problem, result, options["time_limit"], seconds):
            print("\n  ".join([found.message, *found.constraints[:_MOST_SHOWN]]))
            if (rest := len(found.constraints) - _MOST_SHOWN) > 0:
                print(f"  and {rest:,} more, which --json lists")
    if result.success:
        return result.is_vertex or not options["vertex"]
    return result.certificate is not None


def _conflict(
    problem: Any, result: to2.ConicResult, time_limit: float | None, spent: float
) -> to2.Conflict | None:
    """Explain an infeasible problem, in the time that is left or about ten times the solve's."""
    if result.status is not to2.Status.infeasible:
        return None
    sys.stdout.flush()
    left = 10 * (1 + spent) if time_limit is None else max(time_limit - spent, 1e-3)
    try:
        return to2.conflict(problem, time_limit=left)
    except ValueError:  # so nearly feasible that the default tolerance passes it
        return None


def reached_digits(value: float, error: float | None) -> str:
    """Format a number without the digits that its error leaves open."""
    if not (error and math.isfinite(error) and math.isfinite(value)):
        return f"{value + 0.0:.12g}"
    place = math.ceil(math.log10(4 * error))  # that of the last digit that is known
    if place > -3 and abs(value) < 10.0 ** min(place + 2, 308):
        return f"{value:.3g}"  # hardly any is, and 0 would pass for the answer
    rounded = round(value, -place) + 0.0
    digits = min(12, math.floor(math.log10(abs(rounded) or 10.0**place)) - place + 1)
    return f"{rounded:.{digits}g}"


def precondition(
    file: Path, two_sided: bool, time_limit: float | None, as_json: bool, output: Path | None
) -> None:
    """Find each kind of diagonal preconditioner, and report the condition numbers."""
    M = read_matrix(file, preconditioner.MOST_ORDER)
    gram = not (two_sided or (M.shape[0] == M.shape[1] and np.allclose(M, M.T, 1e-10, 0)))
    M = M.T @ M if gram else M
    scale = partial(to2.optimal_preconditioner, time_limit=time_limit)
    conditions = {}
    for method in preconditioner.METHODS[::-1]:
        diagonals: Any = scale(M, method, two_sided=two_sided)  # type: ignore[call-overload]
        rows, columns = (v.numpy() for v in (diagonals if two_sided else (diagonals, diagonals)))
        conditions[method] = preconditioner.condition_number(M, rows, columns)
    conditions = {"none": preconditioner.condition_number(M), **conditions}
    vectors = {"rows": rows, "columns": columns} if two_sided else {"d": columns}
    if as_json:
        plain = {name: vector.tolist() for name, vector in vectors.items()}
        print(json.dumps({"gram": gram, "condition": conditions, **plain}))
    else:
        print(f"condition numbers of {'XᵀX' if gram else 'the matrix'}, by preconditioner")
        print("\n".join(f"{name:8} {value:.6g}" for name, value in conditions.items()))
    if output is not None:
        lines = (f"{k},{i},{v}\n" for k, vector in vectors.items() for i, v in enumerate(vector, 1))
        write_text(output, "kind,index,value\n" + "".join(lines))
