"""An optimal vertex in the problem's own terms, checked like any other solution."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from torchopt2.conic.forms import LinearForm
from torchopt2.conic.presolve import LinearArrays
from torchopt2.conic.problem import LinearProgram
from torchopt2.conic.result import ConicResult
from torchopt2.conic.vertex.simplex import Simplex
from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array, host
from torchopt2.linalg.equilibrate import geometric_factors, scaled
from torchopt2.termination.budget import Budget, Limits
from torchopt2.termination.monitor import INTERRUPTED


class BasicSolution(NamedTuple):
    """A primal and a dual point. It is a vertex unless the feasible set `has_line`."""

    x: Array
    y: Array
    steps: int
    has_line: bool


def crossover(
    lp: LinearArrays, x: Array, y: Array, eps: float, check: Callable[[], None]
) -> BasicSolution:
    """Go from a nearly optimal point to an optimal basis, for data that is rounded to `eps`."""
    if not len(y):  # a basis needs a row
        A, free = csr_array((1, len(x))), np.array([math.inf])
        found = crossover(
            replace(lp, A=A, row_lower=-free, row_upper=free), x, np.zeros(1), eps, check
        )
        return found._replace(y=y)
    rows, columns = map(_power_of_two, geometric_factors(lp.A))
    A = scaled(lp.A, rows, columns)
    primal, dual = _typical(np.r_[x / columns, lp.A @ x * rows]), _typical(lp.c * columns)
    c, rows_in, columns_out = lp.c * columns / dual, rows / primal, columns * primal
    bounds = (
        lp.row_lower * rows_in,
        lp.row_upper * rows_in,
        lp.lower / columns_out,
        lp.upper / columns_out,
    )
    with np.errstate(all="ignore"):
        simplex = Simplex(
            LinearArrays(c, A, *bounds), x / columns_out, y / rows / dual, eps**0.7, check
        )
        simplex.run()
    z = simplex.z[: len(x)]
    for bound in bounds[
        2:
    ]:  # a basic variable of a degenerate vertex is at its bound, but for noise
        z = np.where(np.abs(z - bound) < 1e-15, bound, z)
    return BasicSolution(z * columns_out, simplex.y * rows * dual, simplex.steps, simplex.has_line)


def _power_of_two(values: Any) -> Any:
    """Round factors so that scaling by them is exact."""
    return np.exp2(np.log2(values).round())


def _typical(values: Array) -> float:
    """Return the median size of the entries that are not noise beside the largest."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 1e-7 * sizes.max()]
    return float(_power_of_two(np.median(sizes))) if len(sizes) else 1.0


def at_vertex(
    problem: LinearProgram, result: ConicResult, limits: Limits, started: float
) -> ConicResult:
    """Return a vertex in place of the solution `result`, or warn and return that."""
    form, budget = LinearForm(problem, torch.device("cpu"), False, lambda: None), Budget()
    budget.allow(limits, started)
    eps, x, y = torch.finfo(problem.c.dtype).eps, host(result.x), form.sense * host(result.dual)
    try:
        found = crossover(form.arrays, x, y, eps, budget.check_time)
        point = form.assess(*form.enter(found.x, form.sense * found.y))
        if found.has_line:
            raise Stop(Status.stalled, "There is none, since the feasible set holds a whole line.")
        if not point.error <= max(1e-9, 100 * eps):
            raise Stop(Status.stalled, f"The last basis has an error of {point.error:.0e}.")
    except (Stop, KeyboardInterrupt) as stop:
        note = f"No vertex was reached. {stop if isinstance(stop, Stop) else INTERRUPTED}"
        warnings.warn(f"{note} The result is the solution before that.", RuntimeWarning, 5)
        return replace(result, message=f"{result.message} {note}")
    return replace(
        result,
        x=torch.from_numpy(point.x + 0.0).to(result.x),
        dual=torch.from_numpy(point.y + 0.0).to(result.dual),
        fun=point.value,
        fun_error=point.uncertainty,
        optimality=point.error,
        errors=point.errors,
        violation=point.violation,
        violated_row=point.violated_row,
        message=f"Reached an optimal vertex, in {found.steps} steps of crossover.",
        is_vertex=True,
    )
