"""Systems with BᵀB + βI, through the smaller side of B."""

from __future__ import annotations

import torch
from torch import Tensor

from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.sparse import SparseMatrix

_MOST_DENSE = 6000


class Gram:
    """For a wide B, (BᵀB + β)⁻¹ = (I - Bᵀ(BBᵀ + β)⁻¹B)/β. If both sides are long, CG serves."""

    def __init__(self, B: Tensor | SparseMatrix) -> None:
        self._B, self._wide = B, B.shape[0] < B.shape[1]
        self._small: Tensor | None = None
        short = B if self._wide else B.T
        if len(short) <= _MOST_DENSE:
            if isinstance(short, SparseMatrix) and short.nonzeros < 0.05 * B.shape[0] * B.shape[1]:
                own = short.to_scipy()
                self._small = torch.from_numpy((own @ own.T).toarray()).to(B.device, B.dtype)
            else:
                short = short.to_dense()
                self._small = short @ short.T
        values = B.values() if isinstance(B, SparseMatrix) else B
        self.mean_eigenvalue = float(torch.linalg.vector_norm(values)) ** 2 / B.shape[1] or 1.0

    def shift(self, beta: float) -> None:
        self._beta = beta
        if self._small is not None:
            shifted = self._small.clone()
            shifted.diagonal().add_(beta)
            self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(shifted))

    def solve(self, b: Tensor, guess: Tensor) -> Tensor:
        B, beta = self._B, self._beta
        if self._small is not None:
            return (b - B.T @ (self._inverse @ (B @ b))) / beta if self._wide else self._inverse @ b

        def apply(v: Tensor) -> Tensor:
            return (B.T @ (B @ v)).add_(v, alpha=beta)

        return guess + conjugate_gradient(apply, b - apply(guess), rtol=1e-3, max_iter=200).x
