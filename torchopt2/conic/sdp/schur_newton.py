"""The primal-dual Newton method, with the multipliers eliminated from its systems."""

from __future__ import annotations

import torch
from torch import Tensor

from torchopt2.conic.cones.scaling import ProductScaling
from torchopt2.conic.interior.method import ConicInteriorPoint, EmbeddedPoint, KKTSolution
from torchopt2.conic.sdp.normal import Equalities, Normal
from torchopt2.conic.sdp.schur import Schur
from torchopt2.conic.termination.check import Termination
from torchopt2.core.flat import norm
from torchopt2.linalg.sparse import SparseMatrix

_MOST_SCALED = 3e7


class SchurNewton(ConicInteriorPoint):
    """The Schur matrix is BᵀB for B = W⁻ᵀA, and so has the square of B's condition number. Once
    its factor stops giving accurate steps, a problem small enough goes on with the QR of B."""

    margin = 0.3
    correctors = 1

    def __init__(self, termination: Termination, schur: Schur) -> None:
        super().__init__(termination)
        self._schur, self._equalities = schur, Equalities(termination)
        data = termination.data
        self._A = SparseMatrix(data.A).to(termination.device)
        self._can_be_dense = len(data.b) * len(data.c) <= _MOST_SCALED
        self._can_be_dense &= 0 < len(data.c) - self._equalities.basis.shape[1] <= len(self._unit)
        self._columns: Tensor | None = None
        self._wanted = 0.0

    def _factor(self, scaling: ProductScaling) -> None:
        self._scaling = scaling
        if self._columns is None:
            weights = [part.weights() for part in scaling.parts.values()]
            self._normal = Normal(self._schur.assemble(weights), self._equalities)
            return
        columns = self._columns.split([batch.count * batch.width for batch in scaling.parts], 1)
        B = [
            part.invert_transpose(rows.unflatten(1, (batch.count, -1))).flatten(1)
            for (batch, part), rows in zip(scaling.parts.items(), columns, strict=True)
        ]
        self._Q, self._R = torch.linalg.qr(torch.cat(B, 1).T)

    def _go_dense(self) -> None:
        Z = self._equalities.basis
        self._basis = torch.linalg.qr(Z, mode="complete")[0][:, Z.shape[1] :]
        self._columns = self._basis.T @ self._A.to_dense()[self._zeros :].T
        self._can_be_dense = False
        self._factor(self._scaling)

    def _correction(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """Return the x with BᵀBx = left, and Bx."""
        if self._columns is None:
            x = self._normal.solve(left)
            return x, self._scaling.invert_transpose((self._A @ x)[self._zeros :])
        half = torch.linalg.solve_triangular(self._R.T, (left @ self._basis)[:, None], upper=False)
        x = torch.linalg.solve_triangular(self._R, half, upper=True)
        return self._basis @ x[:, 0], self._Q @ half[:, 0]

    def _solve(self, top: Tensor, bottom: Tensor, scaled: Tensor | None = None) -> KKTSolution:
        """The cones' rows hold by construction. CG, preconditioned by the factor, works on the
        columns, with a residual that is taken from the multipliers as they stand."""
        A, W, zeros, equalities = self._A, self._scaling, self._zeros, self._equalities
        x = equalities.solution(bottom[:zeros])
        one = W.invert_transpose((A @ x - bottom)[zeros:])
        one = one if scaled is None else one + scaled
        y = W.invert(one)
        left = equalities.project(top - A.T @ self._padded(y))
        wanted = max(1e-3 * norm(top), self._wanted) * 1e-3
        best, size, square, last, best_turn = (x, y, one), torch.inf, 0.0, (x, one), 0
        for turn in range(12):
            dx, done = self._correction(left)
            previous, square = square, float(left.dot(dx))
            if turn > 1 and previous > 0:
                dx, done = dx + square / previous * last[0], done + square / previous * last[1]
            last, curvature = (dx, done), float(done.dot(done))
            length = float(left.dot(dx)) / curvature if turn and curvature > 0 else 1.0
            x, y, one = x + length * dx, y + length * W.invert(done), one + length * done
            left = equalities.project(top - A.T @ self._padded(y))
            if norm(left) < size:
                best, size, best_turn = (x, y, one), norm(left), turn
            if not size > wanted or size == torch.inf or turn >= best_turn + 2:
                break
        if size > 1e4 * wanted and self._can_be_dense and self._wanted:
            self._go_dense()
            return self._solve(top, bottom, scaled)
        x, y, one = best
        return KKTSolution(
            x, torch.cat([equalities.multipliers(top - A.T @ self._padded(y)), y]), one
        )

    def _residuals(self, point: EmbeddedPoint) -> tuple[Tensor, Tensor]:
        x, y, s, tau, _ = point
        dual = self._A.T @ y + tau * self._c
        self._wanted = norm(dual) + 1e-3 * self._termination.tol * tau
        return self._A @ x + self._padded(s) - tau * self._b, dual

    def _slack_step(self, x: Tensor, bottom: Tensor, scaled: Tensor) -> Tensor:
        return (bottom - self._A @ x)[self._zeros :]
