"""Sparse fits of 1,000 to 100,000 unknowns, beside SciPy, which is given their patterns."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
import typer

import torchopt2 as to2
from experiments.benchmarks.common import WorkersOption, in_parallel
from experiments.benchmarks.sparse import fits
from experiments.benchmarks.sparse.algebra import Algebra, Fit
from experiments.runner import report

SIZES = 1_000, 10_000, 100_000
DEVELOPED = fits.pose_graph, fits.bundle_adjustment, fits.absorption
HELD_OUT = fits.sensor_network, fits.denoising


def pattern_of(fit: Fit) -> Any:
    import casadi

    x = casadi.MX.sym("x", len(fit.x0))
    return casadi.DM(casadi.jacobian_sparsity(fit.residual(x, Algebra(casadi)), x), 1).sparse()


def by_scipy(fit: Fit, pattern: Any, limit: float) -> tuple[bool, float]:
    deadline = time.process_time() + limit

    def watch(intermediate_result: Any) -> None:
        if time.process_time() > deadline:
            raise StopIteration

    options = {"jac_sparsity": pattern, "x_scale": "jac", "loss": fit.loss, "callback": watch}
    end = scipy.optimize.least_squares(
        fit.residual, fit.x0, bounds=fit.bounds, args=(Algebra(np),), **options
    )
    return bool(end.success), float(end.cost)


def solve(fit: Fit, library: Any, limit: float, **options: Any) -> to2.Result:
    algebra = Algebra(library)
    return to2.least_squares(
        lambda x: fit.residual(x, algebra),
        torch.tensor(fit.x0) if library is torch else fit.x0,
        bounds=fit.bounds if np.isfinite(fit.bounds).any() else None,
        loss=fit.loss,
        time_limit=limit,
        **options,
    )


def compare(
    limit: float, case: tuple[Callable[[int], Fit], int]
) -> list[tuple[bool, float, float]]:
    """Return for SciPy, torch and NumPy whether the fit ended, its cost, and the seconds."""
    fit, runs = case[0](case[1]), []
    pattern = pattern_of(fit)
    solve(fits.pose_graph(150), torch, limit)  # so that no run pays for imports

    def ours(library: Any, **options: Any) -> tuple[bool, float]:
        result = solve(fit, library, limit, **options)
        return result.success, result.fun

    for run in (
        partial(by_scipy, fit, pattern, limit),
        partial(ours, torch),
        partial(ours, np, jac_sparsity=pattern),
    ):
        started = time.process_time()
        runs.append((*run(), time.process_time() - started))
    return runs


def main(only: str = "", time_limit: float = 30.0, workers: WorkersOption = 1) -> None:
    """Times are in seconds. `only` is a regular expression for a kind and a size."""
    lines = []
    for title, kinds in (("Developed on", DEVELOPED), ("Held out", HELD_OUT)):
        cases = [(k, n) for k in kinds for n in SIZES if re.search(only, f"{k.__name__} {n}")]
        results, ratios = in_parallel(partial(compare, time_limit), cases, workers), []
        for (kind, size), runs in zip(cases, results, strict=True):
            least, cells = min(cost for _, cost, _ in runs), []
            for ended, cost, seconds in runs:
                above = f", {cost / least - 1:.0e} above" * (cost > least * (1 + 1e-6))
                cells.append(f"{seconds:.2f}{', limit' * (not ended)}{above}")
            ratios.append(runs[1][2] / runs[0][2])
            name = kind.__name__.replace("_", " ").capitalize()
            lines.append([name, f"{size:,}", *cells, f"{ratios[-1]:.2f}"])
        if ratios:
            lines.append([f"**{title}**", *[""] * 4, f"{np.exp(np.log(ratios).mean()):.2f}"])
    header = ["Fit", "Unknowns", "SciPy", "Ours, torch", "Ours, NumPy", "Ratio, torch"]
    typer.echo(report.table(header, lines))


if __name__ == "__main__":
    typer.run(main)
