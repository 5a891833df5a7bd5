"""What `linprog` and `quadprog` return for a batch, and for a solution with gradients."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torchopt2.batched import driver
from torchopt2.conic.dense import solve
from torchopt2.conic.dense.arguments import ProgramBatch
from torchopt2.conic.dense.data import units_of
from torchopt2.conic.result import LinearResult, Sensitivity
from torchopt2.core.result import Multipliers
from torchopt2.implicit.solution import within
from torchopt2.linalg.stacks import times
from torchopt2.termination.budget import Limits

_OPTIONS = {limit.name for limit in fields(Limits)} - {"max_evals"}


def batch_result(
    batch: ProgramBatch, method: str, differentiable: bool, options: dict[str, Any]
) -> LinearResult:
    """Solve a batch."""
    if method not in ("auto", "newton"):
        raise ValueError(f"method={method!r} cannot be honoured in a batch, which takes 'newton'")
    for name in sorted(options.keys() - _OPTIONS):
        raise ValueError(f"{name} cannot be honoured in a batch")
    solutions = solve.solve(batch, Limits(**options), differentiable)
    solutions = {
        key: tensor.to(batch.dtype) if tensor.is_floating_point() else tensor
        for key, tensor in solutions.items()
    }
    sides = "b_ub", "b_eq", "lower", "upper"
    data = {name: batch.data[name].detach().to(batch.dtype) for name in sides}
    x = (live := within(solutions["x"], data["lower"], data["upper"])).detach()
    ineq, low, high, eq = _blocks(batch, solutions["y"])
    infeasibility = _blocks(batch, solutions["infeasibility"])
    return LinearResult.of(
        driver.result(solutions, live, "newton"),
        violation=solutions["violation"],
        multipliers=Multipliers(ineq, eq, high - low),
        dual=-torch.cat([ineq, eq], 1),
        errors=dict(zip(("primal", "dual", "gap"), solutions["errors"].unbind(1), strict=True)),
        certificate={
            "rows": -torch.cat([infeasibility[0], infeasibility[3]], 1),
            "variables": solutions["ray"],
        },
        has_gradient=solutions.get("has_gradient"),
        ineqlin=Sensitivity(data["b_ub"] - _products(batch, "A_ub", x), -ineq),
        eqlin=Sensitivity(data["b_eq"] - _products(batch, "A_eq", x), -eq),
        lower=Sensitivity(x - data["lower"], low),
        upper=Sensitivity(data["upper"] - x, -high),
    )


def _products(batch: ProgramBatch, name: str, x: Tensor) -> Tensor:
    matrices = batch.data[name].detach().to(x)
    return x @ matrices[0].T if len(matrices) == 1 else times(matrices, x)


def _blocks(batch: ProgramBatch, y: Tensor) -> list[Tensor]:
    """Split a number for each row, and give those of the bounds their variables' places."""
    ineq, *sides, eq = y.split(batch.blocks, 1)
    zeros = y.new_zeros((len(y), batch.data["c"].shape[1]))
    pairs = zip(batch.bounded, sides, strict=True)
    return [ineq, *(zeros.index_copy(1, places, side) for places, side in pairs), eq]


def with_gradient(result: LinearResult, batch: ProgramBatch) -> LinearResult:
    """Return the result of a single solve, with an x that has a gradient by the batch's data."""
    data, _ = batch.programs(slice(None))
    low, high = batch.bounded
    bounds = result.lower.marginals[low], -result.upper.marginals[high]
    y = torch.cat([-result.ineqlin.marginals, *bounds, -result.eqlin.marginals]).to(data.c)[None]
    solved = torch.full((1,), result.success, device=y.device)
    x, regular = solve.with_gradient(batch, data, units_of(data), result.x.to(y)[None], y, solved)
    if result.success and not regular:  # perhaps a nearly active constraint only looks active
        sharp = solve.solve(batch, Limits(), True)
        x, regular = (sharp["x"], sharp["has_gradient"]) if sharp["has_gradient"] else (x, regular)
    x = within(x.to(result.x), batch.data["lower"], batch.data["upper"])
    return replace(result, x=x[0], has_gradient=bool(regular))
