"""The homogeneous self-dual embedding, and one ADMM iteration on it.

With u = (x, y, τ), v = (0, s, κ) and the skew matrix Q, a solution has Qu = v. In a diagonal
metric R, an iteration is

    ũ = (R + Q)⁻¹Rw,    u = the barrier's prox at 2ũ - w,    w ← w + u - ũ,

and v = R(u - 2ũ + w). A factorization serves for as long as R stays. With a quadratic term Q is
monotone but not linear, and τ is the root of a quadratic equation (O'Donoghue, 2021).
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import cast

import torch
from torch import Tensor

from torchopt2.conic.termination.check import Termination
from torchopt2.core.flat import length
from torchopt2.core.scalars import Scalar, deferred, hypot, maximum, quotient, where
from torchopt2.linalg.halpern import Halpern
from torchopt2.linalg.kkt import Direct, Indirect
from torchopt2.linalg.sparse import SparseMatrix

FUSE_AFTER = 300
"""The iterations before the compiled loop is loaded, which takes longer than easy problems do."""


class Embedding:
    """The iteration, for the termination's rescaled problem.

    Attributes:
        first: Where the rows in the cone begin.
        R: The metric. x and the equalities are free, and weigh next to nothing in it.
        last_weight: Its entry for τ.
        tol: The tolerance of an indirect solve.
    """

    R: Tensor

    def __init__(self, termination: Termination, system: Direct | Indirect) -> None:
        data, self._termination = termination.data, termination
        self._n, self._cone, self.first = len(data.c), data.cone, len(data.c) + data.cone.zeros
        self._system = system
        self._P = None if data.P is None else SparseMatrix(data.P).to(termination.device).tensor
        self._h = torch.cat([termination.tensor(data.c), termination.tensor(data.b)])
        self._fusible = data.cone.linear and data.P is None and find_spec("numba") is not None
        self._guess: Tensor | None = None
        self._ray = torch.zeros_like(self._h)
        self.tol: Scalar = 0.0

    def set_metric(self, weight: float, rows: Tensor, last: float) -> None:
        """Set R to `weight` times `rows` on the rows in the cone, and at least `last` for τ."""
        n, R = self._n, self._h.new_empty(len(self._h) + 1)
        # CG would pay for the condition number of the smaller ones.
        free, equal = (1e-6, 1e-5) if isinstance(self._system, Direct) else (1e-3, 1e-2)
        R[:n], R[n : self.first], R[self.first : -1] = free / weight, equal * weight, weight * rows
        self._system.factor(free / weight, R[n:-1])
        self.R = R
        self._signed = torch.cat([R[:n], -R[n:-1]])
        costs = torch.cat([self._h[:n], -self._h[n:]])
        self._ray = self._system.solve(costs, self._ray, 0.01 * self.tol)
        self._pivot = float(self._h.dot(self._ray))
        if self._P is not None:
            self._P_ray = self._P @ self._ray[:n]
            self._pivot = max(0.0, self._pivot - float(self._P_ray.dot(self._ray[:n])))
        # With less, the first reflection would wipe τ out.
        self.last_weight = max(last, self._pivot, 1e-300)
        R[-1].fill_(self.last_weight)

    @property
    def cost_of_metric(self) -> float:
        """The cost of `set_metric`, counted in iterations."""
        return self._system.cost_of_factor()

    def iterate(self, w: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        """Return u and the step u - ũ."""
        first, last = self.first, deferred(w[-1])
        solve = self._system.solve if w.is_cpu else cast(Indirect, self._system).solve_blindly
        p = self._guess = solve(self._signed * w[:-1], self._guess, self.tol)
        tau = self._tau(p, last)
        linear = torch.empty_like(w)
        if w.is_cpu:
            torch.add(p, self._ray, alpha=-tau, out=linear[:-1])
        else:
            torch.addcmul(p, self._ray, tau, value=-1, out=linear[:-1])
        linear[-1] = tau
        u = w.lerp(linear, 2.0)
        weight = mu / (self.R[first:-1] if self._cone.linear else self.R[-2])
        u[first:-1] = self._cone.dual_prox(weight, u[first:-1])
        reflected, soft = 2 * tau - last, mu / self.last_weight
        u[-1] = maximum(reflected, 0) + 2 * soft / (
            hypot(reflected, 2 * soft**0.5) + abs(reflected)
        )
        return u, torch.sub(u, linear, out=linear)

    def _tau(self, p: Tensor, last: Scalar) -> Scalar:
        """Return the τ of ũ, whose other entries are p less τ times the ray."""
        a, b = self.last_weight + self._pivot, self.last_weight * last + deferred(self._h.dot(p))
        if self._P is None:
            return b / a
        x = p[: self._n]
        b, c = b - 2 * deferred(self._P_ray.dot(x)), maximum(0.0, deferred(x.dot(self._P @ x)))
        root = hypot(b, 2 * (a * c) ** 0.5)
        return where(b >= 0, (b + root) / (2 * a), quotient(2 * c, root - b))

    def run(self, halpern: Halpern, mu: float, times: int) -> None:
        """Take `times` steps at a fixed μ, in the compiled loop where that applies."""
        ldl = self._system.ldl if isinstance(self._system, Direct) else None
        if self._fusible and halpern.total >= FUSE_AFTER and ldl and ldl.is_sparse:
            from torchopt2.conic.abip import fused

            w, count = halpern.point.clone(), halpern.count if halpern.anchored else -1
            vectors = (
                (mu / self.R).numpy(),
                self._signed.numpy(),
                self._h.numpy(),
                self._ray.numpy(),
            )
            numbers = self.last_weight, self._pivot, halpern.RELAXATION
            arrays = w.numpy(), halpern.anchor.numpy()
            fused.iterate(*arrays, count, times, ldl.arrays(), vectors, numbers, self.first)
            halpern.skip(w, times)
            return
        for _ in range(times):
            self._termination.check_time()
            self.advance(halpern, self.iterate(halpern.point, mu)[1], measure=ldl is None)

    def advance(self, halpern: Halpern, step: Tensor, measure: bool = True) -> Scalar:
        """Take a step. Return its length in the metric, which sets the next solve's tolerance.

        A step whose CG was cut short would set the method back. It is left out, and the next
        iteration goes on with that solve.
        """
        halpern.advance(step, finished := self._system.finished)
        if not measure:
            return None
        residual = length(step * self.R.sqrt())
        self.tol = where(finished, 0.2 * residual / (1 + halpern.count), self.tol)
        return residual
