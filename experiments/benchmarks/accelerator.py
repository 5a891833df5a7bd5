"""A short benchmark for a GPU: training steps beside Adam's, and solves beside the CPU's."""

import time
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, cast

import numpy as np
import scipy.sparse
import torch
import typer
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from experiments.runner import report
from experiments.tasks.vision import models

Count = Annotated[int, typer.Option(min=2)]


def seconds(action: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    """Return how long an action takes, with all the work that it has queued, and its result."""
    wait = torch.get_device_module(device).synchronize
    wait()
    start, result = time.perf_counter(), action()
    wait()
    return time.perf_counter() - start, result


def step_time(name: str, model: str, device: torch.device, batch: int, steps: int) -> float:
    """Return the mean seconds of a step on images of CIFAR-10's size, after the first twelve."""
    torch.manual_seed(0)
    net = models.build(cast(Any, model), 3, 32, 10).to(device)
    x, y = torch.randn(8, batch, 3, 32, 32).to(device), torch.randint(10, (8, batch)).to(device)
    opt: Any = torch.optim.Adam(net.parameters())
    if name != "Adam":
        opt = to2.DRSOM(net.parameters(), total_steps=10_000, warmup=10)

    def train(count: int) -> None:
        for images, labels in ((x[i % 8], y[i % 8]) for i in range(count)):
            if "closure" in name:
                opt.step(lambda: cross_entropy(net(images), labels))  # noqa: B023
            else:
                opt.zero_grad()
                cross_entropy(net(images), labels).backward()
                opt.step()

    train(12)
    return seconds(lambda: train(steps), device)[0] / steps


def covering_lp(size: int) -> to2.LinearProgram:
    """Return a random covering problem with about five entries in each row."""
    rng = np.random.default_rng(0)
    rows, columns = np.repeat(np.arange(size), 5), rng.integers(size, size=5 * size)
    A = scipy.sparse.csr_array((rng.uniform(0.5, 1, 5 * size), (rows, columns)), (size, size))
    return to2.LinearProgram(rng.uniform(1, 2, size), A, row_lower=1.0)


def max_cut(order: int) -> to2.ConicProblem:
    """Return the dual of the max-cut relaxation of a random graph with weights on all edges."""
    weights = np.random.default_rng(0).uniform(size=(order, order))
    i, j = np.triu_indices(order)
    entries = -np.ones(order), (np.flatnonzero(i == j), np.arange(order))
    A = scipy.sparse.csr_array(entries, (len(i), order))
    b = to2.conic.packed(weights + weights.T)
    return to2.ConicProblem(np.ones(order), A, b, [to2.conic.PSD(order)])


def main(
    device: str = "cuda",
    model: str = "resnet18",
    batch: Count = 128,
    steps: Count = 40,
    rows: Annotated[int, typer.Option(min=2, help="Of the linear program.")] = 200_000,
    order: Annotated[int, typer.Option(min=2, help="Of the semidefinite block.")] = 1000,
) -> None:
    """Print the table."""
    lines: list[list[Any]] = []
    try:
        place = torch.empty(0, device=device).device
    except (AssertionError, RuntimeError):
        raise typer.BadParameter("this machine has no such device", param_hint="--device") from None
    adam = step_time("Adam", model, place, batch, steps)
    for name in ("DRSOM", "DRSOM with a closure"):
        own = step_time(name, model, place, batch, steps)
        lines.append([f"{model} step, {name}", "Adam", f"{own:.3g}", f"{adam:.3g}", own / adam])
    solves: list[tuple[str, Any, dict[str, Any]]] = [
        (
            f"ABIP, {rows:,} rows",
            covering_lp(rows),
            {"method": "abip", "linear_solver": "indirect"},
        ),
        (f"HDSDP, order {order:,}", max_cut(order), {"method": "hdsdp"}),
    ]
    for name, problem, options in solves:
        times, cells = [], []
        for where in (place, torch.device("cpu")):
            to2.solve(problem, device=where, max_iter=1, **options)  # loads the kernels
            solve = partial(to2.solve, problem, device=where, tol=1e-4, time_limit=120, **options)
            taken, result = seconds(solve, where)
            times.append(taken)
            cells.append(f"{taken:.3g}" + ("" if result.success else f" ({result.status})"))
        lines.append([name, "CPU", *cells, times[0] / times[1]])
    header = ["Case", "Beside", f"Seconds on {device}", "Its seconds", "Ratio"]
    print(report.table(header, [[*line[:-1], f"{line[-1]:.2f}"] for line in lines]))


if __name__ == "__main__":
    typer.run(main)
