"""The model that a step of the augmented Lagrangian method minimizes.

With the multipliers eliminated it is, for a step p within the bounds and the trust region,

    g·p + pᵀ(H + λI)p/2 + Σ ψ(a + J·p),

where ψ(u) = u²/2 for an equality and max(u, 0)²/2 for an inequality. A barrier of weight τ on the
slack smooths the second. The derivative ψ' gives the new multipliers. Newton's method minimizes
the model, each time on the constraints and bounds that are then active.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, noise_like, norm
from torchopt2.core.scalars import read
from torchopt2.optim.pdal.newton import (
    Derivatives,
    factorized_direction,
    first_minimum,
    iterative_direction,
)
from torchopt2.optim.pdal.penalty import BoundBarrier, Penalty

_CORRECTION_DAMPING = 1e-8


class ModelStep(NamedTuple):
    """A step p, the multipliers and the model's value there, and whether the radius limited it."""

    p: Tensor
    multipliers: Tensor
    value: float
    length: float
    limited: bool


class _ModelPoint(NamedTuple):
    """A step p with u = a + J·p. `slope` is the gradient of the `quadratic` part of the value."""

    p: Tensor
    slope: Tensor
    u: Tensor
    quadratic: float
    value: float


class LagrangianModel:
    """The model around a point. `room` holds the distances to its lower and upper bounds.

    With a dense H the trust region is a box, whose sides are in proportion to `units`. Otherwise
    it is a ball, on whose boundary conjugate gradients stop.
    """

    def __init__(
        self,
        gradient: Tensor,
        derivatives: Derivatives,
        penalty: Penalty,
        room: tuple[Tensor, Tensor] | None,
        units: Tensor,
    ) -> None:
        self.gradient, self.derivatives, self.penalty = gradient, derivatives, penalty
        self.units, self.dense = units, derivatives.H is not None
        self.room = room or (torch.full_like(units, math.inf),) * 2
        self.barrier = BoundBarrier(0.0 if room is None else penalty.barrier, self.room)
        self.reach = tuple(side * (0.995 if self.barrier.weight else 1.0) for side in self.room)

    def keep_signs(self, x: Tensor, p: Tensor) -> bool:
        """Keep short of zero the variables that p takes through it, and return whether any do."""
        crossing = (x != 0) & (x * (x + p) <= 0)
        limits = (
            torch.where(crossing & (sign * x > 0), 0.9 * x.abs(), math.inf) for sign in (1, -1)
        )
        self.reach = tuple(map(torch.minimum, self.reach, limits))
        return bool(crossing.any())

    def minimize(
        self, a: Tensor, radius: float, damping: float, tol: float, known: Tensor
    ) -> ModelStep:
        """Return the step at which the model's gradient is within `tol`.

        `damping` is the least λ, and `known` are the present multipliers.
        """
        first = damping
        while isinstance(step := self._descend(a, radius, damping, tol, known), float):
            damping = max(step, 4 * damping)
        return step._replace(limited=step.limited or damping > first)

    def corrected(self, step: ModelStep, u: Tensor, tol: float) -> ModelStep:
        """Return a step with its second-order correction.

        Curved constraints have led the step to u. The correction is the shortest move that gives
        back the multipliers that the step was meant to have.
        """
        derivatives, room = self.derivatives, (self.room[0] + step.p, self.room[1] - step.p)
        fraction = (torch.minimum(*room) > 0) * (0.9 if self.barrier.weight else 1.0)
        below, above = (torch.where(fraction > 0, side * fraction, 0.0) for side in room)
        flat = derivatives._replace(
            curvature=torch.zeros_like, H=None if derivatives.H is None else 0 * derivatives.H
        )
        model = LagrangianModel(
            -derivatives.combine(step.multipliers), flat, self.penalty, (below, above), self.units
        )
        model.barrier.weight, model.reach = 0.0, model.room
        tol = max(
            tol,
            0.03
            * float((model.gradient + derivatives.combine(self.penalty.split(u)[0])).abs().max()),
        )
        move = model._descend(u, step.length, _CORRECTION_DAMPING, tol, step.multipliers)
        return step if isinstance(move, float) else step._replace(p=step.p + move.p)

    def _descend(
        self, a: Tensor, radius: float, damping: float, tol: float, known: Tensor
    ) -> ModelStep | float:
        """Return the step, or a larger λ to begin again with if many variables run into bounds."""
        derivatives, penalty = self.derivatives, self.penalty
        low, high = self.reach
        box = radius * self.units if self.dense else torch.full_like(low, math.inf)
        low, high, weights = -low.minimum(box), high.minimum(box), damping / self.units**2

        def hessian(v: Tensor) -> Tensor:
            return torch.addcmul(derivatives.curvature(v), weights, v)

        origin = torch.zeros_like(low)
        now = best = _ModelPoint(origin, self.gradient, a, 0.0, self._nonquadratic(origin, a))
        at_bound, settled, exact, boxed = low == high, True, 0, 0
        for count in range(min(300, 30 + 2 * (len(low) + len(a))) if self.dense else 15):
            derivatives.check_time()
            multipliers, slack = penalty.split(now.u)
            barrier_slope, barrier_curvature = self.barrier.derivatives(now.p)
            gradient = now.slope + derivatives.combine(multipliers) + barrier_slope
            if settled:  # only at the minimum of a face are bounds let go
                at_bound = (low == high) | torch.where(gradient > 0, now.p <= low, now.p >= high)
            gradient = gradient * ~at_bound
            if not float(gradient.abs().max()) > tol or exact > 1:
                if settled:
                    break
                settled, exact = True, 0
                continue
            active, shift = penalty.curvature(multipliers, slack), 0.0
            if self.dense:
                d, shift = factorized_direction(
                    derivatives,
                    self.units,
                    gradient,
                    ~at_bound,
                    active,
                    weights + barrier_curvature,
                    radius,
                )
            else:
                normal = derivatives.combine(multipliers - known) if count == 0 else None
                diagonal = (
                    self._diagonal if derivatives.J is not None or self.barrier.weight else None
                )
                d = iterative_direction(
                    derivatives,
                    diagonal,
                    gradient,
                    ~at_bound,
                    active,
                    weights + barrier_curvature,
                    radius,
                    tol,
                    normal,
                )
            moved, projected = self._move(now, d, hessian, low, high, radius)
            # A truncated step cannot make good what a projection does to the constraints.
            if projected is not None and not self.dense and len(a) and norm(d) > 0.99 * radius:
                return damping - float(gradient.dot(d / norm(d))) / norm(d)
            best = min(best, moved, projected or moved, key=lambda place: place.value)
            # On a large problem it is too expensive to find the active bounds one at a time.
            if projected is not None and (projected.value < moved.value or not self.dense):
                moved = projected
            blocked = (moved.p <= low) & (d < 0) | (moved.p >= high) & (d > 0)
            hit = bool(blocked.any())
            if hit and (boxed := boxed + int((blocked & (moved.p.abs() >= box)).sum())) > 5:
                scaled = d / self.units
                stretch, length = max(1.0, float(scaled.abs().max()) / radius), norm(scaled)
                return damping + shift - stretch * float(gradient.dot(d / length)) / length
            same = torch.equal(penalty.curvature(*penalty.split(moved.u)) > 0.5, active > 0.5)
            newton = self.dense and same and not shift and not penalty.barrier
            negligible = now.value - moved.value <= 1e-14 * (abs(now.value) + abs(now.quadratic))
            exact = exact + 1 if not hit and (newton or negligible) else 0
            now, at_bound, settled = moved, at_bound | blocked, not hit and (same or not self.dense)
            if not self.dense and count and not hit and norm(now.p) > 0.9 * radius:
                break
        if not (self.dense or settled) and now.value > best.value and damping < 1:
            return 4 * damping + 1e-12  # a shorter step has fewer bounds to sort out
        end = now if now.value <= best.value + 1e-12 * abs(best.value) else best
        value = end.value - float(weights.dot(end.p**2)) / 2
        length = float((end.p / self.units).abs().max()) if self.dense else norm(end.p)
        return ModelStep(end.p, penalty.split(end.u)[0], value, length, length > 0.9 * radius)

    @cached_property
    def _diagonal(self) -> Tensor:
        """A stand-in for H's diagonal, which is zero for variables that enter linearly."""
        product = self.derivatives.curvature(probe := noise_like(self.units, 0))
        curved = product != 0
        return curved.to(product) * (norm(product) / (norm(probe * curved) or 1.0))

    def _nonquadratic(self, p: Tensor, u: Tensor) -> float:
        """Return the penalty and barrier terms of the model."""
        multipliers, slack = self.penalty.split(u)
        penalty = float(multipliers.dot(multipliers)) / 2 - self.penalty.logarithms(slack)
        return penalty + self.barrier.change(p)

    def _move(
        self,
        now: _ModelPoint,
        d: Tensor,
        hessian: Operator,
        low: Tensor,
        high: Tensor,
        radius: float,
    ) -> tuple[_ModelPoint, _ModelPoint | None]:
        """Return the first minimum along d before a bound, and the projection of the whole step if
        that crosses several bounds.
        """
        p, slope, u = now.p, now.slope, now.u
        ends = torch.where(d > 0, high, low)
        reach = torch.where(d != 0, (ends - p) / d, math.inf)
        edge = float(reach.min())
        most = edge if self.dense else min(edge, (2 * radius - norm(p)) / (norm(d) or 1.0))
        curved, image = hessian(d), self.derivatives.image(d)
        first, second = read([slope.dot(d), curved.dot(d)])

        def along(t: float) -> tuple[float, float]:
            multipliers, slack = self.penalty.split(u.add(image, alpha=t))
            weights = self.penalty.curvature(multipliers, slack)
            rate, curvature = read([multipliers.dot(image), weights.dot(image * image)])
            rate, curvature = first + t * second + rate, second + curvature
            if self.barrier.weight:
                barrier_slope, barrier_curvature = self.barrier.derivatives(p.add(d, alpha=t))
                rate = rate + float((barrier_slope * d).sum())
                curvature = curvature + float((barrier_curvature * d * d).sum())
            return rate, curvature

        def at(
            t: float, target: Tensor, curved: Tensor, image: Tensor, change: float
        ) -> _ModelPoint:
            after, quadratic = u.add(image, alpha=t), now.quadratic + change
            value = quadratic + self._nonquadratic(target, after)
            return _ModelPoint(target, slope.add(curved, alpha=t), after, quadratic, value)

        t = first_minimum(along, most) if most > 0 else 0.0
        for _ in range(10):  # a model that is not convex may have risen on the way
            target = torch.where(reach <= t, ends, p.add(d, alpha=t)).clamp(low, high)
            moved = at(t, target, curved, image, t * (first + t * second / 2))
            if moved.value <= now.value + 1e-12 * (abs(now.value) + abs(moved.quadratic)):
                break
            t /= 4
        if t < edge or int((reach < 1).sum()) < 2:
            return moved, None
        target = (p + d).clamp(low, high)
        product = hessian(shift := target - p)
        change = float(shift.dot(slope + product / 2))
        return moved, at(1.0, target, product, self.derivatives.image(shift), change)
