"""What steps with and without a closure share: the direction u after preconditioning, and the
momentum.

    d ← (1 - c)·d + c·rate·u,        x ← x + lr·decay·(β·d + (1 - β)·rate·u)

In a run of known length c = 1 - β, and the step is Nesterov's. In one of unknown length c falls as
1/step, so that d is the change in an average of the iterates that reaches ever further back. The
parameters then are nine tenths that average. Schedule-free methods (Defazio et al. 2024) take their
gradients at such a point, and switch to the average itself for testing. Here nothing is switched.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.core.scalars import Scalar, add_scaled_, maximum, minimum, to_device, where
from torchopt2.core.vector import Vector, dot, real_size
from torchopt2.optim.drsom.buckets import Bucket, Buckets
from torchopt2.optim.drsom.diagonal import update_epsilon
from torchopt2.optim.drsom.memory import Memory
from torchopt2.optim.drsom.update import Update

AVERAGING = 3.0  # the average reaches back over about one part in this many of the run


class Weights(NamedTuple):
    """d ← inertia·d + descent·u, and the step is then carry·d + instant·u."""

    descent: Scalar
    inertia: Scalar
    instant: Scalar = 0.0
    carry: Scalar = 1.0

    @property
    def step_sizes(self) -> tuple[Scalar, Scalar]:
        """The factors of u and of the previous d in the step."""
        return self.instant + self.carry * self.descent, self.carry * self.inertia

    def scaled(self, factor: Scalar) -> Weights:
        """Return the weights that make both the step and the new d so many times as long."""
        descent, inertia, instant, carry = self
        return Weights(factor * descent, factor * inertia, factor * instant, carry)


class Momentum:
    """The passes over the parameters that one step makes."""

    def __init__(self, update: Update, options: dict[str, Any], buckets: Buckets) -> None:
        self._update, self._options, objective = update, options, update.objective
        self.memory = memory = Memory(**options["memory"])
        self.size = real_size(objective.params)
        if update.on_device:  # all of it, so that a resumed run rounds as the unbroken one does
            device = objective.space.device
            memory.mean_square = to_device(memory.mean_square, device)
            memory.slopes = {key: to_device(value, device) for key, value in memory.slopes.items()}
        entry = update.gradient_norm**2 / max(1, self.size)
        entry = where(update.valid, entry, memory.mean_square)
        memory.mean_square, self._epsilon = update_epsilon(memory.mean_square, entry, update.step)
        # A parameter that has missed steps averages its squares with a weight of its own.
        pairs = zip(update.states, update.groups, strict=True)
        kinds = [(id(group), update.step - state["step"]) for state, group in pairs]
        self._buckets = buckets.of(objective.params, update.states, kinds, options["metric"])
        self._sums: list[Tensor] = []

    def weights(self, rate: Scalar) -> Weights:
        """Return the weights of this step at a rate."""
        beta = self._options["momentum"]
        fraction = 1 - beta
        if averages(self._options):
            fraction = minimum(
                fraction, AVERAGING / maximum(1, self.memory.slopes.get("level_steps", 0))
            )
        return Weights(fraction * rate, 1 - fraction, (1 - beta) * rate, beta)

    def descent(self) -> Vector:
        """Return the direction u, and change nothing."""
        gradient = self._update.objective.gradient
        descent = Vector([torch.zeros_like(t) for t in gradient.tensors], gradient.space)
        for bucket in self._buckets:
            ascent = self._ascent(bucket, bucket.gather(gradient), learn=False)
            bucket.add_to(descent, ascent, -self._update.fractions[bucket.members[0]])
        return descent

    def advance(self, weights: Weights) -> Iterator[tuple[Bucket, Tensor]]:
        """Update the preconditioner and d, bucket by bucket, and yield each bucket with its
        step."""
        objective, valid = self._update.objective, self._update.valid
        if valid is not True:  # the gradient is zeroed, so the other weights do not matter
            inertia, carry = where(valid, weights.inertia, 1.0), where(valid, weights.carry, 0.0)
            weights = weights._replace(inertia=inertia, carry=carry)
        for bucket in self._buckets:
            i, d = bucket.members[0], bucket.direction
            g = where(valid, bucket.gather(objective.gradient), 0.0)
            ascent, fraction = self._ascent(bucket, g), self._update.fractions[i]
            slopes = dot(g, ascent), dot(g, d)
            add_scaled_(d.mul_(weights.inertia), ascent, weights.descent * -fraction)
            step = add_scaled_(ascent.mul_(weights.instant * -fraction), d, weights.carry)
            sums = torch.stack([*slopes, dot(step, step)])
            if fraction != 1:
                sums[0] *= fraction
            shards = objective.space.shards[i]
            self._sums.append((sums if shards == 1 else sums * shards).to(objective.space.device))
            yield bucket, step

    def read(self) -> tuple[Scalar, Scalar, Scalar]:
        """Return |g·u|, the slope along the previous d, and the length of the step."""
        sums = self._sums[0] if len(self._sums) == 1 else torch.stack(self._sums).sum(0)
        descent_slope, inertia_slope, square = self._update.read(sums)
        return descent_slope, inertia_slope, square**0.5

    def _ascent(self, bucket: Bucket, gradient: Tensor, learn: bool = True) -> Tensor:
        count = self._update.states[bucket.members[0]]["step"] + 1
        valid = self._update.valid
        return bucket.ascent(gradient, count, self._epsilon, learn, valid)


def averages(options: dict[str, Any]) -> bool:
    """Return whether a run averages its iterates, because it has no end to decay towards."""
    return options["decay"] and options["total_steps"] is None
