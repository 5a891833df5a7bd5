"""Systems with BᵀB + D for a diagonal D, through the smaller side of B."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.vector import host
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.sparse import SparseMatrix

_MOST_DENSE = 6000


class Gram:
    """Solves by a dense inverse, with Woodbury's formula if B is wide, or by CG if B is huge.

    Attributes:
        cost_of_weights: The cost of a shift by a vector, counted in solves. It is infinite for CG.
    """

    def __init__(self, B: Tensor | SparseMatrix) -> None:
        self._B, self._wide = B, B.shape[0] < B.shape[1]
        self._small = self._square(None) if min(B.shape) <= _MOST_DENSE else None
        values = B.values() if isinstance(B, SparseMatrix) else B
        self.mean_eigenvalue = float(torch.linalg.vector_norm(values)) ** 2 / B.shape[1] or 1.0
        side = min(B.shape)
        # Products of matrices run about twenty times faster than those with vectors.
        cost = (side + side**3 / (side**2 + 2 * values.numel() or 1)) / 20
        self.cost_of_weights = math.inf if self._small is None else cost

    def shift(self, beta: float | Tensor) -> None:
        """Factorize for the diagonal D = β, which is one number or a weight for each entry."""
        self._beta = beta
        if self._small is None:
            return
        if self._wide and isinstance(beta, Tensor):
            shifted = self._square(beta)
            shifted.diagonal().add_(1.0)
        else:
            shifted = self._small.clone()
            shifted.diagonal().add_(beta)
        self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(shifted))

    def _square(self, weights: Tensor | None) -> Tensor:
        B = self._B
        short = B if self._wide else B.T
        if isinstance(short, SparseMatrix) and short.nonzeros < 0.05 * B.shape[0] * B.shape[1]:
            matrix = short.to_scipy()
            left = matrix if weights is None else matrix.multiply(1 / host(weights)).tocsr()
            return torch.from_numpy((left @ matrix.T).toarray()).to(B.device, B.dtype)
        short = short.to_dense()
        return (short if weights is None else short / weights) @ short.T

    def solve(self, b: Tensor, guess: Tensor) -> Tensor:
        B, beta = self._B, self._beta
        if self._small is None:

            def apply(v: Tensor) -> Tensor:
                return (B.T @ (B @ v)).add_(beta * v)

            return guess + conjugate_gradient(apply, b - apply(guess), rtol=1e-3, max_iter=200).x
        if not self._wide:
            return self._inverse @ b
        inner = b / beta if isinstance(beta, Tensor) else b
        return (b - B.T @ (self._inverse @ (B @ inner))) / beta
