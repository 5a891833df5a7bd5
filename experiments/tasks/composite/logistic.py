"""Logistic regression with an l1 penalty, on generated data, real data or a LIBSVM file."""

from __future__ import annotations

from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor

import torchopt2 as to2
from experiments import InputError
from experiments.tasks.composite import sparse_data
from experiments.tasks.composite.base import Regularized
from experiments.tasks.composite.stochastic import Variables
from torchopt2.core import memory


class Logistic(Regularized):
    """Logistic regression whose l1 weight is `strength` times the least that gives zero."""

    def __init__(
        self, source: str, correlation: float, strength: float, passes: float, seed: int
    ) -> None:
        super().__init__(passes, seed)
        try:
            self.structured_loss = loss = to2.LogisticLoss(*_data(source, correlation, seed))
        except ValueError as error:
            raise InputError(f"source: {error}") from None
        self.samples, size = loss.features.shape
        if not memory.fits(20 * size):
            raise InputError(f"source: {size:,} features are too many for the memory at hand")
        self.weight = strength * (loss.features.T @ loss.targets).abs().max().item() / 2 / len(loss)
        self.x0 = {"weight": loss.targets.new_zeros(size)}
        self.regularizers = {"weight": to2.prox.L1(self.weight)}
        origin = "Generated data" if source in sparse_data.SHAPES else source
        self._caption = f"{origin}, {self.samples:,} × {size:,}"

    def batch_loss(self, x: Variables, rows: Any) -> Tensor:
        return self.structured_loss(x, None if isinstance(rows, slice) else rows)

    def draw(self, axes: Axes, x: Variables) -> None:
        used = x["weight"].nonzero()[:, 0]
        axes.vlines(used.numpy(), 0, x["weight"][used].numpy())
        axes.set_xlabel(self._caption, parse_math=False)
        axes.set_ylabel(f"The {len(used)} weights that are not zero")


def _data(source: str, correlation: float, seed: int) -> tuple[Any, Any]:
    if source in sparse_data.SHAPES:
        shape = sparse_data.SHAPES[source]
        return sparse_data.generate(*shape, source == "sparse", correlation, seed)
    if source != "digits":
        return to2.read_libsvm(source)
    from sklearn.datasets import load_digits

    # Odd against even, from the pixels and the products of two.
    images, digits = (torch.from_numpy(a) for a in load_digits(return_X_y=True))
    pixels, pairs = images / 8 - 1, torch.triu_indices(64, 64, 1)
    return torch.cat([pixels, pixels[:, pairs[0]] * pixels[:, pairs[1]]], 1), digits % 2
