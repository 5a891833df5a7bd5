"""The time of a whole step with a regularizer or with constraints, relative to DRSOM's."""

from __future__ import annotations

import time
from collections.abc import Callable

import torch
import typer
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from experiments.benchmarks.common import one_thread
from experiments.runner import report
from experiments.runner.settings import ModelName
from experiments.tasks.vision import models

CASES = ("DRSOM", "L1", "Group lasso", "10 constraints", "50,000 constraints")
MODELS: list[tuple[ModelName, int, int]] = [
    ("mlp", 1, 8),
    ("mlp", 3, 32),
    ("cnn", 3, 32),
    ("resnet8", 3, 32),
]
BATCH = 64


def _timer(case: str, name: ModelName, channels: int, size: int, steps: int) -> Callable[[], float]:
    """Return a function that takes a step on random images, and returns its seconds."""
    model = models.build(name, channels, size, 10)
    opt: torch.optim.Optimizer
    if case == "DRSOM":
        opt = to2.DRSOM(model.parameters(), total_steps=steps)
    elif "constraints" in case:
        opt = to2.PenaltySQP(model.parameters(), full_batch=False, total_steps=steps + 1)
    else:
        h = to2.prox.L1(1e-5) if case == "L1" else to2.prox.GroupLasso(1e-4)
        opt = to2.SemismoothNewton(models.pruning_groups(model, "weights", h), total_steps=steps)

    def step() -> float:
        x, rows = torch.randn(BATCH, channels, size, size), torch.randint(50_000, (BATCH,))
        y, start = rows % 10, time.perf_counter()
        opt.zero_grad()
        loss = (losses := cross_entropy(model(x), y, reduction="none")).mean()
        if isinstance(opt, to2.PenaltySQP):
            loss = opt.lagrangian(loss, losses - 2.4, ineq_index=y if "10" in case else rows)
        loss.backward()
        opt.step()
        return time.perf_counter() - start

    return step


def main(steps: int = 200) -> None:
    """The optimizers take turns, so that a busy machine slows all alike."""
    one_thread()
    torch.manual_seed(0)
    lines = []
    for name, channels, size in MODELS:
        timers = [_timer(case, name, channels, size, steps) for case in CASES]
        base, *others = torch.tensor([[step() for step in timers] for _ in range(steps)]).mean(0)
        cells = [f"{1000 * base:.3g} ms", *(f"{own / base:.2f}" for own in others)]
        lines.append([f"{name}, {size}×{size}", *cells])
    typer.echo(report.table(["Model", *CASES], lines))


if __name__ == "__main__":
    typer.run(main)
