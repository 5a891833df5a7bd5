"""Completing a generated matrix of low rank from some noisy entries, by the nuclear norm."""

from __future__ import annotations

from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

import torchopt2 as to2
from experiments.stochastic import Variables
from experiments.tasks.composite import Regularized

NOISE = 0.05


class Completion(Regularized):
    def __init__(self, size: int, rank: int, observed: float, passes: float, seed: int) -> None:
        super().__init__(passes, seed)
        generator = torch.Generator().manual_seed(seed)
        left, right = torch.randn(2, size, rank, generator=generator).double()
        self._truth, self.samples = left @ right.T / rank**0.5, max(1, int(observed * size**2))
        self._places = torch.randperm(size**2, generator=generator)[: self.samples]
        noise = NOISE * torch.randn(self.samples, generator=generator)
        self._values = self._truth.flatten()[self._places] + noise
        self.x0 = {"matrix": torch.zeros_like(self._truth)}
        # The spectral norm of the noise's gradient.
        weight = 2 * NOISE * (observed * size) ** 0.5 / self.samples
        self.regularizers = {"matrix": to2.prox.NuclearNorm(weight)}

    def batch_loss(self, x: Variables, rows: Any) -> Tensor:
        return (x["matrix"].flatten()[self._places[rows]] - self._values[rows]).square().mean() / 2

    def draw(self, axes: Axes, x: Variables) -> None:
        for matrix, style, label in ((self._truth, "o", "truth"), (x["matrix"], "x", "found")):
            axes.plot(torch.linalg.svdvals(matrix)[:20].numpy(), style, label=label)
        error = (x["matrix"] - self._truth).norm() / self._truth.norm()
        axes.set(xlabel=f"Generated data, relative error {error:.3f}", ylabel="Singular value")
        axes.legend()
