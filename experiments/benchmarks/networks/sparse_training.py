"""Sparse training: untuned SemismoothNewton beside proximal Adam and magnitude pruning."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
import typer
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torchopt2 as to2
from experiments.benchmarks.common import DataOption, WorkersOption, in_parallel
from experiments.runner import report
from experiments.runner.optimizers import warmup_and_decay
from experiments.runner.settings import Data, ModelName
from experiments.tasks.vision import data, models

RATES, BATCH = (3e-3, 1e-2, 3e-2), 64
CPU = torch.device("cpu")


class Task(NamedTuple):
    """A classifier, and what is pruned in it.

    Attributes:
        pruned: "weights", "units" (the rows of hidden layers) or "channels" (BatchNorm's gains).
        strength: The weight of the L1 norm, or of the group lasso for units.
    """

    source: str
    model: ModelName
    pruned: str
    strength: float
    steps: int = 1000
    is_held_out: bool = False


TASKS = [
    Task("digits", "mlp", "weights", 3e-4),
    Task("digits", "mlp", "units", 3e-3),
    Task("cifar", "mlp", "weights", 3e-4, 600),
    Task("cifar", "resnet8", "channels", 1e-2, 600),
    Task("digits", "cnn", "weights", 3e-4, 600, is_held_out=True),
    Task("cifar", "mlp", "units", 1e-2, 600, is_held_out=True),
]


class End(NamedTuple):
    """The test loss, the fraction of zeros, and the regularized loss on training images."""

    loss: float
    zeros: float
    objective: float


@cache
def _dataset(source: str, folder: Path) -> data.Dataset:
    if source == "digits":
        return data.load(Data(source="digits"))
    path = str(folder / "cifar10-jpeg.zip")
    return data.load(Data(source="folder", path=path, train_size=19_200, test_size=2000))


def _sizes(task: Task, x: Tensor) -> Tensor:
    return x.norm(dim=1, keepdim=True) if task.pruned == "units" else x.abs()


def _adam(task: Task, model: nn.Module, rate: float, zeros: float | None) -> Callable[[int], None]:
    """Return Adam's step, followed by the prox, or else by pruning towards so many zeros."""
    adam = torch.optim.Adam(model.parameters(), rate)
    schedule, pruned = warmup_and_decay(adam, task.steps), models.prunable(model, task.pruned)
    kept = [torch.ones_like(_sizes(task, p)) for p in pruned]

    @torch.no_grad()
    def step(number: int) -> None:
        adam.step()
        if zeros is None:
            for p in pruned:
                root = (adam.state[p]["exp_avg_sq"] / (1 - 0.999**number)).sqrt() + 1e-8
                root = root.mean(1, keepdim=True) if task.pruned == "units" else root
                threshold = task.strength * adam.param_groups[0]["lr"] / root
                p.mul_((1 - threshold / (_sizes(task, p) + 1e-30)).relu())
        else:
            if number % 20 == 0 and number <= 0.7 * task.steps:  # Zhu and Gupta's cubic schedule
                sizes = [_sizes(task, p) * own for p, own in zip(pruned, kept, strict=True)]
                joined = torch.cat([own.flatten() for own in sizes])
                part = zeros * (1 - (1 - number / (0.7 * task.steps)) ** 3)
                least = joined.kthvalue(max(1, round(part * len(joined)))).values
                kept[:] = [(own > least).float() for own in sizes]
            torch._foreach_mul_(pruned, kept)
        schedule.step()

    return step


def _ours(task: Task, model: nn.Module) -> Callable[[int], None]:
    h = to2.prox.GroupLasso(task.strength) if task.pruned == "units" else to2.prox.L1(task.strength)
    groups = models.pruning_groups(model, task.pruned, h)
    opt = to2.SemismoothNewton(groups, total_steps=task.steps)
    return lambda _: opt.step()


def train(case: tuple[Task, Path, float | None, float | None]) -> End:
    """Train with our optimizer, or with Adam at a rate, pruned if a fraction of zeros is given."""
    task, folder, rate, zeros = case
    dataset = _dataset(task.source, folder)
    torch.manual_seed(0)
    model = models.build(task.model, dataset.channels, dataset.size, dataset.classes)
    step = _ours(task, model) if rate is None else _adam(task, model, rate, zeros)

    def loss(split: data.Split, rows: Tensor | slice) -> Tensor:
        return cross_entropy(model(dataset.inputs(split.images[rows], CPU)), split.labels[rows])

    for number, rows in enumerate(torch.randint(len(dataset.train), (task.steps, BATCH)), 1):
        model.zero_grad()
        loss(dataset.train, rows).backward()
        step(number)
    with torch.no_grad():
        sizes = torch.cat([_sizes(task, p).flatten() for p in models.prunable(model, task.pruned)])
        model.eval()
        objective = loss(dataset.train, slice(2000)) + task.strength * sizes.sum()
        ends = loss(dataset.test, slice(None)), (sizes == 0).float().mean(), objective
        return End(*map(float, ends))


def _line(task: Task, folder: Path, workers: int) -> list[str]:
    ours, *proximal = in_parallel(train, [(task, folder, r, None) for r in (None, *RATES)], workers)
    best = min(proximal, key=lambda end: end.objective)
    pruned = in_parallel(train, [(task, folder, r / 3, ours.zeros) for r in RATES], workers)
    return [
        f"{task.source}, {task.model}, {task.pruned}" + " (held out)" * task.is_held_out,
        *(f"{end.objective:.3f}, {end.zeros:.1%}, {end.loss:.3f}" for end in (ours, best)),
        f"{min(end.loss for end in pruned):.3f}",
    ]


def main(data: DataOption, held_out: bool = True, workers: WorkersOption = 1) -> None:
    """Print the regularized loss, the zeros and the test loss. Pruning is to our zeros."""
    lines = [_line(task, data, workers) for task in TASKS if held_out or not task.is_held_out]
    header = ["Task", "SemismoothNewton", "Proximal Adam", "Magnitude pruning: test loss"]
    typer.echo(report.table(header, lines))


if __name__ == "__main__":
    typer.run(main)
