"""Conjugate gradients, with Steihaug's rules for a trust region and for negative curvature."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, lengths, norm
from torchopt2.core.scalars import Scalar, read, squared
from torchopt2.linalg.stacks import dots


@dataclass(frozen=True)
class CGResult:
    x: Tensor
    decrease: float
    """b·x - x·Ax/2"""
    iterations: int
    reason: Literal["converged", "boundary", "negative curvature", "iteration limit"]
    downhill: tuple[Tensor, float] | None = None
    """Without a radius: the unit direction of negative curvature, and that curvature."""


def conjugate_gradient(
    apply: Operator,
    b: Tensor,
    *,
    rtol: Scalar,
    max_iter: int,
    atol: float = 0.0,
    radius: float = math.inf,
    precondition: Operator | None = None,
    stagnation: float = 0.0,
) -> CGResult:
    """Solve Ax = b for symmetric A, until the residual is at most `rtol` times |b|.

    With a finite radius, a step that would leave it, or one of negative curvature, ends on the
    boundary. With none, negative curvature ends the solve at the iterate before it.
    `precondition` applies an approximate inverse of A. The residual is then measured in its norm;
    the radius stays Euclidean, as does `atol`, a residual that is small enough in any case.
    With `stagnation`, iteration k is the last if it adds less than that fraction over k to the
    decrease of the quadratic (Nash and Sofer's rule).
    """
    if not b.is_cpu:
        return _on_device(
            MaskedCG(apply, b, rtol, atol, radius, precondition, stagnation), max_iter
        )
    x, scale = torch.zeros_like(b), norm(b)
    if scale == 0:
        return CGResult(x, 0.0, 0, "converged")
    # Solved for b/|b|, so that squares neither overflow nor underflow.
    residual = b / scale
    direction = residual if precondition is None else precondition(residual)
    square = first = 1.0 if precondition is None else float(residual.dot(direction))
    radius, decrease = radius / scale, 0.0
    xx, xd, dd = 0.0, 0.0, 1.0  # inner products of x and the direction, kept by recurrence

    def result(iterations: int, reason: str) -> CGResult:
        return CGResult(x.mul_(scale), decrease * scale * scale, iterations, reason)  # type: ignore[arg-type]

    for iteration in range(1, max_iter + 1):
        product = apply(direction)
        curvature = float(direction.dot(product))
        step = square / curvature if curvature > 0 else math.inf
        edge = math.inf
        if radius < math.inf:
            if precondition is not None:  # the recurrence holds in the preconditioner's norm
                xx, xd, dd = float(x.dot(x)), float(x.dot(direction)), squared(norm(direction))
            room, along = max(0.0, 1 - xx / radius / radius), xd / radius
            edge = radius * room / (along + math.sqrt(along * along + dd * room)) if room else 0.0
        if step == edge == math.inf:
            length = norm(direction) or 1.0
            downhill = direction / length, curvature / length / length
            return replace(result(iteration, "negative curvature"), downhill=downhill)
        taken = min(step, edge)
        x.add_(direction, alpha=taken)
        decrease += (reduction := taken * (square - taken * curvature / 2))
        if edge <= step:
            return result(iteration, "boundary" if curvature > 0 else "negative curvature")
        if iteration * reduction < stagnation * decrease:
            return result(iteration, "converged")
        residual = residual.add(product, alpha=-step)
        mapped = residual if precondition is None else precondition(residual)
        previous, square = square, float(residual.dot(mapped))
        if square <= rtol * rtol * first or (atol and norm(residual) * scale <= atol):
            return result(iteration, "converged")
        beta = square / previous
        direction = mapped.add(direction, alpha=beta)
        xx, xd = xx + step * (2 * xd + step * dd), beta * (xd + step * dd)
        dd = square + beta * beta * dd
    return result(max_iter, "iteration limit")


class MaskedCG:
    """The same iteration with every decision made on the device, for a system in each row of b.

    A system that has ended keeps its solution through any further iterations. So the host need
    only look at `going` now and then. Numbers for each system keep a last dimension of one.

    Attributes:
        going: Which systems have not ended.
        cut: Which have ended on the boundary or at negative curvature.
        iterations: How many each has taken.
        direction, curvature: The last direction of each, and the curvature along it.
    """

    def __init__(
        self,
        apply: Operator,
        b: Tensor,
        rtol: Scalar,
        atol: Scalar = None,
        radius: float | Tensor = math.inf,
        precondition: Operator | None = None,
        stagnation: float = 0.0,
    ) -> None:
        self._apply, self._precondition = apply, precondition or (lambda v: v)
        self._stagnation = stagnation
        self._total: Scalar = 0.0
        self._scale = scale = lengths(b)
        self.going, self.cut = scale > 0, torch.zeros_like(scale, dtype=torch.bool)
        self._b = self._residual = torch.where(self.going, b / scale, 0.0)
        self._x, self.direction = torch.zeros_like(b), self._precondition(self._residual)
        self._square = self.curvature = dots(self._residual, self.direction)
        self._target = rtol * rtol * self._square
        self._atol = atol / scale if atol else None
        self.radius = None if isinstance(radius, float) and radius == math.inf else radius / scale
        self.iterations = torch.zeros_like(scale, dtype=torch.long)

    @property
    def x(self) -> Tensor:
        return self._x * self._scale

    @property
    def decrease(self) -> Tensor:
        return dots(self._b + self._residual, self._x) / 2 * self._scale * self._scale

    def advance(self) -> None:
        """Take one iteration."""
        direction, going = self.direction, self.going
        product = self._apply(direction)
        self.curvature = dots(direction, product)
        step, goes_on = self._square / self.curvature, self.curvature > 0
        if self.radius is None:
            moves = goes_on = going & goes_on
        else:
            edge = self._edge(self.radius)
            moves, goes_on = going, going & goes_on & (step < edge)
            step = torch.where(goes_on, step, edge)
        self.iterations += going
        self.cut |= going ^ goes_on
        self._x.addcmul_(direction, torch.where(moves, step, 0.0))
        residual = self._residual.addcmul(product, step, value=-1)
        self._residual = residual = torch.where(moves, residual, self._residual)
        mapped = self._precondition(residual)
        previous, self._square = self._square, dots(residual, mapped)
        self.going = goes_on & (self._square > self._target)
        if self._atol is not None:
            self.going &= residual.norm(dim=-1, keepdim=True) > self._atol
        if self._stagnation:
            self._total = self._total + (reduction := step * previous)
            self.going &= self.iterations * reduction >= self._stagnation * self._total
        following = mapped.addcmul(direction, self._square / previous)
        self.direction = torch.where(self.going, following, direction)

    def _edge(self, radius: Tensor) -> Tensor:
        """Return the step along the direction that reaches the boundary."""
        x, d = self._x / radius, self.direction
        room, along = (1 - dots(x, x)).clamp(min=0), dots(x, d)
        edge = radius * room / (along + (along * along + dots(d, d) * room).sqrt())
        return torch.where(room > 0, edge, 0.0)

    def run(self, max_iter: int) -> Iterator[None]:
        """Iterate, and pause at growing gaps and at the end, for the caller to look at `going`."""
        due = 2
        for iteration in range(1, max_iter + 1):
            self.advance()
            if iteration == due < max_iter:
                yield
                due += 3 + iteration // 4
        yield

    def finish(self, max_iter: int) -> None:
        """Iterate until every system has ended, or up to the limit."""
        for _ in self.run(max_iter):
            if not self.going.any():
                break


def _on_device(cg: MaskedCG, max_iter: int) -> CGResult:
    for _ in cg.run(max_iter):
        facts = cg.going, cg.cut, cg.iterations, cg.curvature, cg.decrease, lengths(cg.direction)
        going, cut, iterations, curvature, decrease, size = read([fact[0] for fact in facts])
        if not going:
            break
    if not cut:
        return CGResult(cg.x, decrease, iterations, "iteration limit" if going else "converged")
    if curvature > 0:
        return CGResult(cg.x, decrease, iterations, "boundary")
    size = size or 1.0
    downhill = (cg.direction / size, curvature / size / size) if cg.radius is None else None
    return CGResult(cg.x, decrease, iterations, "negative curvature", downhill)
