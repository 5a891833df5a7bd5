"""Newton steps on the homogeneous self-dual embedding, for when factorizing is cheap.

Mehrotra's predictor and corrector, with the Nesterov-Todd scaling W, for which Wy = W⁻ᵀs = λ.
A quadratic term enters the embedding as in Goulart and Chen (2024).
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.conic.cones.scaling import ProductScaling, ScaledStep
from torchopt2.conic.termination.check import Termination
from torchopt2.core.flat import norm
from torchopt2.linalg.sparse import SparseMatrix

_CENTRALITY = 1e-2  # the least fraction of μ that an exponential or a power cone keeps
_CENTRE = 1e-2  # its weight in a warm start
_PATIENCE = 15


class EmbeddedPoint(NamedTuple):
    """A point or a step of the embedding. `s` has only the rows after the equalities."""

    x: Tensor
    y: Tensor
    s: Tensor
    tau: float
    kappa: float

    def moved(self, step: EmbeddedPoint, length: float) -> EmbeddedPoint:
        pairs: Any = zip(self, step, strict=True)
        return EmbeddedPoint(*(value + length * change for value, change in pairs))


class KKTSolution(NamedTuple):
    """A solution of the Newton system. `scaled` is Wy, on the rows after the equalities."""

    x: Tensor
    y: Tensor
    scaled: Tensor


class _Direction(NamedTuple):
    """A step, and the multiple of it that reaches the boundary of the symmetric cones."""

    step: EmbeddedPoint
    scaled: ScaledStep
    length: float


class ConicInteriorPoint:
    """The iteration. A subclass solves Px + Aᵀy = top, Ax - WᵀWy = bottom - Wᵀscaled."""

    margin = 1e-2
    correctors = 2

    def __init__(self, termination: Termination) -> None:
        self._termination, data = termination, termination.data
        self._cone, self._zeros = data.cone, data.cone.zeros
        self._A = SparseMatrix(data.A).to(termination.device)
        self._b, self._c = termination.tensor(data.b), termination.tensor(data.c)
        self._P = None if data.P is None else SparseMatrix(data.P).to(termination.device)
        self._unit, self._dual_unit = data.cone.central_pair(self._b)

    def _factor(self, scaling: ProductScaling) -> None:
        raise NotImplementedError

    def _solve(self, top: Tensor, bottom: Tensor, scaled: Tensor | None = None) -> KKTSolution:
        raise NotImplementedError

    def _homogeneous(
        self, point: EmbeddedPoint, primal: Tensor, dual: Tensor
    ) -> tuple[KKTSolution, float]:
        """Return the derivatives of the point and of the gap by τ."""
        raise NotImplementedError

    def _slack_step(self, x: Tensor, bottom: Tensor, scaled: Tensor) -> Tensor:
        """Return the step in s, which equals both bottom - Ax and Wᵀscaled but for rounding."""
        raise NotImplementedError

    def _recover(self) -> bool:
        """Prepare to retry a failed step, and return whether that is worth it."""
        return False

    def run(self, start: tuple[Tensor, Tensor] | None = None) -> None:
        """Iterate until the termination check stops it, or return if no step makes progress."""
        with suppress(torch.linalg.LinAlgError):
            self._iterate(self._start() if start is None else self._near(*start))

    def _near(self, x: Tensor, y: Tensor) -> EmbeddedPoint:
        """Return a point between an earlier solution and the centre (Skajaa et al., 2013)."""
        cone, zeros = self._cone, self._zeros
        s = cone.project((self._b - self._A @ x)[zeros:]).lerp(self._unit, _CENTRE)
        z = cone.project(y[zeros:], dual=True).lerp(self._dual_unit, _CENTRE)
        kappa = float(s.dot(z)) / cone.degree if cone.degree else _CENTRE
        x, free = (1 - _CENTRE) * x, (1 - _CENTRE) * y[:zeros]
        return EmbeddedPoint(x, torch.cat([free, z]), s, 1.0, kappa)

    def _iterate(self, point: EmbeddedPoint) -> None:
        termination, record, since = self._termination, math.inf, 0
        while since < _PATIENCE:
            error = termination.observe(*point[:2], point.tau, point.kappa, self.margin)
            try:
                following = self._step(point)
            except torch.linalg.LinAlgError:
                following = None
            termination.iterations += 1
            if following is None:
                if not self._recover():
                    return
                continue
            point, mu = following, self._mu(following)
            record, since = (
                (mu, 0)
                if mu < record / 2
                else (
                    record,
                    since + (5 if error <= termination.tol or termination.certificate else 1),
                )
            )
            if mu < 1e-40:
                return

    def _mu(self, point: EmbeddedPoint) -> float:
        products = float(point.s.dot(point.y[self._zeros :])) + point.tau * point.kappa
        return products / (self._cone.degree + 1)

    def _start(self) -> EmbeddedPoint:
        """Return the least-squares points, moved well inside the cone as Mehrotra does."""
        self._factor(ProductScaling(self._cone, self._unit, self._dual_unit))
        x, slack, _ = self._solve(0 * self._c, self._b)
        ray, y, _ = self._solve(-self._c, 0 * self._b)
        # If the system is singular and has no solution, these are certificates.
        for _ in range(2):
            ray = self._solve(ray / (norm(ray) or 1.0), 0 * self._b)[0]
        self._termination.observe(ray, slack - self._padded(slack[self._zeros :]), 0.0, 1.0)
        if not self._cone.symmetric:
            return EmbeddedPoint(0 * x, self._padded(self._dual_unit), self._unit, 1.0, 1.0)
        if self._P is not None:  # the two sides are coupled, so they have one least-squares point
            x, y, _ = self._solve(-self._c, self._b)
            slack = y
        s, z = (
            v + max(0.0, -1.5 * self._cone.lowest(v)) * self._unit
            for v in (-slack[self._zeros :], y[self._zeros :])
        )
        product = float(s.dot(z)) / 2
        s, z = (
            a + max(product / (float(b.dot(self._unit)) or 1.0), 1e-2) * self._unit
            for a, b in ((s, z), (z, s))
        )
        kappa = float(s.dot(z)) / self._cone.degree if self._cone.degree else 1.0
        return EmbeddedPoint(x, torch.cat([y[: self._zeros], z]), s, 1.0, kappa)

    def _padded(self, v: Tensor) -> Tensor:
        return torch.nn.functional.pad(v, (self._zeros, 0))

    def _step(self, point: EmbeddedPoint) -> EmbeddedPoint | None:
        x, y, s, tau, kappa = point
        A, b, c, mu = self._A, self._b, self._c, self._mu(point)
        W = ProductScaling(self._cone, s, y[self._zeros :])
        self._factor(W)
        dual, primal = A.T @ y + tau * c, A @ x + self._padded(s) - tau * b
        gap = float(c.dot(x) + b.dot(y)) + kappa
        (x1, y1, one1), slope = self._homogeneous(point, primal, dual)
        if self._P is not None:  # the gap gains x·Px/τ, and c becomes its derivative by x
            Px = self._P @ x / tau
            square, dual, c = float(Px.dot(x)), dual + tau * Px, c + 2 * Px
            gap, slope = gap + square, slope + 2 * float(Px.dot(x1)) - square / tau
        pivot = slope - kappa / tau

        def direction(fraction: float, total: Tensor, last: float) -> _Direction:
            """Remove a fraction of the residuals. `total` is WΔy + W⁻ᵀΔs, and `last` is κΔτ +
            τΔκ."""
            x2, y2, one2 = self._solve(-fraction * dual, (rest := -fraction * primal), total)
            dtau = (-fraction * gap - last / tau - float(c.dot(x2) + b.dot(y2))) / (
                pivot or -1e-300
            )
            dx, dy, one = (u.add(v, alpha=dtau) for u, v in ((x2, x1), (y2, y1), (one2, one1)))
            scaled = ScaledStep(dy[self._zeros :], one, total - one)
            ds = self._slack_step(dx, rest.add(b, alpha=dtau), scaled.scaled_s)
            step = EmbeddedPoint(dx, dy, ds, dtau, (last - kappa * dtau) / tau)
            if not math.isfinite(float(dx.sum() + dy.sum()) + step.kappa):
                return _Direction(step, scaled, 0.0)
            fastest = max(-dtau / tau, -step.kappa / kappa, 1e-30)
            return _Direction(step, scaled, min(W.longest(scaled), 1 / fastest))

        affine = direction(1.0, -W.point, -tau * kappa)
        if not affine.length:
            return None
        sigma = (1 - self._within(point, W, affine, 1.0, 0.0)) ** 3
        total = W.centering(sigma * mu, self._unit, affine.scaled) - W.point
        last = sigma * mu - tau * kappa - affine.step.tau * affine.step.kappa
        best = direction(1 - sigma, total, last)
        for _ in range(self.correctors if self._cone.symmetric else 0):
            if not 0 < best.length < 0.8:
                break
            # Gondzio's corrector: bring the products of a longer step back toward their mean.
            aim = min(1.0, 1.5 * best.length + 0.2)
            products = W.product(*(W.point.add(change, alpha=aim) for change in best.scaled[1:]))
            change = W.divide(self._cone.map(partial(_recentering, sigma * mu), products))
            better = direction(1 - sigma, total + change, last)
            if better.length < 1.01 * best.length:
                break
            best, total = better, total + change
        length = self._within(point, W, best, 0.99, _CENTRALITY)
        if length < 0.1 and not self._cone.symmetric:  # the correction misleads: centre without it
            still = ScaledStep(*(0 * change for change in affine.scaled))
            total = W.centering(0.8 * mu, self._unit, still) - W.point
            plain = direction(0.2, total, 0.8 * mu - tau * kappa)
            if (other := self._within(point, W, plain, 0.9, _CENTRALITY)) > length:
                best, length = plain, other
        return point.moved(best.step, length) if length > 1e-6 else None

    def _within(
        self,
        point: EmbeddedPoint,
        W: ProductScaling,
        direction: _Direction,
        fraction: float,
        centrality: float,
    ) -> float:
        """Return the length of a step: a fraction of the way to the boundary, and at most 1. Cones
        that are not symmetric have no formula for it, and must also stay near the central path."""
        length = min(1.0, fraction * direction.length)
        while length > 1e-6 and not self._cone.symmetric:
            least = centrality and centrality * self._mu(point.moved(direction.step, length))
            if W.allows(direction.scaled, length, least):
                break
            length -= min(0.25 * length, 1.01 - length)
        return length


def _recentering(center: float, products: Tensor) -> Tensor:
    return (products.clamp(0.1 * center, 10 * center) - products).clamp(min=-10 * center)
