"""Batches of curve fits beside a loop over SciPy's `least_squares`, all from the same start."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
import typer

import torchopt2 as to2
from experiments.benchmarks.batches.curves import FAMILIES, Family
from experiments.benchmarks.common import least_time, one_thread
from experiments.runner import report


def ours(family: Family, t: Any, y: Any, gradient: bool = False) -> Any:
    times, data = torch.tensor(t), torch.tensor(y, requires_grad=gradient)
    fits: Any = to2.least_squares(
        lambda p, y: family.model(torch, p, times) - y,
        [family.start],
        args=(data,),
        batched=True,
        differentiable=gradient,
    )
    if gradient:
        fits.x[fits.has_gradient].sum().backward()
    return fits.fun.detach().numpy()


def looped(family: Family, t: Any, y: Any, method: str) -> Any:
    def residual(p: Any, own: Any) -> Any:
        return family.model(np, p, t) - own

    fit = partial(scipy.optimize.least_squares, residual, family.start, method=method)
    with np.errstate(all="ignore"):
        return np.array([fit(args=(own,)).cost for own in y])


def line(name: str, count: int) -> list[str]:
    """A fit misses if its cost is a millionth above the least that any solver finds."""
    family, cells = FAMILIES[name], [name + "*" * FAMILIES[name].aside, f"{count:,}"]
    solvers: tuple[Any, ...] = (
        ours,
        partial(ours, gradient=True),
        *(partial(looped, method=m) for m in ("trf", "lm")),
    )
    runs = [least_time(partial(solver, family, *family.sample(count, 1000))) for solver in solvers]
    least = np.nanmin([costs for _, costs in runs], 0)
    for seconds, costs in runs:
        missed = np.count_nonzero(~(costs <= least * (1 + 1e-6)))
        cells.append(f"{1e3 * seconds:,.1f}" + f" ({missed} missed)" * bool(missed))
    return cells


def main(largest: int = 10_000) -> None:
    """Times are in milliseconds. A star marks the families that were held out."""
    one_thread()
    cases = [("Decay", count) for count in (1, 10, 100, 1000, 10_000) if count <= largest]
    cases += [(name, min(1000, largest)) for name in FAMILIES if name != "Decay"]
    header = ["Curve", "Batch", "torchopt2", "With backward", "SciPy `trf`", "SciPy `lm`"]
    typer.echo(report.table(header, [line(*case) for case in cases]))


if __name__ == "__main__":
    typer.run(main)
