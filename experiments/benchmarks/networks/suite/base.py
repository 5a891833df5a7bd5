"""What a training task is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn


class Workload(ABC):
    """A new model with its data. Its weights and batches come from torch's global generator."""

    model: nn.Module

    def players(self) -> list[nn.Module]:
        """Return the modules that each have an optimizer and a loss of their own."""
        return [self.model]

    @abstractmethod
    def draw(self, size: int) -> Any:
        """Return a random batch."""

    @abstractmethod
    def loss(self, batch: Any, player: int = 0) -> Tensor:
        """Return the training loss of one of the `players`."""

    @abstractmethod
    def score(self) -> float:
        """Return the figure to judge by, on data that training has not seen. Lower is better."""


@dataclass(frozen=True)
class Task:
    """A workload, with the length of its runs.

    Attributes:
        about: What it trains, and what its score is.
        build: Makes the workload, given the data folder.
        rate: Where the search for AdamW's best learning rate begins.
        momentum: AdamW's β₁.
        slow: Its steps are slow, so rates are searched on one seed.
    """

    name: str
    about: str
    build: Callable[[Path], Workload]
    steps: int
    batch: int
    rate: float
    momentum: float = 0.9
    slow: bool = False


def perceptron(*widths: int, activation: type[nn.Module] = nn.GELU) -> nn.Sequential:
    """Return linear layers of these widths, with an activation between each two."""
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def fixed(seed: int = 0) -> torch.Generator:
    """Return a generator for data that must be the same in every run."""
    return torch.Generator().manual_seed(seed)


def error_rate(logits: Callable[[Tensor], Tensor], inputs: Tensor, labels: Tensor) -> float:
    """Return the percentage of wrong predictions, or NaN if a logit is not finite."""
    found = torch.cat([logits(part) for part in inputs.split(100)])
    return float(100 * (found.argmax(1) != labels).float().mean() + 0 * found.sum())
