"""Networks that are trained under constraints. Each constraint is relative to its limit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot, softplus


class Values(NamedTuple):
    """A batch's loss, its constraints, and their numbers if it has only some of them."""

    loss: Tensor
    ineq: Tensor
    numbers: Tensor | None = None


class Task(NamedTuple):
    """A model, its values on some rows, and how many rows and constraints there are."""

    model: nn.Module
    values: Callable[[Tensor], Values]
    samples: int
    constraints: int


def _digits() -> tuple[Tensor, Tensor]:
    images, labels = datasets.load_digits(return_X_y=True)
    return torch.tensor(images / 16).float(), torch.tensor(labels)


def _standardized(values: object) -> Tensor:
    x = torch.tensor(values).float()
    return (x - x.mean(0)) / x.std(0)


def _mlp(inputs: int, outputs: int, width: int = 64) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, outputs))


def _square_norm(model: nn.Module) -> Tensor:
    layers = (m for m in model.modules() if isinstance(m, nn.Linear))
    return torch.stack([layer.weight.square().sum() for layer in layers]).sum()


def activity() -> Task:
    """Classify digits while the hidden layer's mean activity and the weights stay small."""
    (x, y), model = _digits(), _mlp(64, 10)

    def values(rows: Tensor) -> Values:
        hidden = model[:2](x[rows])
        limits = torch.stack([hidden.mean() / 0.1 - 1, _square_norm(model) / 100 - 1])
        return Values(cross_entropy(model[2](hidden), y[rows]), limits)

    return Task(model, values, len(x), 2)


def coverage() -> Task:
    """Classify digits while giving the first a mean probability of at least 30%."""
    (x, y), model = _digits(), _mlp(64, 10)

    def values(rows: Tensor) -> Values:
        logits = model(x[rows])
        return Values(cross_entropy(logits, y[rows]), 1 - logits.softmax(1)[:, :1].mean(0) / 0.3)

    return Task(model, values, len(x), 1)


def rare_group() -> Task:
    """Keep the positive rate of a group of 1% at four fifths of the others'. A quarter of the
    batches have no member of it."""
    draws = torch.Generator().manual_seed(0)
    x, noise = torch.randn(20_000, 12, generator=draws), torch.randn(20_000, generator=draws)
    rare = torch.arange(len(x)) % 100 == 0
    x[rare, :3] -= 0.6
    x[:, -1], model = rare, _mlp(12, 1, 32)
    y = (x[:, :3].sum(1) + x[:, 3] * x[:, 4] + noise > 0).float()

    def values(rows: Tensor) -> Values:
        logits, own = model(x[rows])[:, 0], rare[rows]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, y[rows])
        gap = 0.8 * logits[~own].sigmoid().mean() - logits[own].sigmoid().mean()
        present = torch.arange(int(own.any()))
        return Values(loss, (gap / 0.4)[None][present], present)

    return Task(model, values, len(x), 1)


def each_example() -> Task:
    """Find the smallest weights that give every digit a margin of 1."""
    (x, y), model = _digits(), _mlp(64, 10)

    def values(rows: Tensor) -> Values:
        logits, own = model(x[rows]), one_hot(y[rows], 10).bool()
        margins = logits[own] - logits.masked_fill(own, -1e9).amax(1)
        return Values(_square_norm(model) / 1000, 1 - margins, rows)

    return Task(model, values, len(x), len(x))


class Gates(nn.Module):
    """Hard-concrete gates (Louizos, Welling and Kingma), which are drawn anew at each call."""

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(1 + 0.1 * torch.randn(shape))

    def forward(self, x: Tensor) -> Tensor:
        noise = torch.rand_like(self.logits if x.shape == self.logits.shape else x).logit(1e-6)
        return x * (1.2 * (1.5 * (self.logits + noise)).sigmoid() - 0.1).clamp(0, 1)

    def density(self) -> Tensor:
        return (self.logits + 1.6).sigmoid().mean()


def unit_budget() -> Task:
    """Classify digits with an expected tenth of 128 hidden units."""
    (x, y), gates = _digits(), Gates(128)
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), gates, nn.Linear(128, 10))

    def values(rows: Tensor) -> Values:
        loss = cross_entropy(model(x[rows]), y[rows]) + 1e-4 * _square_norm(model)
        return Values(loss, gates.density()[None] / 0.1 - 1)

    return Task(model, values, len(x), 1)


def weight_budget() -> Task:
    """Classify digits with an expected twentieth of the first layer's weights."""
    (x, y), gates = _digits(), Gates(64, 64)
    first, last = nn.Linear(64, 64), nn.Linear(64, 10)
    model = nn.ModuleList([first, gates, last])

    def values(rows: Tensor) -> Values:
        logits = last((x[rows] @ gates(first.weight).T + first.bias).relu())
        loss = cross_entropy(logits, y[rows]) + 1e-4 * _square_norm(model)
        return Values(loss, gates.density()[None] / 0.05 - 1)

    return Task(model, values, len(x), 1)


def missed_cases() -> Task:
    """Neyman-Pearson: make few false alarms, at a mean loss of 0.02 on malignant tumours."""
    features, benign = datasets.load_breast_cancer(return_X_y=True)
    x, ill, model = _standardized(features)[:, :8], torch.tensor(benign == 0), _mlp(8, 1, 8)

    def values(rows: Tensor) -> Values:
        logits, own = model(x[rows])[:, 0], ill[rows]
        loss = softplus(logits[~own]).mean() + 1e-3 * _square_norm(model)
        return Values(loss, softplus(-logits[own]).mean()[None] / 0.02 - 1)

    return Task(model, values, len(x), 1)


def each_class() -> Task:
    """Find the smallest weights at which no class of digits has a mean loss above 0.15."""
    (x, y), model = _digits(), _mlp(64, 10, 32)

    def values(rows: Tensor) -> Values:
        losses = cross_entropy(model(x[rows]), y[rows], reduction="none")
        return Values(_square_norm(model) / 1000, losses / 0.15 - 1, y[rows])

    return Task(model, values, len(x), 10)


def each_error() -> Task:
    """Regress the progression of diabetes, with no error above 1.5 standard deviations."""
    (x, y), model = map(_standardized, datasets.load_diabetes(return_X_y=True)), _mlp(10, 1, 32)

    def values(rows: Tensor) -> Values:
        errors = model(x[rows])[:, 0] - y[rows]
        loss = errors.square().mean() + 0.02 * _square_norm(model)
        return Values(loss, errors.abs() / 1.5 - 1, rows)

    return Task(model, values, len(x), len(x))


DEVELOPED = [activity, coverage, rare_group, each_example, unit_budget, weight_budget]
HELD_OUT = [missed_cases, each_class, each_error]
