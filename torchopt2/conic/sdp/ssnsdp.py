"""SSNSDP: semismooth Newton on the Douglas-Rachford residual, in turns with ADMM.

For the multipliers X, with f = ⟨C, X⟩ on the plane AᵀX + c = 0 and Π the projection on the cone,

    F(Z) = Π(Z) - prox_tf(2Π(Z) - Z).

ADMM is the step Z - F(Z). With D the Jacobian of Π, Woodbury's formula turns (J + μ)d = -F into a
definite system with the matrix AᵀΘA, where Θ = (μ + D)/(1 + μ - D) is diagonal in Z's eigenbasis.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchopt2.conic.sdp.blocks import Blocks, join
from torchopt2.conic.termination.check import Termination
from torchopt2.core.flat import Operator, norm
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.gram import Gram
from torchopt2.linalg.kkt import Direct, Indirect
from torchopt2.linalg.semismooth import NewtonTrial, monotone_ratio, semismooth_step
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.prox.spectral import function_of_jacobian, positive_part

_RELAXATION = 1.7
_ROUND = 25


@dataclass(frozen=True)
class SplittingPoint:
    """Z with X = Π(Z) and F(Z). Each vector holds the equalities' rows, and then the matrices."""

    Z: Tensor
    spectra: list[tuple[Tensor, Tensor]]
    X: Tensor
    F: Tensor
    x: Tensor
    residual: float


