"""The Kronecker preconditioner: Adam's, in the eigenbases of a weight matrix's gradient statistics.

For a gradient G these are running means of GᵀG, on the side of the inputs, and of GGᵀ, on that of
the outputs. The idea is SOAP's (Vyas et al. 2024). Here momentum is taken after the preconditioner,
and the bases follow the statistics by orthogonal iteration alone. That makes them continuous in the
gradients, where an eigendecomposition would be arbitrary on repeated eigenvalues.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.ranks import is_sharded
from torchopt2.core.scalars import Scalar, where
from torchopt2.optim.base.optimizer import is_curved

METRICS = ("auto", "diagonal", "kronecker")
KEYS = {side: (f"{side}_statistics", f"{side}_basis") for side in ("input", "output")}

LARGEST_SIDE = 1024
AUTO_SIDE, AUTO_ENTRIES = 320, 1 << 17  # beyond these a rotation costs more than a small batch
AUTO_TALLNESS = 16  # a taller matrix is a table, whose rows are seen too rarely to gain
DECAY = 0.99  # of the statistics, in one step
SHIFT = 1e-4  # of the mean eigenvalue: directions with less keep the basis that they have
REFRESH_DIVISOR, REFRESH_MOST = (
    6,
    64,
)  # steps between new bases: a part of those so far, and at most
SAMPLE_MOST = 4  # steps between the gradients that enter the statistics


def sides(param: Tensor, preconditioner: str) -> dict[str, int]:
    """Return the size of each side of a parameter that the preconditioner rotates.

    A convolution's inputs are its channels by its kernel. If those are too many, all channels
    share one basis of the kernel.
    """
    if preconditioner == "diagonal" or param.dim() < 2 or param.is_complex() or is_sharded(param):
        return {}
    outputs, inputs, kernel = len(param), math.prod(param.shape[1:]), math.prod(param.shape[2:])
    largest = AUTO_SIDE if preconditioner == "auto" else LARGEST_SIDE
    sizes = {"input": inputs if inputs <= largest else kernel, "output": outputs}
    if preconditioner == "auto":
        table = outputs > AUTO_TALLNESS * inputs and outputs > AUTO_SIDE
        if table or param.numel() > AUTO_ENTRIES or is_curved(param):
            return {}
        del sizes["output"]  # it would double the cost, and gains little
    return {side: size for side, size in sizes.items() if 1 < size <= largest and param.numel()}


def new_state(param: Tensor, preconditioner: str, like: Tensor) -> dict[str, Tensor]:
    """Return empty statistics and unrotated bases, with the dtype and device of `like`."""
    state = {}
    for side, size in sides(param, preconditioner).items():
        statistics, basis = KEYS[side]
        state[statistics] = like.new_zeros(size, size)
        state[basis] = torch.eye(size, dtype=like.dtype, device=like.device)
    return state


@dataclass
class Side:
    """One side of several matrices of one shape, which lie next to each other in a flat tensor.

    Attributes:
        span: Where they lie.
        statistics, basis: One square matrix for each, sharing the memory of its state.
    """

    name: str
    span: slice
    statistics: Tensor
    basis: Tensor

    def __post_init__(self) -> None:
        count, size, _ = self.basis.shape
        rest = (self.span.stop - self.span.start) // (count * size)
        # A view in one call, with this side last.
        strides = (size * rest, size, 1) if self.name == "input" else (size * rest, 1, rest)
        self._layout = (count, rest, size), strides
        self._inverse = self.basis.mT

    def rotate_(self, flat: Tensor) -> None:
        """Express these matrices in the basis."""
        self._multiply_(flat, self.basis)

    def rotate_back_(self, flat: Tensor) -> None:
        self._multiply_(flat, self._inverse)

    def learn(self, gradient: Tensor, squares: Tensor, count: int, valid: Scalar) -> None:
        """Take in the gradient of step `count`, and at times move the basis, with the `squares`.

        A step that is not `valid` has a gradient of zero, and changes nothing.
        """
        # Statistics settle as they grow older, so both things are done ever more rarely.
        interval = min(REFRESH_MOST, 1 << (count // REFRESH_DIVISOR).bit_length())
        gap = max(1, min(SAMPLE_MOST, interval // 2))
        if count % gap == 0:
            g, weight = self._matrices(gradient), 1 - DECAY**gap
            kept = where(valid, 1 - weight, 1.0)
            if valid is not True:
                self.statistics.mul_(kept)
            self.statistics.baddbmm_(g.mT, g, beta=kept if valid is True else 1, alpha=weight)
        if count % interval == 0:
            basis = self._next_basis()
            change = torch.empty_like(basis).baddbmm_(self._inverse, basis, beta=0)
            matrices = self._matrices(squares)
            moved = torch.empty_like(matrices).baddbmm_(matrices, change.square_(), beta=0)
            matrices.copy_(where(valid, moved, matrices))
            self.basis.copy_(where(valid, basis, self.basis))

    def _next_basis(self) -> Tensor:
        """Return the basis after one orthogonal iteration, or as it is where that fails."""
        mean = self.statistics.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
        images = self.basis.clone().baddbmm_(self.statistics / mean, self.basis, beta=SHIFT)
        order = (images * self.basis).sum(1, keepdim=True).argsort(stable=True, descending=True)
        try:
            basis = torch.linalg.qr(images.take_along_dim(order, 2)).Q
        except RuntimeError:
            return self.basis
        # Columns have length 1, unless the decomposition has failed without saying so.
        error = (basis.square().mean((1, 2), keepdim=True) * basis.shape[1] - 1).abs()
        return torch.where(error < 0.01, basis, self.basis)

    def _matrices(self, flat: Tensor) -> Tensor:
        return flat.as_strided(*self._layout, flat.storage_offset() + self.span.start)

    def _multiply_(self, flat: Tensor, factor: Tensor) -> None:
        matrices = self._matrices(flat)
        matrices.baddbmm_(
            matrices.clone(), factor, beta=0
        )  # autocast leaves in-place products alone


def split_factors(param: Tensor, state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a parameter's saved state without the Kronecker preconditioner's matrices, and
    those."""
    names = [key for keys in KEYS.values() for key in keys]
    rest = {key: value for key, value in state.items() if key not in names}
    factors = {key: state[key] for key in names if isinstance(state.get(key), Tensor)}
    sizes = {math.prod(part) for part in (param.shape[:1], param.shape[1:], param.shape[2:])}
    for key, value in factors.items():
        if value.shape not in [(size, size) for size in sizes]:
            raise ValueError(
                f"state_dict has {key} of shape {tuple(value.shape)} for a parameter of shape "
                f"{tuple(param.shape)}: it belongs to another model"
            )
    if factors and is_sharded(param):  # its squares belong to the bases, and so begin anew
        return rest | {"step": 0}, {}
    return rest, factors
