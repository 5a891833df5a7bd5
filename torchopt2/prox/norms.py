"""Sums of norms, which set entries or whole groups to zero."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from torchopt2.core import checks
from torchopt2.core.flat import Operator
from torchopt2.prox.base import Regularizer, check_dim, check_fit, inner, like, weights
from torchopt2.prox.tracking import track


class _SumOfNorms(Regularizer):
    """Σ weight·|group|. Each entry is a group, unless a subclass says otherwise."""

    keeps_zeros = True
    weight: float | Tensor

    def _sums(self, entries: Tensor) -> Tensor:
        """Sum the entries of each group."""
        return entries

    def _spread(self, groups: Tensor, x: Tensor) -> Tensor:
        """Give each entry the number of its group in `groups`."""
        return groups

    def _norms(self, x: Tensor) -> Tensor:
        return x.abs()

    def value(self, x: Tensor) -> Tensor:
        return (like(self.weight, x) * self._norms(x)).sum()

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        return x * self._spread(self._kept(self._norms(x), step), x) + 0.0  # and so no -0.0

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        norms = self._norms(x)
        kept = self._kept(norms, step)
        unit = x / self._spread(norms.masked_fill(norms == 0, 1), x)
        across, along = self._spread(kept, x), (1 - kept) * (kept > 0)
        return lambda v: across * v + unit * self._spread(along * self._sums(inner(unit, v)), x)

    def stop_at_kinks(self, start: Tensor, end: Tensor) -> Tensor:
        passed = (self._sums(inner(start, end)) < 0) & (like(self.weight, end) > 0)
        return end.masked_fill(self._spread(passed, end), 0)

    def _kept(self, norms: Tensor, step: float) -> Tensor:
        threshold = step * like(self.weight, norms) + torch.zeros_like(norms)
        zero = norms == 0  # or the gradient by the weight would be NaN
        kept = (1 - threshold / norms.masked_fill(zero, 1)).clamp(min=0).masked_fill(zero, 0)
        return kept.masked_fill(zero & (threshold == 0), 1)


class L1(_SumOfNorms):
    """Σ weight·|x|, with the modulus for complex entries.

    Args:
        weight: A number, or a tensor that broadcasts to x.
    """

    entrywise = True

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        self.weight = track(self, "weight", weight, weights)

    def check(self, x: Tensor) -> None:
        check_fit("weight", self.weight, x.shape)

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        if x.is_complex():
            return super().prox(x, step)
        threshold = step * like(self.weight, x)
        if isinstance(threshold, Tensor):
            return x - x.clamp(-threshold, threshold)
        return softshrink(x, min(threshold, torch.finfo(x.dtype).max)) + 0.0

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        if x.is_complex():
            return super().jacobian(x, step)
        threshold = step * like(self.weight, x)
        free = (x.abs() > threshold) | (threshold == 0)
        return lambda v: v * free


class ElasticNet(L1):
    """Σ weight·|x| + ridge·|x|²/2. Each factor is a number, or a tensor that broadcasts to x.

    Reference: Zou and Hastie, "Regularization and Variable Selection via the Elastic Net".
    """

    def __init__(self, weight: float | Tensor, ridge: float | Tensor) -> None:
        super().__init__(weight)
        self.ridge = track(self, "ridge", ridge, weights)

    def check(self, x: Tensor) -> None:
        super().check(x)
        check_fit("ridge", self.ridge, x.shape)

    def value(self, x: Tensor) -> Tensor:
        return super().value(x) + (like(self.ridge, x) * inner(x, x)).sum() / 2

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        return super().prox(x, step) / (1 + step * like(self.ridge, x))

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        product, divisor = super().jacobian(x, step), 1 + step * like(self.ridge, x)
        return lambda v: product(v) / divisor


class GroupLasso(_SumOfNorms):
    """Σ weight·|group|, over groups that do not overlap.

    Args:
        weight: A number, or one for each group.
        dim: Each slice along this dimension is a group. For the weight of a linear or
            convolutional layer, 0 prunes outputs and 1 prunes inputs.
        groups: Joins the slices: for each, the number of its group, counted from 0.

    Reference: Yuan and Lin, "Model Selection and Estimation in Regression with Grouped Variables".
    """

    def __init__(
        self,
        weight: float | Tensor = 1.0,
        dim: int = 0,
        groups: Tensor | Sequence[int] | None = None,
    ) -> None:
        self.weight = track(self, "weight", weight, weights)
        self.dim = checks.count("dim", dim, minimum=-64)
        self.groups = None if groups is None else _labels(groups)
        self._count = None if self.groups is None else int(self.groups.max()) + 1

    def check(self, x: Tensor) -> None:
        check_dim(self.dim, x)
        if self.groups is not None and len(self.groups) != x.shape[self.dim]:
            raise ValueError(
                f"groups has {len(self.groups)} entries, for {x.shape[self.dim]} slices along "
                f"dim={self.dim}"
            )
        check_fit("weight", self.weight, (self._count or x.shape[self.dim],))

    def _sums(self, entries: Tensor) -> Tensor:
        sums = entries.movedim(self.dim, 0).reshape(entries.shape[self.dim], -1).sum(1)
        if self.groups is None:
            return sums
        return sums.new_zeros(self._count or 0).index_add(0, self.groups.to(sums.device), sums)

    def _spread(self, groups: Tensor, x: Tensor) -> Tensor:
        slices = groups if self.groups is None else groups[self.groups.to(x.device)]
        return slices.reshape(-1, *[1] * (x.dim() - 1 - self.dim % x.dim()))

    def _norms(self, x: Tensor) -> Tensor:
        squares = self._sums(inner(x, x))
        zero = squares == 0  # so that `value` has the subgradient zero there, and not NaN
        return squares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def _labels(groups: Any) -> Tensor:
    labels = groups if isinstance(groups, Tensor) else torch.tensor(groups, device="cpu")
    whole = not (labels.is_floating_point() or labels.is_complex())
    if labels.dim() != 1 or not len(labels) or not whole or labels.min() < 0:
        raise ValueError("groups must hold one whole number from 0 for each slice, as [0, 0, 1]")
    return labels.long()