class SSNSDP:
    def __init__(self, termination: Termination, direct: bool, newton_steps: bool) -> None:
        data, device = termination.data, termination.device
        self._termination = termination
        self._newton_steps = newton_steps
        self._zeros = data.cone.zeros
        self._blocks = blocks = Blocks(data, device)
        self._c = termination.tensor(data.c)
        self._C = torch.cat([termination.tensor(data.b[: self._zeros]), blocks.constant])
        A = scipy.sparse.vstack([data.A[: self._zeros], blocks.A], "csr")
        self._A = SparseMatrix(A).to(device)
        self._pattern = torch.cat(
            [torch.arange(self._zeros, device=device), self._zeros + blocks.pattern]
        )
        self._gram = _gram_inverse(termination, direct)
        self._reach = math.sqrt(max(float(self._c.dot(self._gram(self._c))), 0)) or 1.0
        self._t = self._reach / (norm(self._C) or 1.0)
        self._error_ratio, self._checked_at = 1.0, 0.0
        self.work = 0.0
        """The work so far, counted in ADMM steps."""

    def run(self, start: tuple[Tensor, Tensor] | None, budget: float = math.inf) -> None:
        Z = torch.zeros_like(self._C)
        if start is not None:
            x, y = start
            X = torch.cat([y[: self._zeros], self._blocks.unpack(y[self._zeros :])])
            Z = X - self._t * (self._C - self._spread(x))
        point, pause, rounds, streak, drift = self._at(Z), 2.0, 0, 0, math.inf
        self._watch(point, True)
        while self.work < budget:
            before, earlier = self._errors(point), point.F
            point, last = self._admm(point), drift
            if (drift := norm(point.F - earlier) / (point.residual or 1.0)) < 0.1:
                self._offer(point.F)
                if 1e-12 < drift < 0.7 * last:  # F may be settling on a certificate
                    continue
            errors, rounds = self._errors(point), rounds + 1
            rate = math.log(max(before) / max(*errors, 1e-300) or 1.0) / _ROUND
            point = self._balanced(point, rounds)
            if self._newton_steps and rounds >= pause and rate < 0.1 and max(errors) < 0.03:
                size, spent = point.residual, self.work
                point = self._newton(point, max(rate, 1e-4))
                good = math.log(size / (point.residual or 1e-300)) > max(rate, 1e-4) * (
                    self.work - spent
                )
                streak = 0 if good else streak + 1
                pause = rounds + 1 + (0 if good else streak * (self.work - spent) / _ROUND)

    def _spread(self, x: Tensor) -> Tensor:
        return torch.zeros_like(self._C).index_copy_(0, self._pattern, self._A @ x)

    def _gather(self, V: Tensor) -> Tensor:
        return self._A.T @ V.index_select(0, self._pattern)

    def _at(self, Z: Tensor) -> SplittingPoint:
        self.work += 1
        spectra = [torch.linalg.eigh(part) for part in self._blocks.split(Z[self._zeros :])]
        X = join(
            [Z[: self._zeros], *(positive_part(*spectrum) for spectrum in spectra)][
                not self._zeros :
            ]
        )
        F = (Z - X).add_(self._C, alpha=self._t)
        w = self._gram(self._gather(X - F) + self._c)
        F.index_add_(0, self._pattern, self._A @ w)
        return SplittingPoint(Z, spectra, X, F, -w / self._t, norm(F))

    def _errors(self, point: SplittingPoint) -> tuple[float, float]:
        """Return the relative residuals of the multipliers' equations and of the slack's."""
        left = self._gather(point.F)
        along = max(float(left.dot(self._gram(left))), 0)
        across = math.sqrt(max(point.residual**2 - along, 0))
        slack = max(norm(point.X - point.Z), 1e-3 * self._t * norm(self._C), 1e-300)
        return math.sqrt(along) / max(norm(point.X), self._reach), across / slack

    def _admm(self, point: SplittingPoint) -> SplittingPoint:
        for _ in range(_ROUND):
            point = self._at(point.Z.add(point.F, alpha=-_RELAXATION))
            self._watch(point)
        return point

    def _balanced(self, point: SplittingPoint, rounds: int) -> SplittingPoint:
        """Change the step t to bring the two errors closer, by less in each round."""
        first, second = self._errors(point)
        limit = 1 + 10 / rounds
        factor = min(max((second / (first or 1e-300)) ** 0.5, 1 / limit), limit)
        if abs(math.log(factor)) < 0.02:
            return point
        self._t *= factor
        return self._at(torch.lerp(point.X, point.Z, factor))

    def _newton(self, point: SplittingPoint, rate: float) -> SplittingPoint:
        """Take Newton steps while they gain more than ADMM, at `rate`, would with that work."""
        best, failures = point, 0
        marks = [(self.work, point.residual)]
        state: dict[str, Any] = {"damping": 0.03 / (point.residual or 1.0)}
        while failures < 4 and point.residual > 0:
            size, mu = point.residual, state["damping"] * point.residual
            point = semismooth_step(size, partial(self._trial, point), lambda: None, state) or point
            if 0 < point.residual < size / 3:  # a lower μ would cost CG more than it gains
                state["damping"] = mu / point.residual / 2
            self._watch(point)
            failures = failures + 1 if not state["newton"] else 0
            best = min(best, point, key=lambda p: p.residual)
            marks.append((self.work, best.residual))
            work, residual = marks[max(0, len(marks) - 10)]
            if len(marks) >= 10 and best.residual > residual * math.exp(-rate * (self.work - work)):
                break
        return best

    def _trial(self, point: SplittingPoint, mu: float) -> NewtonTrial[SplittingPoint]:
        mu = max(mu, 1e-10)

        def weight(slope: Any) -> Any:
            return (mu + slope) / (1 + mu - slope)

        products = [function_of_jacobian(*spectrum, weight) for spectrum in point.spectra]

        def theta(V: Tensor) -> Tensor:
            self._termination.check_time()
            parts = zip(products, self._blocks.split(V[self._zeros :]), strict=True)
            whole = [weight(1.0) * V[: self._zeros], *(product(part) for product, part in parts)]
            return join(whole[not self._zeros :])

        F = point.F
        solution = conjugate_gradient(
            lambda w: self._gather(theta(self._spread(w))),
            self._gather(F - theta(F)),
            rtol=0.5 * min(1.0, mu),
            max_iter=300,
            precondition=self._gram,
        )
        self.work += solution.iterations * 0.2
        moved = self._spread(solution.x).add_(F)
        d = (theta(moved) + moved) / -(1 + 2 * mu)
        end = self._at(point.Z + d)
        # The eigenvectors' turning leaves an error of second order, which a few plain steps damp.
        for _ in range(3):
            if end.residual > point.residual / 2:
                end = self._at(end.Z - end.F)
        return NewtonTrial(end, end.residual, monotone_ratio(end.F, end.Z - point.Z, mu))

    def _watch(self, point: SplittingPoint, now: bool = False) -> None:
        """Count an iteration, and ask the termination now and then and when the end seems near."""
        termination = self._termination
        termination.iterations += not now
        estimate = point.residual / max(norm(point.Z), 1e-300)
        near = estimate * self._error_ratio <= termination.tol and self.work >= self._checked_at + 5
        due = self.work >= self._checked_at + max(2 * _ROUND, self._checked_at / 5)
        if now or near or due or termination.remaining() <= 0:
            error = termination.observe(point.x, self._rows(point.X), 1.0, 0.0)
            self._error_ratio, self._checked_at = error / (estimate or 1.0), self.work
        termination.check_time()

    def _offer(self, F: Tensor) -> None:
        """Without a solution F tends to the gap between the cones and the planes, whose parts in
        and off the range of A are the two kinds of certificate."""
        x = self._gram(self._gather(F))
        self._termination.offer(-x, self._rows(self._spread(x) - F))

    def _rows(self, X: Tensor) -> Tensor:
        return torch.cat([X[: self._zeros], self._blocks.pack(X[self._zeros :])])


def _gram_inverse(termination: Termination, direct: bool) -> Operator:
    """Return the product with the inverse of AᵀA."""
    A, device = termination.data.A[np.diff(termination.data.A.indptr) > 0], termination.device
    ones = torch.ones(A.shape[0], dtype=torch.float64, device=device)
    if A.nnz == A.shape[0]:
        squares = torch.from_numpy((A * A).sum(0)).to(device)
        return squares.masked_fill(squares == 0, 1).reciprocal().mul
    B = SparseMatrix(A).to(device)
    if A.shape[1] <= min(A.shape[0], 1000):
        gram = Gram(B)
        gram.shift(1e-12 * gram.mean_eigenvalue)
        return lambda v: gram.solve(v, v)
    system = Direct(A, check=termination.check_time) if direct else Indirect(A, device)
    system.factor(1e-7 if direct else 1e-13, ones)  # LDLᵀ does not pivot

    def solve(v: Tensor) -> Tensor:
        x = system.solve(torch.cat([v, 0 * ones]))[: len(v)]
        return x + system.solve(torch.cat([v - B.T @ (B @ x), 0 * ones]))[: len(v)] if direct else x

    return solve
