"""One small program, on which the batched method is faster than the sparse one."""

from __future__ import annotations

import time

import torch
from torch import Tensor

from torchopt2.batched.driver import STATUSES, BatchDriver
from torchopt2.conic.dense.arguments import ProgramBatch
from torchopt2.conic.dense.data import convexified, units_of, without_repeats
from torchopt2.conic.dense.interior import BatchedInteriorPoint
from torchopt2.conic.dense.measure import StackedMeasure
from torchopt2.conic.dense.solve import require_convex
from torchopt2.conic.result import ConicResult
from torchopt2.conic.termination.measure import SOLVED
from torchopt2.core.result import Iterate, Status
from torchopt2.linalg.stacks import most, times
from torchopt2.termination.budget import Limits
from torchopt2.termination.monitor import INTERRUPTED
from torchopt2.termination.tolerances import default_tolerance

LARGEST = 100
"""The most variables and rows together."""


@torch.no_grad()
def attempt(batch: ProgramBatch, limits: Limits) -> ConicResult | None:
    """Return what `solve` would for a batch of one, or None if it finds no solution."""
    started, eps, trail = time.perf_counter(), torch.finfo(batch.dtype).eps, []
    (data, broken) = batch.programs(slice(None))
    tol = default_tolerance(eps) if limits.tol is None else limits.tol
    try:
        require_convex(data.P, eps, 0)
    except ValueError:
        return None
    rows, columns, cost = units = units_of(data)
    scaled = units.applied(data)
    floors = StackedMeasure(scaled, eps).floors

    def watch(x: Tensor, y: Tensor) -> None:
        trail.append((x, y, time.perf_counter() - started))

    solution = BatchedInteriorPoint(BatchDriver(limits, 50), tol, eps, watch=watch).solve(
        without_repeats(convexified(scaled, eps), eps), floors, broken
    )
    status = STATUSES[int(solution["code"])]
    if status not in (Status.converged, Status.interrupted):
        return None
    # The whole history is measured at once, as a batch, with the answer in its last place.
    trail[-1] = solution["x"], solution["y"], trail[-1][2]
    xs, ys, seconds = zip(*trail, strict=True)
    x = (torch.cat(xs) * columns).clamp(batch.data["lower"], batch.data["upper"])
    x, y = (vector.to(batch.dtype).to(cost) for vector in (x, torch.cat(ys) * rows * cost))
    data, scaled = (both.among(x.new_zeros(len(x), dtype=torch.long)) for both in (data, scaled))
    measure = StackedMeasure(scaled, eps, floors)
    errors, worth = measure.relative_errors(x / columns, y / (rows * cost))
    if status is Status.converged and not errors[-1].max() <= tol:
        return None
    excess = measure.violations(data.b - times(data.A, x)).abs()
    y, excess = (torch.cat(rows.split(batch.blocks, 1)[::3], 1) for rows in (y, excess))
    figures = torch.cat([data.value(x), most(errors), most(excess)], 1)
    history = [
        Iterate(nit, fun, error, 0, seconds[nit], violation=violation)
        for nit, (fun, error, violation) in enumerate(figures.tolist())
    ]
    last = history[-1]
    return ConicResult(
        x[-1].to(batch.dtype),
        last.fun,
        status,
        INTERRUPTED if status is Status.interrupted else SOLVED.format(tol=tol),
        "newton",
        last.nit,
        0,
        last.optimality,
        last.violation,
        history=history,
        dual=-y[-1].to(batch.dtype),
        errors=dict(zip(("primal", "dual", "gap"), errors[-1].tolist(), strict=True)),
        violated_row=int(excess[-1].argmax()) if last.violation else None,
        fun_error=float(worth[-1] * cost),
    )
