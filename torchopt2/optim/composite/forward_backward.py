"""Semismooth Newton steps on a quadratic model plus a regularizer.

With a step t, u = x - tg and p = prox(u), the forward-backward residual is x - p, and its Jacobian
is I - D(I - tH), where D is that of the prox. That is not symmetric, but the Newton point is
p + Dy, where

    (D - D² + tDHD) y = D(I - tH)(p - x),

which is. Entries where D vanishes drop out, and stay exactly at their kink.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, length, noise_like
from torchopt2.core.scalars import Scalar, deferred, is_finite, minimum, quotient, read, where
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.problems.smooth import Curvature
from torchopt2.prox.composite import Composite

_FIRST_ENTRIES = 64


@dataclass(frozen=True)
class ProximalPoint:
    """A point of the model. `value` is the change since the model's centre."""

    x: Tensor
    gradient: Tensor
    value: Scalar
    penalty: Scalar


class ProximalModel:
    """The model g·d + d·(H + σ)d/2 + h(x + d) of the objective after a step d.

    Attributes:
        step: t, which follows the curvature along the residual.
        suggested_step: The t for the next model, which may be longer.
        products: The number of products with H so far.
    """

    def __init__(
        self, curvature: Curvature, shift: float, h: Composite, step: float, cg_iterations: int
    ) -> None:
        self._curvature, self._h, self._cg_iterations = curvature, h, cg_iterations
        self._dense = curvature.matrix is not None
        self.step, self.shift, self.products = step, shift, 0
        self.suggested_step = step
        if curvature.matrix is not None:
            self.shift = _convexifying(curvature.matrix, shift)

    def minimize(
        self, x: Tensor, gradient: Tensor, rtol: float, rounds: int, solves: int
    ) -> ProximalPoint:
        """Take up to `rounds` Newton steps, of up to `solves` linear systems each, until the
        model's residual has fallen to `rtol` of its size."""
        here, first = ProximalPoint(x, gradient, 0.0, self._h.deferred_value(x)), None
        for _ in range(rounds):
            forward, backward, distance = self._gradient_step(here)
            residual = distance / self.step
            first = first or residual
            if not residual > rtol * first:
                return backward if math.isfinite(residual) else _read(here)[0]
            here = self._newton(here, forward, backward, rtol * first * self.step, solves)
        return here

    def _product(self, v: Tensor) -> Tensor:
        self.products += 1
        return self._curvature.product(v).add(v, alpha=self.shift)

    def _visit(self, start: ProximalPoint, x: Tensor) -> ProximalPoint:
        move, penalty = x - start.x, self._h.deferred_value(x)
        product = self._product(move)
        change = deferred(move.dot(start.gradient + product / 2)) + (penalty - start.penalty)
        return ProximalPoint(x, start.gradient + product, start.value + change, penalty)

    def _gradient_step(self, here: ProximalPoint) -> tuple[Tensor, ProximalPoint, float]:
        """Return u, the model at p and the distance to p, with a t that is sure to descend."""
        for _ in range(30):
            forward = here.x.add(here.gradient, alpha=-self.step)
            backward = self._visit(here, self._h.prox(forward, self.step))
            move = backward.x - here.x
            distance = length(move)
            size = where(distance == 0, 1.0, distance)
            slope = (move / size).dot(backward.gradient - here.gradient)
            backward, distance, slope = _read(backward, distance, slope)
            curvature = slope / (distance or 1.0)
            self.suggested_step = 1 / max(curvature, 0.25 / self.step)
            if not self.step * curvature > 1.5:
                break
            self.step = 1 / curvature
        return forward, backward, distance

    def _newton(
        self, here: ProximalPoint, forward: Tensor, base: ProximalPoint, tol: float, solves: int
    ) -> ProximalPoint:
        """Return the Newton point. Entries that reach a kink are held, and the rest re-solved."""
        t, h = self.step, self._h
        D = h.jacobian(forward, t)
        diagonal = D(torch.ones_like(forward)) if h.entrywise else None
        if diagonal is not None:
            D = diagonal.mul
        free = (D(noise_like(forward, 0)) if diagonal is None else diagonal) != 0
        move = base.x - here.x
        y, first, best, end = torch.zeros_like(move), None, base, base
        noise = 50 * torch.finfo(move.dtype).eps * abs(base.penalty)
        for _ in range(solves):
            pending = D(free * (move - (y - D(y)) - t * (end.gradient - here.gradient)))
            y = y + self._solve(D, diagonal, free, pending, tol)
            first = y if first is None else first
            x, stopped = h.land(base.x, torch.where(free, base.x + D(y), end.x), forward + y, t)
            finite = is_finite(deferred(x.sum()))
            if finite is False:
                break
            end = self._visit(base, where(finite, x, base.x))
            end, finite, any_stopped = _read(end, finite, stopped.any())
            if not finite:
                break
            best = end if end.value <= best.value + noise else best
            if not any_stopped or (best is end and not self._dense):
                break
            free = free & ~stopped
        if best is not base or first is None:
            return best
        for cuts in range(1, 12):
            y = first * 0.3**cuts
            end = _read(self._visit(base, h.land(base.x, base.x + D(y), forward + y, t)[0]))[0]
            if end.value < base.value:
                return end
        return best

    def _solve(
        self, D: Operator, diagonal: Tensor | None, free: Tensor, b: Tensor, tol: float
    ) -> Tensor:
        """Solve the symmetric Newton system for the free entries, by Cholesky or by CG."""
        t, curvature = self.step, self._curvature
        if diagonal is not None and curvature.matrix is not None:
            index = free.nonzero()[:, 0]
            d = diagonal[index]
            matrix = curvature.matrix[index][:, index]
            matrix.diagonal().add_((1 / d - 1) / t + self.shift)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                solved = torch.cholesky_solve((b[index] / (t * d))[:, None], factor)[:, 0]
                return torch.zeros_like(b).index_copy_(0, index, solved / d)

        def apply(v: Tensor) -> Tensor:
            mapped = D(v)
            return free * D((v - mapped).add_(self._product(mapped), alpha=t))

        precondition = None
        if diagonal is not None and curvature.diagonal is not None:
            sizes = diagonal * (1 - diagonal + t * diagonal * (curvature.diagonal + self.shift))
            precondition = torch.where(free & (sizes > 0), 1 / sizes, 0).mul
        size = length(b)
        rtol = minimum(0.5, quotient(tol, size))
        return conjugate_gradient(
            apply, b, rtol=rtol, max_iter=self._cg_iterations, precondition=precondition
        ).x


