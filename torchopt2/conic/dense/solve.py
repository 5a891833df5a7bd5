"""Solving a batch of dense programs, and giving solutions their gradients."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.batched.driver import CODES, BatchDriver, Rows
from torchopt2.conic.dense.arguments import ProgramBatch
from torchopt2.conic.dense.data import Programs, Units, convexified, units_of, without_repeats
from torchopt2.conic.dense.interior import BatchedInteriorPoint
from torchopt2.conic.dense.measure import StackedMeasure
from torchopt2.core.result import Status
from torchopt2.implicit.quadratic import Quadratic
from torchopt2.implicit.solution import differentiable, joined_to
from torchopt2.linalg.stacks import Cholesky, diagonal, most, shifted, times
from torchopt2.termination.budget import Limits
from torchopt2.termination.tolerances import default_tolerance

_MOST_ITERATIONS = 200


def solve(batch: ProgramBatch, limits: Limits, with_gradients: bool) -> Rows:
    """Return what was found for each problem, in the user's units, with the bounds as rows."""
    driver, eps = BatchDriver(limits, _MOST_ITERATIONS), torch.finfo(batch.dtype).eps
    tol = default_tolerance(eps) if limits.tol is None else limits.tol
    n, m = batch.data["c"].shape[1], sum(batch.blocks)

    def solved_chunk(chosen: slice) -> Rows:
        with torch.set_grad_enabled(with_gradients and torch.is_grad_enabled()):
            data, broken = batch.programs(chosen)
        with torch.no_grad():
            require_convex(data.P, eps, chosen.start)
            symmetric = data._replace(P=(data.P + data.P.mT).div_(2))
            method = BatchedInteriorPoint(driver, tol, eps, with_gradients)
            solutions = _solved(
                symmetric, units := units_of(symmetric), broken, method, tol, batch.dtype
            )
        if with_gradients:
            solved = solutions["code"] == CODES[Status.converged]
            solutions["x"], solutions["has_gradient"] = with_gradient(
                batch, data, units, solutions.pop("unrounded"), solutions["y"], solved, chosen.start
            )
            x = solutions["x"].where(solved[:, None], 0.0)
            value = data.value(x)[:, 0]
            solutions["fun"] = joined_to(solutions["fun"], value, solutions["x"], solved)
        return solutions

    origin = batch.data["c"].new_zeros(()).expand(batch.size, n)
    return driver.in_chunks(solved_chunk, origin, 8 * (n + 2) * (n + m + 8))


def _solved(
    data: Programs,
    units: Units,
    broken: Tensor,
    method: BatchedInteriorPoint,
    tol: float,
    dtype: torch.dtype,
) -> Rows:
    scaled, (rows, columns, cost) = units.applied(data), units
    eps = torch.finfo(dtype).eps
    measure, reduced = StackedMeasure(scaled, eps), without_repeats(convexified(scaled, eps), eps)
    solutions = method.solve(reduced, measure.floors, broken)
    if len(rays := (solutions["code"] == CODES[Status.unbounded]).nonzero()[:, 0]):
        # A ray is of no use without a point to start from.
        P, c, A, b, count = reduced.among(rays)
        level = Programs(0 * P, 0 * c, A, b, count)
        check = method.solve(level, StackedMeasure(level, eps).floors, broken[rays])
        feasible = check["code"] == CODES[Status.converged]
        solutions["code"][rays] = check["code"].masked_fill(feasible, CODES[Status.unbounded])
        solutions["x"][rays], solutions["infeasibility"][rays] = check["x"], check["infeasibility"]
    # What counts is the point as the user gets it.
    x, y = (
        (solutions[key] * unit).to(dtype).to(unit)
        for key, unit in (("x", columns), ("y", rows * cost))
    )
    if dtype is not x.dtype or reduced is not scaled or not solutions["errors"].isfinite().all():
        solutions["errors"] = measure.relative_errors(x / columns, y / (rows * cost))[0]
    missed = (solutions["code"] == CODES[Status.converged]) & (
        most(solutions["errors"])[:, 0] > tol
    )
    codes = solutions["code"] = solutions["code"].masked_fill(missed, CODES[Status.stalled])
    x = x.masked_fill(broken[:, None], math.nan)
    solutions |= {"x": x, "y": y, "unrounded": (solutions["x"] * columns).where(x.isfinite(), x)}
    value = data.value(x)[:, 0]
    infeasible, unbounded = (codes == CODES[s] for s in (Status.infeasible, Status.unbounded))
    solutions["fun"] = value.masked_fill(infeasible, math.inf).masked_fill(unbounded, -math.inf)
    solutions["infeasibility"] = (solutions["infeasibility"] * rows).where(infeasible[:, None], 0.0)
    solutions["ray"] = (solutions["ray"] * columns / cost).where(unbounded[:, None], 0.0)
    solutions["optimality"] = most(solutions["errors"])[:, 0].masked_fill(broken, math.nan)
    solutions["violation"] = most(measure.violations(data.b - times(data.A, x)).abs())[:, 0]
    return solutions


def require_convex(P: Tensor, eps: float, first: int) -> None:
    """Refuse a P that is not symmetric and positive semidefinite, but for rounding."""
    roots = diagonal(P).abs().sqrt()
    roots = torch.where(roots > 0, roots, 1e-30 * most(roots)).clamp(
        min=torch.finfo(P.dtype).tiny ** 0.5
    )
    unit = (P / roots[:, None]).div_(roots[..., None])
    allowance = max(1e-9, eps) * most(unit.abs().sum(-1)).clamp(min=1)
    faults = {
        "symmetric, with both triangles": most((unit - unit.mT).abs_().flatten(1)) > eps**0.25,
        "positive semidefinite": Cholesky(shifted((unit + unit.mT).div_(2), allowance)).failed,
    }
    for what, failed in faults.items():
        if failed.any():
            number = first + int(failed.nonzero()[0, 0])
            raise ValueError(f"P must be {what}, and that of problem {number} is not")


def with_gradient(
    batch: ProgramBatch,
    data: Programs,
    units: Units,
    x: Tensor,
    y: Tensor,
    solved: Tensor,
    first: int = 0,
) -> tuple[Tensor, Tensor]:
    """Return solutions of a batch's `data` with their gradients, and which of them have one."""
    data, eps = data._replace(P=(data.P + data.P.mT) / 2), torch.finfo(batch.dtype).eps
    rows, columns, cost = units
    scaled, given = without_repeats(units.applied(data), eps), x
    x, y = (v.where(solved[:, None], 0.0) for v in (x / columns, y / (rows * cost)))
    # An interior-point method leaves every row both a slack and a multiplier.
    y[:, : scaled.inequalities] *= (y >= scaled.b - times(scaled.A, x))[:, : scaled.inequalities]
    problem = Quadratic(*scaled, batch.learned(), eps)
    x, regular = differentiable(problem, x, y, solved, torch.ones_like(x), first)
    x = x * columns
    return x + (given - x.detach()).where(~solved[:, None], 0.0), regular
