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
from torchopt2.core.vector import host

_CENTRALITY = 1e-2  # the least fraction of μ that an exponential or a power cone keeps
_HOPELESS = 10.0  # times the tolerance: a point that is foretold such an error is not checked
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


class _Gap(NamedTuple):
    """τ times the duality gap, and its derivatives by θ and by the other parts of a step."""

    value: float
    pivot: float
    x: Tensor
    y: Tensor
    total: Tensor


class ConicInteriorPoint:
    """The iteration. A subclass solves Px + Aᵀy = top, Ax - WᵀWy = bottom - Wᵀscaled."""

    margin = 1e-2
    correctors = 2

    def __init__(self, termination: Termination) -> None:
        self._termination, data = termination, termination.data
        self._cone, self._zeros = data.cone, data.cone.zeros
        self._b, self._c = termination.tensor(data.b), termination.tensor(data.c)
        self._P = data.P
        self._unit, self._dual_unit = data.cone.central_pair(self._b)

    def _factor(self, scaling: ProductScaling) -> None:
        raise NotImplementedError

    def _solve(self, top: Tensor, bottom: Tensor, scaled: Tensor | None = None) -> KKTSolution:
        raise NotImplementedError

    def _residuals(self, point: EmbeddedPoint) -> tuple[Tensor, Tensor]:
        """Return Ax + s - τb and Px + Aᵀy + τc, at the point of the coming step."""
        raise NotImplementedError

    def _scaled(self, s: Tensor, y: Tensor) -> ProductScaling:
        return ProductScaling(self._cone, s, y)

    def _seeks_ray(self) -> bool:
        """Return whether the iterates look bound for a certificate."""
        return False

    def _slack_step(self, x: Tensor, bottom: Tensor, scaled: Tensor) -> Tensor:
        """Return the step in s, which equals both bottom - Ax and Wᵀscaled but for rounding."""
        raise NotImplementedError

    def _recover(self) -> bool:
        """Prepare to retry a failed step, and return whether that is worth it."""
        return False

    def run(self, start: tuple[Tensor, Tensor] | None = None) -> None:
        """Iterate until the termination check stops it, or return if no step makes progress."""
        with suppress(torch.linalg.LinAlgError):
            cold = self._start()
            self._iterate(cold if start is None else self._near(*start, cold))
        self._termination.catch_up()

    def _near(self, x: Tensor, y: Tensor, cold: EmbeddedPoint) -> EmbeddedPoint:
        """Return a point between an earlier solution and the cold start.

        A point that is nearer the boundary than its residuals warrant takes only short steps. So
        the cold start gets more weight, the less the solution has to offer over it.
        """
        cone, zeros = self._cone, self._zeros
        y = torch.cat([y[:zeros], cone.project(y[zeros:], dual=True)])
        slack = -self._residuals(EmbeddedPoint(x, y, 0 * cold.s, 1.0, 0.0))[0][zeros:]
        warm = EmbeddedPoint(x, y, cone.project(slack), 1.0, 0.0)
        primal, dual = self._residuals(warm)
        sizes = norm(cold.s) or 1.0, norm(cold.y[zeros:]) or 1.0
        errors = norm(primal) / sizes[0], norm(dual) / sizes[1], self._mu(warm) / self._mu(cold)
        if not (weight := 10 * max(errors)) < 1:
            return cold
        return warm.moved(cold.moved(warm, -1.0), max(weight, 1e-3))

    def _iterate(self, point: EmbeddedPoint) -> None:
        termination, record, since = self._termination, math.inf, 0
        mu, error_by_gap = self._mu(point), 0.0
        while since < _PATIENCE:
            # A check costs half a step. The errors fall with the gap, which so foretells them.
            gap = mu / point.tau**2
            if error_by_gap * gap > _HOPELESS * termination.tol:
                error = termination.pass_over(
                    *point[:2], *point[3:], error_by_gap * gap, self.margin
                )
            else:
                error = termination.observe(*point[:2], point.tau, point.kappa, self.margin)
                error_by_gap = min(error, 1.0) / (gap or 1.0)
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
            if mu < record / 2:
                record, since = mu, 0
            else:
                since += 5 if error <= termination.tol or termination.certificate else 1
            if mu < 1e-40:
                return

    def _mu(self, point: EmbeddedPoint) -> float:
        products = float(point.s.dot(point.y[self._zeros :])) + point.tau * point.kappa
        return products / (self._cone.degree + 1)

    def _start(self) -> EmbeddedPoint:
        """Return the least-squares points, moved well inside the cone as Mehrotra does."""
        self._factor(self._scaled(self._unit, self._dual_unit))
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

    def _by_tau(
        self, point: EmbeddedPoint, W: ProductScaling, primal: Tensor, dual: Tensor
    ) -> tuple[KKTSolution, _Gap]:
        """Return the derivative of the step by θ = Δτ/τ, and the equation that decides θ.

        Near a solution that derivative is the point itself and a small rest, so only the rest is
        solved for. Otherwise the errors of the solve outweigh the gap, and drive τ to zero. But
        the regularization then holds y/τ back, which must grow on the way to a certificate.
        """
        x, y, _, tau, kappa = point
        z, value = y[self._zeros :], self._mu(point) * (self._cone.degree + 1)
        if self._seeks_ray():
            Px = 0 * x if self._P is None else self._termination.tensor(self._P @ host(x))
            c, b = tau * self._c, tau * self._b
            whole, slope = self._solve(-c, b), c + 2 * Px
            pivot = float(slope.dot(whole.x) + b.dot(whole.y) - Px.dot(x)) - tau * kappa
            value = float((c + Px).dot(x) + b.dot(y)) + tau * kappa
            return whole, _Gap(value, pivot, slope, -b, 0 * z)
        scaled, pulled, weights = W.point, W.point, primal
        if not self._cone.symmetric:  # where Wᵀ is not the transpose, and WᵀWy is s only nearly
            scaled, pulled = W.apply(z), W.adjoint(z)
            weights = primal - self._padded(W.transpose(W.point - scaled))
        rest = self._solve(-dual, -primal, -W.point - scaled)
        pivot = float(dual.dot(rest.x) - weights.dot(rest.y) - pulled.dot(scaled)) - tau * kappa
        whole = KKTSolution(rest.x + x, rest.y + y, rest.scaled + scaled)
        return whole, _Gap(value, pivot, dual, weights, pulled)

    def _step(self, point: EmbeddedPoint) -> EmbeddedPoint | None:
        _, y, s, tau, kappa = point
        mu, W = self._mu(point), self._scaled(s, y[self._zeros :])
        self._factor(W)
        primal, dual = self._residuals(point)
        (x1, y1, one1), gap = self._by_tau(point, W, primal, dual)

        def direction(fraction: float, total: Tensor, last: float) -> _Direction:
            """Remove a fraction of the residuals. `total` is WΔy + W⁻ᵀΔs, and `last` is κΔτ +
            τΔκ."""
            x2, y2, one2 = self._solve(-fraction * dual, (rest := -fraction * primal), total)
            change = float(gap.total.dot(total) + gap.x.dot(x2) - gap.y.dot(y2)) + last
            theta = -(fraction * gap.value + change) / (gap.pivot or -1e-300)
            dx, dy, one = (u.add(v, alpha=theta) for u, v in ((x2, x1), (y2, y1), (one2, one1)))
            scaled, dtau = ScaledStep(dy[self._zeros :], one, total - one), theta * tau
            ds = self._slack_step(dx, rest.add(self._b, alpha=dtau), scaled.scaled_s)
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
