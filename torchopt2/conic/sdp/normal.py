"""Systems with the Schur matrix, on the subspace that the equalities leave."""

from __future__ import annotations

import torch
from torch import Tensor

from torchopt2.conic.termination.check import Termination


class Equalities:
    """The equalities Ex = f. If they have no solution, the termination is offered a certificate.

    Attributes:
        basis: Orthonormal columns that span the rows of E.
    """

    def __init__(self, termination: Termination) -> None:
        data, zeros = termination.data, termination.data.cone.zeros
        E, f = termination.tensor(data.A[:zeros].toarray()), termination.tensor(data.b[:zeros])
        U, s, Vh = torch.linalg.svd(E, full_matrices=False)
        rank = int((s > 1e-12 * s[:1]).sum())
        self.basis, self._inverse = Vh[:rank].T, U[:, :rank] / s[:rank]
        if rank < zeros and bool((missed := U[:, :rank] @ (f @ U[:, :rank]) - f).any()):
            termination.offer(None, torch.nn.functional.pad(missed, (0, len(data.b) - zeros)))

    def solution(self, f: Tensor) -> Tensor:
        return self.basis @ (f @ self._inverse)

    def multipliers(self, v: Tensor) -> Tensor:
        """Return the w for which Eᵀw is nearest to v."""
        return self._inverse @ (v @ self.basis)

    def project(self, v: Tensor) -> Tensor:
        return v - self.basis @ (v @ self.basis) if self.basis.shape[1] else v


class Normal:
    """Solves Mx = v - Eᵀw with Ex = 0. It takes M over, and raises its diagonal as far as the
    factorization needs."""

    def __init__(self, M: Tensor, equalities: Equalities) -> None:
        diagonal, Z = M.diagonal(), equalities.basis
        typical = float(diagonal.masked_fill(diagonal <= 0, torch.nan).nanmedian().nan_to_num(1.0))
        if Z.shape[1]:
            M.addmm_(Z, Z.T, alpha=typical)
        diagonal.masked_fill_(diagonal <= 0, typical)
        for shift in (1e-15, 1e-14, 1e-12, 1e-10, 1e-8, 1e-5, 0):
            self._L, failed = torch.linalg.cholesky_ex(M.T)
            if not failed:
                break
            diagonal *= 1 + shift
        else:
            raise torch.linalg.LinAlgError("the Schur matrix is not positive definite")
        self._Q = torch.linalg.qr(self._lower(Z))[0] if Z.shape[1] else None

    def _lower(self, v: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._L, v, upper=False)

    def solve(self, v: Tensor) -> Tensor:
        half = self._lower(v[:, None])
        if self._Q is not None:
            half = half - self._Q @ (self._Q.T @ half)
        return torch.linalg.solve_triangular(self._L.T, half, upper=True)[:, 0]
