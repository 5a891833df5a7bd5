"""The preconditioner of `metric="kronecker"`: Adam's, in the eigenbases of both sides of a matrix.

For a gradient G those belong to the running means of GᵀG and GGᵀ. The idea is SOAP's (Vyas et al.
2024). Here momentum is taken after the preconditioner, and the bases follow the statistics by
orthogonal iteration alone. That makes them continuous in the gradients, where an eigendecomposition
would be arbitrary on repeated eigenvalues.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.ranks import is_sharded
from torchopt2.core.scalars import Scalar, where
from torchopt2.core.vector import working_dtype
from torchopt2.optim.stochastic.preconditioners.diagonal import (
    DECAY,
    Diagonal,
    Root,
    sampling_interval,
)

LARGEST_SIDE = 1024
SHIFT = 1e-4  # of the mean eigenvalue: directions with less keep the basis that they have


class Eigenbasis(Diagonal):
    """A convolution's inputs are its channels by its kernel. If those are too many, all channels
    share one basis of the kernel."""

    keys = ("input_statistics", "input_basis", "output_statistics", "output_basis")
    keeps_rows_apart = False

    def __init__(self, params: Sequence[Tensor], states: Sequence[dict[str, Any]]) -> None:
        super().__init__(params, states)
        self._states = states
        self._sides = [
            (side, self.matrices[f"{side}_statistics"], self.matrices[f"{side}_basis"])
            for side in ("input", "output")
            if f"{side}_basis" in self.matrices
        ]

    @classmethod
    def new_matrices(cls, param: Tensor, like: Tensor) -> dict[str, Tensor]:
        inputs, kernel = math.prod(param.shape[1:]), math.prod(param.shape[2:])
        sizes = {"input": inputs if inputs <= LARGEST_SIDE else kernel, "output": len(param)}
        matrices, dtype = {}, working_dtype(like.dtype)  # a basis must stay orthogonal
        for side, size in () if is_sharded(param) else sizes.items():
            if 1 < size <= LARGEST_SIDE:
                matrices[f"{side}_statistics"] = like.new_zeros(size, size, dtype=dtype)
                matrices[f"{side}_basis"] = torch.eye(size, dtype=dtype, device=like.device)
        return matrices

    @classmethod
    def fits(cls, param: Tensor, key: str, matrix: Tensor) -> bool:
        parts = param.shape[:1], param.shape[1:], param.shape[2:]
        return any(matrix.shape == (math.prod(part),) * 2 for part in parts)

    def samples(self, count: int) -> bool:
        return count % min(sampling_interval(count), _interval(count)) == 0

    def observe(self, gradients: Tensor, count: int, valid: Scalar, total: Any) -> list[Root]:
        kept = DECAY ** min(sampling_interval(count), _interval(count))
        for side, statistics, basis in self._sides:
            rows = _rows(gradients, side, basis)
            statistics.mul_(where(valid, kept, 1.0)).baddbmm_(rows.mT, rows, alpha=1 - kept)
            if count % _interval(count) == 0:
                following = where(valid, _next_basis(statistics, basis), basis)
                for state, change in zip(self._states, basis.mT @ following, strict=True):
                    squares = _rows(state["square_avg"][None], side, basis)
                    squares.copy_(where(valid, squares.to(change) @ change.square(), squares))
                basis.copy_(following)
        return []

    def transform(self, gradients: Tensor, out: Tensor) -> None:
        for side, _, basis in self._sides:
            _rows(out, side, basis).copy_(_rows(gradients, side, basis) @ basis)
            gradients = out

    def transform_back_(self, directions: Tensor) -> None:
        for side, _, basis in self._sides:
            rows = _rows(directions, side, basis)
            rows.copy_(rows @ basis.mT)


def _interval(count: int) -> int:
    """Return the steps between two iterations, each of which goes only part of the way."""
    return min(64, 1 << (count // 6).bit_length())


def _rows(stack: Tensor, side: str, basis: Tensor) -> Tensor:
    """Return a view of stacked tensors as matrices, with this side last."""
    count, size = len(stack), basis.shape[-1]
    return stack.view(count, -1, size) if side == "input" else stack.view(count, size, -1).mT


def _next_basis(statistics: Tensor, basis: Tensor) -> Tensor:
    """Return the basis after one orthogonal iteration, or as it is where that fails."""
    mean = statistics.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    images = torch.baddbmm(basis, statistics / mean, basis, beta=SHIFT)
    order = (images * basis).sum(1, keepdim=True).argsort(stable=True, descending=True)
    images = images.take_along_dim(order, 2)
    try:  # Apple's GPUs have no QR
        following = torch.linalg.qr(images.cpu() if images.is_mps else images).Q.to(basis.device)
    except RuntimeError:
        return basis
    # Columns have length 1, unless the decomposition has failed without saying so.
    error = (following.square().mean((1, 2), keepdim=True) * basis.shape[1] - 1).abs()
    return torch.where(error < 0.01, following, basis)