def _read(point: ProximalPoint, *more: Scalar) -> tuple[Any, ...]:
    """Return the point with its numbers on the host, and further scalars, after a single wait."""
    value, penalty, *rest = read([point.value, point.penalty, *more])
    return ProximalPoint(point.x, point.gradient, value, penalty), *rest


def _convexifying(matrix: Tensor, shift: float) -> float:
    """Return `shift`, or as much more as makes the matrix positive definite."""
    shifted = matrix + torch.diag(torch.full_like(matrix[0], shift))
    if not torch.linalg.cholesky_ex(shifted).info:
        return shift
    values = torch.linalg.eigvalsh(matrix)
    rounding = len(matrix) * torch.finfo(matrix.dtype).eps * float(values.abs().max())
    return shift + max(-1.1 * float(values[0]), rounding)


def working_set(h: Composite, x: Tensor, backward: Tensor) -> Tensor | None:
    """Return the entries that the model covers, or None for all.

    Of the zeros that a proximal-gradient step would move, it takes those that move most, and at
    most 64 or as many as are nonzero already.
    """
    resting = h.may_rest() & (x == 0)
    departure = (backward.abs() * resting).nan_to_num()
    chosen = ~resting
    count, moving = read([departure.count_nonzero(), chosen.sum()])
    room = max(_FIRST_ENTRIES, moving)
    if count > room:
        chosen.index_fill_(0, departure.topk(room, sorted=False).indices, True)
    else:
        chosen |= departure > 0
    return None if moving + min(count, room) == len(x) else chosen.nonzero()[:, 0]
