"""DRSOM for minibatches: a model averaged over batches sets the step sizes.

The directions are u, the gradient after preconditioning, and d, the momentum. Now and then the
model on span{u, d} is measured, put to the ratio test, and averaged with the earlier ones. Its
trust-region minimizer (a₁, a₂) is the best step for one batch. A negative a₂ lowers the inertia,
and the rate is the running peak of κ·a₁. It does not follow a₁ down, because a network sharpens
until it resists the step size it is given, and a step size that yields to that ends near zero.

Along its own gradient a small batch curves far more than the data does. So the `SlopeHistory` of
the slopes on later batches corrects the model's rate, by a bounded factor. docs/drsom.md gives the
reasons for the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.scalars import Scalar, maximum, minimum, quotient, to_device, where
from torchopt2.core.vector import Vector
from torchopt2.optim.base import schedules
from torchopt2.optim.base.optimizer import state_vector
from torchopt2.optim.base.trust_step import next_radius
from torchopt2.optim.drsom import subspace
from torchopt2.optim.drsom.buckets import Bucket, Buckets
from torchopt2.optim.drsom.memory import FIRST_MEASUREMENTS
from torchopt2.optim.drsom.momentum import Momentum, Weights
from torchopt2.optim.drsom.rate import SlopeHistory, are_telling
from torchopt2.optim.drsom.subspace import StepInfo, SubspaceModel
from torchopt2.optim.drsom.update import Update

BOOSTS = (0.25, 16.0)  # the least and the most that the slope history may multiply the rate by
BOOST_RELEASE = 0.97
KEPT_ENTRIES = 1 << 22  # a model of up to this size keeps its last step, to retreat along
OVERRELAXATION = 2.0  # κ: a one-batch optimum is short-sighted
NOISE_FRACTION = 0.9  # θ: of the loss's scale, which bounds rate·|g·u|
REDUCTION_FRACTION = (
    0.5  # of the reduction so far, which stands in for a loss that has become small
)
MOMENTUM_GAIN = 0.2  # γ
MODEL_WEIGHT = 0.2  # of a new measurement in the average
FIRST_RADIUS = 1e-3  # per coordinate
STEP_FRACTIONS = (
    0.17,
    0.3,
)  # of `reach`, in the warmup and later. On pure noise steps settle at 0.23
PROBE_FRACTION = 0.25  # of the model's step
SETTLING_STEPS = 400  # later measurements count for less in the peaks, which bounds them
OVERSHOOT = 4.0  # a step this many times the model's best along it lowers the peaks
RELEASE = 0.8
CAUTIOUS_STEPS = 50
CHECK_INTERVAL = 10  # measurements between comparisons of the loss's values with its gradient
INTERPOLATION_TOLERANCE = 0.05  # on their difference, which interpolation magnifies eightfold
RATIO_TOLERANCE = 0.25


class AveragedStep:
    """One step. Nothing is written until `Update.commit`."""

    def __init__(self, update: Update, options: dict[str, Any], buckets: Buckets) -> None:
        self.objective, self.options, self.update = update.objective, options, update
        self.earlier = buckets.last_of(update.states) if update.on_device else []
        self.buckets, self.momentum = buckets, Momentum(update, options, buckets)
        self.memory, self.size = self.momentum.memory, self.momentum.size
        if update.on_device:
            self.memory.boost = to_device(self.memory.boost, self.objective.space.device)

    def take(self) -> StepInfo:
        objective, memory, update = self.objective, self.memory, self.update
        method, fraction = None, 1.0
        if memory.is_due(update.step, self.options) and objective.gradient_norm > 0:
            outcome = self._measure()
            objective.release()
            if outcome is None:
                return StepInfo()
            method, fraction = outcome

        history = SlopeHistory.of(memory, objective)
        rate, weights = memory.boost * memory.rate, self._weights(memory.boost)
        if fraction != 1:
            weights = weights.scaled(fraction)
        with update.commit(memory):
            steps = list(self.momentum.advance(weights))
            *slopes, length = self.momentum.read()
            cut = self._cut(length / fraction)
            self._move(steps, cut, rate)
            if memory.rate and (telling := are_telling(slopes, update)) is not False:
                wanted = history.follow(slopes, rate, weights, update, self.options)
                boost = self._boost(self._settled(history, wanted))
                memory.boost = where(telling, boost, memory.boost)
                memory.slopes = history.saved_if(telling, memory.slopes)
        tested = objective.has_closure and memory.measurements > 0
        return StepInfo(
            accepted=update.valid,
            step_sizes=weights.scaled(cut).step_sizes,
            multiplier=update.multiplier,
            length=cut * length,
            ratio=memory.ratio if tested else math.nan,
            radius=memory.radius,
            curvature=method,
            rate=rate,
        )

    def _previous(self) -> Vector:
        return state_vector(self.objective.space, self.update.states, "direction")

    def _settled(self, history: SlopeHistory, wanted: Scalar) -> Scalar:
        """Return a rate between the model's and the one that the slope history has `wanted`."""
        rate, boost = self.memory.rate, self.memory.boost
        # After an overshoot the curvature that the model sees is real.
        most = rate * maximum(1.0, where(history.overshoots, BOOST_RELEASE * boost, boost))
        wanted = where(history.has_overshot, minimum(wanted, most), wanted)
        # While later batches bear the model out, it stands, however little the loss has fallen.
        least = where(history.overshoots, 0.0, minimum(rate, 2 * history.noise_limit))
        return maximum(wanted, where(history.descends, rate, least))

    def _boost(self, rate: Scalar) -> Scalar:
        """Return the boost that comes as near to `rate` as the model allows."""
        return minimum(maximum(BOOSTS[0], rate / self.memory.rate), BOOSTS[1])

    def _move(self, steps: list[tuple[Bucket, Tensor]], cut: Scalar, rate: Scalar) -> None:
        if self.update.on_device or cut < 1:
            for bucket, step in steps:
                bucket.direction.mul_(cut)
                step.mul_(cut)
        with self.update.moving(rate) as target:
            for bucket, step in steps:
                bucket.add_to(target, step, self.update.factors[bucket.members[0]])
        if self.size <= KEPT_ENTRIES:
            for (bucket, step), (same, earlier) in zip(steps, self.earlier, strict=False):
                if bucket is same:  # a skipped step leaves the one before it as the last
                    torch.where(self.update.valid, step, earlier, out=step)
            self.buckets.last = steps

    def _weights(self, boost: Scalar = 1.0) -> Weights:
        rate = self.memory.rate
        a1, a2 = self.memory.model_step
        if 0 <= rate < a1:  # held back, as in the warmup: so is the rest of the model's step
            a2 *= rate / a1
        adjustment = min(max(MOMENTUM_GAIN * a2, -1.0), 0.7)
        weights = self.momentum.weights(boost * rate)
        if adjustment > 0:  # unless the steps go downhill, more inertia would only add noise
            adjustment = where(self.memory.slopes.get("downhill", False), adjustment, 0.0)
        inertia = weights.inertia + (1 - weights.inertia) * adjustment
        return weights._replace(inertia=maximum(0.0, inertia))

    def _cut(self, length: Scalar) -> Scalar:
        """Return the factor that keeps a step within its limit."""
        # The length at which momentum settles on noise goes as √((1 - β)/(1 + β)).
        beta = self.options["momentum"]
        warmup = max(1, self.options["warmup"])
        fraction = float(np.interp(self.update.step, (warmup, 2 * warmup), STEP_FRACTIONS))
        limit = fraction * math.sqrt(19 * (1 - beta) / (1 + beta)) * self.memory.reach
        limit = limit * self.memory.boost
        return where(length > limit, quotient(limit, length), 1.0)

    def _measure(self) -> tuple[str, float] | None:
        """Measure and test the model. Returns the method, and the fraction of the step to take."""
        objective, memory = self.objective, self.memory
        directions = [self.momentum.descent(), self._previous()]

        radius = memory.radius or self.options["radius"] or FIRST_RADIUS * math.sqrt(self.size)
        size = subspace.point_norm(objective)
        eps = subspace.precision(objective)
        least = eps ** (2 / 3) * size  # closer probes would drown in rounding
        distance = max(PROBE_FRACTION * min(radius, memory.model_length or radius), least)
        method = self._method(directions[0], distance)
        measurement = subspace.measure(objective, directions, method, distance, 4 * eps * size)
        if measurement is None:
            return None

        model = measurement.model.convex()
        radius = min(radius, measurement.edge)
        trial = model.subproblem().solve(radius)
        if objective.has_closure:
            by_values = memory.slope_error < RATIO_TOLERANCE
            test = subspace.reduction_ratio if by_values else subspace.slope_ratio
            memory.ratio = test(objective, directions, trial)
            limiting = trial.length > 0.9 * radius
            radius = next_radius(radius, trial.length, memory.ratio, limiting=limiting)
        else:
            radius = subspace.untested_radius(radius, trial.length, size)
        if measurement.edge < math.inf or memory.ratio == -math.inf:
            memory.cautious_until = self.update.step + CAUTIOUS_STEPS
        self._absorb(model, radius)

        fraction = 1.0
        if objective.has_closure and self.update.step <= memory.cautious_until:
            fraction = self._finite_fraction(model, directions)
        return (measurement.method, fraction) if fraction else None

    def _method(self, descent: Vector, distance: float) -> str:
        """Return how to measure curvature, checking at times that values follow the gradient."""
        memory, method = self.memory, self.options["curvature"]
        if not self.objective.has_closure:
            return "exact"
        if memory.measurements < FIRST_MEASUREMENTS or memory.measurements % CHECK_INTERVAL == 0:
            # Close by, where the loss's third derivative does not pass for an error.
            memory.slope_error = subspace.slope_error(self.objective, descent, distance / 2)
        misleading = memory.slope_error > INTERPOLATION_TOLERANCE
        return "differences" if method == "auto" and misleading else method

    def _absorb(self, model: SubspaceModel, radius: float) -> None:
        """Average a measured model in, and update the step sizes from the average."""
        memory, step = self.memory, self.update.step
        memory.measurements += 1
        c, Q, G = np.array(memory.c), np.reshape(memory.Q, (2, 2)), np.reshape(memory.G, (2, 2))
        weight = max(MODEL_WEIGHT, 1 / memory.measurements)
        model = replace(model, c=c, Q=Q, G=G).toward(model, weight)
        memory.c, memory.Q, memory.G = (a.ravel().tolist() for a in (model.c, model.Q, model.G))
        memory.loss += weight * (self.objective.value - memory.loss)
        if memory.measurements == 1:
            memory.first_loss = memory.loss

        taken = self.update.multiplier * np.array(self._weights().step_sizes)
        if taken @ model.Q @ taken > -OVERSHOOT * (model.c @ taken):
            memory.rate *= RELEASE
            memory.reach *= RELEASE

        best = model.subproblem().solve(radius)
        memory.model_step, memory.model_length = best.step.tolist(), best.length
        memory.radius = min(radius, 2 * best.length) or radius
        trust = min(1.0, step / max(1, self.options["warmup"]), math.sqrt(SETTLING_STEPS / step))
        factor = trust * self._overrelaxation()
        in_force = memory.boost * memory.rate
        memory.rate = max(memory.rate, factor * memory.model_step[0])
        if in_force:  # the slope history has its say before a higher rate is used
            least = memory.rate if SlopeHistory(**memory.slopes).descends else 0.0
            memory.boost = self._boost(max(in_force, least))
        memory.reach = max(memory.reach, factor * best.length)

    def _overrelaxation(self) -> float:
        """Return κ, or less where gradient noise sets the limit, which curvature does not show.

        Noise lifts the loss by about rate·|g·u|/4. That is held to a fraction of the loss, or of
        its reduction so far if that is more, as it is when the loss passes through zero.
        """
        memory = self.memory
        fraction = NOISE_FRACTION * schedules.noise_allowance(self.options["total_steps"])
        allowed = fraction * max(
            abs(memory.loss), REDUCTION_FRACTION * (memory.first_loss - memory.loss)
        )
        wanted = abs(memory.model_step[0] * memory.c[0])
        return allowed / wanted if 0 < allowed < OVERRELAXATION * wanted else OVERRELAXATION

    def _finite_fraction(self, model: SubspaceModel, directions: Sequence[Vector]) -> float:
        """Return the largest fraction of the coming step, by halving, at which the loss is
        finite."""
        sizes = np.array(self._weights(self.memory.boost).step_sizes)
        sizes *= self._cut(model.length(sizes))
        for halvings in range(30):
            fraction = 0.5**halvings
            pairs = zip((fraction * sizes).tolist(), directions, strict=True)
            move = [([a * f for f in self.update.factors], d) for a, d in pairs]
            if math.isfinite(self.objective.value_at(move)):
                if halvings:
                    self.memory.cautious_until = self.update.step + CAUTIOUS_STEPS
                return fraction
        return 0.0


def retreat(update: Update, options: dict[str, Any], buckets: Buckets) -> bool:
    """Shorten the previous step if it, and not the batch, is why the loss is not finite.

    Ordinary steps are taken untried, so this is the first sight of such a step's trial point.
    `update` is as that step had it. If the step itself was not kept, d stands in for it.
    """
    objective, taken = update.objective, buckets.last_of(update.states)
    previous = last = state_vector(objective.space, update.states, "direction")
    if taken:
        last = previous.scaled(0.0)
        for bucket, step in taken:
            bucket.add_to(last, step, 1.0)

    def finite(back: float) -> bool:
        return math.isfinite(objective.value_at([([-back * f for f in update.factors], last)]))

    if not finite(1.0) or math.isfinite(objective.value_at()):
        return False
    back = next(b for b in (0.5, 0.75, 0.875, 0.9375, 1.0) if b == 1 or finite(b))
    with uninterrupted():
        objective.advance(last, [-back * f for f in update.factors])
        torch._foreach_mul_([*previous.tensors, *(step for _, step in taken)], 1 - back)
        cautious_until = options["step"] + CAUTIOUS_STEPS
        options["memory"] = {**options["memory"], "cautious_until": cautious_until}
    return True
