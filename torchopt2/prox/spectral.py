"""Regularizers that act on singular values or eigenvalues.

Their Jacobians multiply by divided differences in the basis of the decomposition. Those vanish
between two values that the prox sets to zero, so a product costs rank·n² and not n³.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.flat import Operator
from torchopt2.linalg.operators import symmetric
from torchopt2.prox.base import Indicator, Regularizer


class NuclearNorm(Regularizer):
    """`weight` times the sum of the singular values. Dimensions after the first are flattened.

    Reference: Cai, Candès and Shen, "A Singular Value Thresholding Algorithm for Matrix
    Completion", for the prox.
    """

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = checks.number("weight", weight)

    def check(self, x: Tensor) -> None:
        if x.dim() < 2:
            raise ValueError(f"NuclearNorm needs a matrix, got shape {tuple(x.shape)}")

    def value(self, x: Tensor) -> Tensor:
        return self.weight * torch.linalg.svdvals(x.flatten(1)).sum()

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        U, s, Vh = torch.linalg.svd(x.flatten(1), full_matrices=False)
        return ((U * (s - step * self.weight).clamp(min=0)) @ Vh).reshape(x.shape)

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        if self.weight == 0:
            return lambda v: v
        if len(x) <= x[0].numel():
            wide = _thresholding_jacobian(x.flatten(1), step * self.weight)
            return lambda v: wide(v.flatten(1)).reshape(x.shape)
        tall = _thresholding_jacobian(x.flatten(1).T, step * self.weight)
        return lambda v: tall(v.flatten(1).T).T.reshape(x.shape)


def _thresholding_jacobian(wide: Tensor, threshold: float) -> Operator:
    U, s, Vh = torch.linalg.svd(wide, full_matrices=False)
    rank, kept = int((s > threshold).sum()), (s - threshold).clamp(min=0)
    even = _slopes(s[:rank] - threshold, s - threshold)
    skew = (kept[:rank, None] + kept) / (s[:rank, None] + s)
    same, crossed = (even + skew) / 2, (even - skew) / 2
    outside, left, right = (kept / s)[:rank, None], U[:, :rank], Vh[:rank]

    def product(v: Tensor) -> Tensor:
        top = left.mH @ v
        rows, columns = top @ Vh.mH, right @ v.mH @ U
        upper = ((same - outside) * rows + crossed * columns) @ Vh + outside * top
        lower = (same * columns + crossed * rows)[:, rank:]
        return left @ upper + U[:, rank:] @ lower.mH @ right

    return product


class PSDCone(Indicator):
    """The symmetric or Hermitian positive semidefinite matrices. Leading dimensions are a batch."""

    def check(self, x: Tensor) -> None:
        if x.dim() < 2 or x.shape[-1] != x.shape[-2]:
            raise ValueError(f"PSDCone needs a square matrix, got shape {tuple(x.shape)}")

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        return symmetric(positive_part(*torch.linalg.eigh(symmetric(x))))

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        values, Q = torch.linalg.eigh(symmetric(x))
        product = function_of_jacobian(values, Q, lambda slope: slope)
        return lambda v: product(symmetric(v))


def positive_part(values: Tensor, Q: Tensor) -> Tensor:
    """Project matrices on the PSD cone, given their ascending eigenvalues and eigenvectors."""
    first = values.shape[-1] - int((values > 0).sum(-1).max())
    return (Q[..., first:] * values[..., None, first:].clamp(min=0)) @ Q[..., first:].mH


def function_of_jacobian(values: Tensor, Q: Tensor, function: Callable[[Any], Any]) -> Operator:
    """Return a function of the Jacobian of `positive_part`, as a map of symmetric matrices.

    The Jacobian is 1 between positive eigenvalues and 0 between the others, so the work goes with
    the number of whichever are fewer.
    """
    n = values.shape[-1]
    high, low = (int(side.sum(-1).max()) for side in (values > 0, values <= 0))
    few, many = (
        (slice(n - high, n), slice(n - high)) if high <= low else (slice(low), slice(low, n))
    )
    level, side = function(float(high > low)), Q[..., few]
    weights = (function(_slopes(values[..., few], values)) - level) / 2
    weights[..., many] *= 2  # this block stands for its mirror image too

    def product(v: Tensor) -> Tensor:
        rest = (weights * (side.mH @ v @ Q)) @ Q.mH
        both = torch.cat([side, rest.mH], -1) @ torch.cat([rest, side.mH], -2)
        return both.add_(v, alpha=level)

    return product


def _slopes(rows: Tensor, columns: Tensor) -> Tensor:
    """Return the divided differences of max(·, 0), in a form that is exact for close values."""
    a, b = rows[..., :, None], columns[..., None, :]
    return ((a.clamp(min=0) + b.clamp(min=0)) / (a.abs() + b.abs())).nan_to_num(0.0)
