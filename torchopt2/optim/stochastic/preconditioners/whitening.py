"""The default preconditioner of matrices and convolutions, which decorrelates their inputs.

A gradient G becomes G·(C + damping)^(-1/2), where C is the running mean of GᵀG. That is one side
of Shampoo (Gupta, Koren and Singer 2018), and takes one product in a step. Each row is treated by
itself, so the processes of FSDP2 exchange only C. A convolution has one C for its channels and
one for its kernel. Of a long side only diagonal blocks are kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchopt2.core.ranks import Ranks, holds_whole_rows
from torchopt2.core.scalars import Scalar, where
from torchopt2.core.vector import working_dtype
from torchopt2.linalg.roots import inverse_root
from torchopt2.optim.stochastic.preconditioners.diagonal import (
    DECAY,
    Diagonal,
    Root,
    refresh_interval,
    sampling_interval,
)

DAMPING = 3e-3  # of the mean eigenvalue
WHOLE_SIDE, BLOCK_SIDE = 1024, 512  # a side of up to the first is not cut into blocks
SIDE_PER_ROW, SMALL_SIDE = 16, 128  # a few rows say little about a long side, and cost as much


class Whitening(Diagonal):
    keys = ("input_covariance", "input_root", "kernel_covariance", "kernel_root")

    def __init__(self, params: Sequence[Tensor], states: Sequence[dict[str, Any]]) -> None:
        super().__init__(params, states)
        self._axes = [
            _Axis(size, inner, self.matrices[f"{name}_covariance"], self.matrices[f"{name}_root"])
            for name, (size, inner) in _axes(self.shape).items()
            if f"{name}_root" in self.matrices
        ]
        root, *others = (axis.roots for axis in self._axes)
        is_plain = not others and len(self.shape) == 2 and root.shape[1] == 1
        self._plain = root[:, 0] if is_plain and root.itemsize > 2 else None

    @classmethod
    def new_matrices(cls, param: Tensor, like: Tensor) -> dict[str, Tensor]:
        matrices = {}
        for name, shape in _block_shapes(param.shape).items() if holds_whole_rows(param) else ():
            matrices[f"{name}_covariance"] = like.new_zeros(shape)
            identity = torch.eye(shape[1], dtype=like.dtype, device=like.device)
            matrices[f"{name}_root"] = identity.repeat(shape[0], 1, 1)
        return matrices

    @classmethod
    def fits(cls, param: Tensor, key: str, matrix: Tensor) -> bool:
        return param.dim() > 1 and matrix.shape == _block_shapes(param.shape).get(key.split("_")[0])

    def samples(self, count: int) -> bool:
        return count % sampling_interval(count) == 0

    def observe(self, gradients: Tensor, count: int, valid: Scalar, total: Any) -> list[Root]:
        kept = DECAY ** sampling_interval(count)
        for axis in self._axes:
            blocks = axis.blocks(gradients)
            newest = total(blocks.mT @ blocks).mul_(1 - kept)
            axis.covariances.copy_(newest.add_(axis.covariances * where(valid, kept, 1.0)))
        if count % refresh_interval(count):
            return []
        return [Root(a.covariances.flatten(0, 1), a.roots.flatten(0, 1)) for a in self._axes]

    def transform(self, gradients: Tensor, out: Tensor) -> None:
        if self._plain is not None:
            torch.bmm(gradients, self._plain, out=out)
            return
        for axis in self._axes:
            axis.multiply(gradients, out)
            gradients = out


def refresh(due: Sequence[Root], valid: Scalar, sharers: Ranks) -> None:
    """Renew the roots. Where one fails, or the step is not `valid`, the old one stays.

    The `sharers` take the matrices in turn. Each zeroes those of the others, and a sum joins them.
    """
    rank, size = sharers.place()
    for covariances, roots in due:
        own = slice(rank % size, None, size)
        rank -= len(roots)
        if len(old := roots[own]):
            new = damped_roots(covariances[own]).to(roots.dtype)
            old = torch.where(new.sum((1, 2), keepdim=True).isfinite() & valid, new, old)
        roots.zero_()[own] = old
    for _, roots in due:
        sharers.add_up_(roots)


def damped_roots(covariances: Tensor) -> Tensor:
    """Return the inverse roots of covariances, scaled to a mean eigenvalue of 1 and damped."""
    eps = torch.finfo(covariances.dtype).eps
    scaled = covariances.to(working_dtype(covariances.dtype), copy=True)
    diagonal = scaled.diagonal(dim1=1, dim2=2)
    scaled /= diagonal.mean(1).clamp(min=torch.finfo(scaled.dtype).tiny)[:, None, None]
    # Rounding the entries moves an eigenvalue by up to about eps times the longest row.
    diagonal += DAMPING + 2 * eps * scaled.square().sum(2).amax(1, keepdim=True).sqrt()
    return inverse_root(scaled, DAMPING / 2)


class _Axis:
    """An axis of `size` entries that lie `inner` apart, with a matrix for each tensor and block."""

    def __init__(self, size: int, inner: int, covariances: Tensor, roots: Tensor) -> None:
        self._size, self._inner, self.covariances, self.roots = size, inner, covariances, roots

    def blocks(self, gradients: Tensor) -> Tensor:
        """Return the gradients by tensor, block, everything else, and place in the block."""
        _, blocks, side, _ = self.roots.shape
        rows = self._last(gradients).flatten(1, 2)
        if blocks * side > self._size:
            rows = pad(rows, (0, blocks * side - self._size))
        return rows.unflatten(2, (blocks, side)).transpose(1, 2)

    def multiply(self, gradients: Tensor, out: Tensor) -> None:
        product = self.blocks(gradients) @ self.roots.to(gradients.dtype)
        target = self._last(out)
        target.copy_(product.transpose(1, 2).flatten(2)[..., : self._size].reshape(target.shape))

    def _last(self, stack: Tensor) -> Tensor:
        outer = stack[0].numel() // (self._size * self._inner)
        return stack.view(len(stack), outer, self._size, self._inner).mT


def _axes(shape: torch.Size) -> dict[str, tuple[int, int]]:
    kernel = math.prod(shape[2:])
    return {"input": (shape[1], kernel), "kernel": (kernel, 1)}


def _block_shapes(shape: torch.Size) -> dict[str, tuple[int, int, int]]:
    """Return the shape of the matrices of each axis that is whitened."""
    shapes = {}
    for name, (size, _) in _axes(shape).items():
        largest = SIDE_PER_ROW * shape.numel() // size
        largest = min(largest, WHOLE_SIDE if size <= WHOLE_SIDE else BLOCK_SIDE)
        if 1 < size <= SMALL_SIDE:
            shapes[name] = 1, size, size
        elif size > 1 and 2 * largest >= SMALL_SIDE:
            blocks = -(-size // largest)
            shapes[name] = blocks, -(-size // blocks), -(-size // blocks)
    return shapes
