"""Linear algebra on a stack of small problems, in which one that fails spoils no other.

Vectors are rows, and a number for each problem keeps a last dimension of one.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_TINY_MATRIX = 64  # entries, up to which a batched product costs more than its terms


def dots(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner products along the last dimension."""
    return a.dot(b)[None] if a.dim() == 1 else (a * b).sum(-1, keepdim=True)


def most(values: Tensor) -> Tensor:
    """Return the largest entry of each row, or zero if there is none."""
    return values.amax(-1, keepdim=True) if values.shape[-1] else values.sum(-1, keepdim=True)


def quantile(values: Tensor, counted: Tensor, fraction: float) -> Tensor:
    """Return the value that a fraction of the counted ones are below, or 0 if none counts."""
    if not values.shape[1]:
        return values.new_zeros((len(values), 1))
    count = counted.sum(1, keepdim=True)
    values = values.where(counted, torch.inf)
    # NumPy sorts short rows several times as fast.
    ordered = torch.from_numpy(np.sort(values.numpy())) if values.is_cpu else values.sort().values
    return ordered.gather(1, (count * fraction).long()).where(count > 0, 0.0)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return each matrix times its vector."""
    if matrices.shape[1] * matrices.shape[2] <= _TINY_MATRIX:
        return (matrices * vectors[:, None]).sum(-1)
    return torch.bmm(vectors[:, None], matrices.mT)[:, 0]


def diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def shifted(matrices: Tensor, shifts: Tensor | float) -> Tensor:
    """Return the matrices with these numbers added to their diagonals."""
    matrices = matrices.clone()
    diagonal(matrices).add_(shifts)
    return matrices


class Cholesky:
    """The factors LLᵀ of symmetric matrices.

    Attributes:
        failed: Which are not positive definite. The identity stands in for those.
        pivots: The squares of L's diagonal.
    """

    def __init__(self, matrices: Tensor) -> None:
        factor, info = torch.linalg.cholesky_ex(matrices)
        self.pivots = diagonal(factor).square()
        self.failed = (info[:, None] != 0) | ~self.pivots.sum(-1, keepdim=True).isfinite()
        if not factor.is_cpu or self.failed.any():  # only a CPU looks for free
            eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
            factor = torch.where(self.failed[:, None], eye, factor)
        self._factor = factor

    def half(self, vectors: Tensor) -> Tensor:
        """Return L⁻¹ times each vector, or times each matrix."""
        return _substituted(self._factor, vectors, upper=False)

    def solve(self, vectors: Tensor) -> Tensor:
        return _substituted(self._factor.mT, self.half(vectors), upper=True)


def _substituted(factor: Tensor, sides: Tensor, upper: bool) -> Tensor:
    if sides.dim() == 3:
        return torch.linalg.solve_triangular(factor, sides, upper=upper)
    return torch.linalg.solve_triangular(factor, sides[..., None], upper=upper)[..., 0]
