"""Problems with bounds alone, beside SciPy's L-BFGS-B on the same torch function."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import scipy.optimize
import torch
import typer
from torch import Tensor

import torchopt2 as to2
from experiments.benchmarks.common import in_parallel
from experiments.runner import report

Case = tuple[Callable[[Tensor], Tensor], Tensor, tuple[Any, Any]]


def least_squares(n: int) -> Case:
    """Nonnegative least squares, with a dense matrix if that is small."""
    b = torch.randn(2 * n).double()
    if n <= 2000:
        A = torch.randn(2 * n, n).double()
        return lambda x: (A @ x - b).square().sum(), b.new_ones(n), (0, np.inf)
    columns, values = torch.randint(n, (2 * n, 4)), torch.randn(2 * n, 4).double()
    return lambda x: ((values * x[columns]).sum(1) - b).square().sum(), b.new_ones(n), (0, np.inf)


def obstacle(n: int) -> Case:
    """A membrane that a load presses on a floor."""
    side = round(n**0.5)

    def energy(x: Tensor) -> Tensor:
        u = torch.nn.functional.pad(x.view(side, side), (1, 1, 1, 1))
        return (u.diff(dim=0).square().sum() + u.diff(dim=1).square().sum()) / 2 + 10 * x.mean()

    return energy, torch.zeros(side**2).double(), (-0.3, np.inf)


def deblurring(n: int) -> Case:
    """A blurred signal between 0 and 1, with a smoothed total variation. Held out."""
    truth = (torch.randn(n).cumsum(0) / 5).sin().double().mul(2).clamp(0, 1)

    def blurred(x: Tensor) -> Tensor:
        return (x[:-2] + 2 * x[1:-1] + x[2:]) / 4

    seen = blurred(truth) + 0.05 * torch.randn(n - 2)

    def loss(x: Tensor) -> Tensor:
        return (blurred(x) - seen).square().sum() + 0.05 * (x.diff().square() + 1e-3).sqrt().sum()

    return loss, torch.full_like(truth, 0.5), (0, 1)


def by_scipy(fun: Any, x0: Tensor, bounds: tuple[Any, Any], **options: Any) -> Any:
    def both(array: Any) -> tuple[float, Any]:
        value = fun(x := torch.from_numpy(array).requires_grad_())
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    box = scipy.optimize.Bounds(*bounds)
    return scipy.optimize.minimize(both, x0.numpy(), jac=True, bounds=box, options=options)


def compare(case: tuple[Callable[[int], Case], int]) -> list[str]:
    """Return a row: both solvers to a millionth of the first gradient, and both at their
    defaults."""
    torch.manual_seed(0)
    fun, x0, bounds = case[0](case[1])
    tol = 1e-6 * float(torch.func.grad(fun)(x0).abs().max())
    solvers: list[Callable[[], Any]] = [
        lambda: to2.minimize(fun, x0, bounds=bounds, tol=tol),
        lambda: by_scipy(fun, x0, bounds, gtol=tol, ftol=0),
        lambda: to2.minimize(fun, x0, bounds=bounds),
        lambda: by_scipy(fun, x0, bounds),
    ]
    seconds, values = np.full(len(solvers), np.inf), np.zeros(len(solvers))
    for _ in range(5 if case[1] < 10_000 else 1):
        for i, solve in enumerate(solvers):
            began, values[i] = time.process_time(), solve().fun
            seconds[i] = min(seconds[i], time.process_time() - began)
    excess = (values - values.min()) / abs(values.min())
    cells = [f"{own:.3g} ({error:.0e})" for own, error in zip(seconds, excess, strict=True)]
    return [f"{case[0].__name__}, {case[1]:,}", *cells]


def main(sizes: Annotated[list[int], typer.Option("--size")] = [300, 100_000]) -> None:  # noqa: B006
    """Cells hold seconds, and how far the objective is above the lowest of its row."""
    cases = [(make, size) for size in sizes for make in (least_squares, obstacle, deblurring)]
    header = ["Problem", "`minimize`", "L-BFGS-B", "Ours, no `tol`", "L-BFGS-B, defaults"]
    typer.echo(report.table(header, in_parallel(compare, cases, 1)))


if __name__ == "__main__":
    typer.run(main)
