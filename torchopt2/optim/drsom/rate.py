"""A rate from the slopes of the loss along its two directions.

With one gradient for each batch nothing can be probed, so of the model only the slopes g·u and g·d
are known. This batch had no part in the previous step d, so g·d is free of its noise on average.
Its sum over the steps estimates how far the loss has fallen, and it turns uphill when the steps
overshoot. The rate starts low, and rises until it meets one of three limits: overshooting, noise
that is out of proportion to the reduction, or steps that are long beside the weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchopt2.closures.objective import Objective
from torchopt2.core.devices import widest_float
from torchopt2.core.scalars import (
    Scalar,
    constant,
    is_finite,
    maximum,
    minimum,
    negated,
    quotient,
    where,
)
from torchopt2.core.vector import norms
from torchopt2.optim.drsom.memory import Memory
from torchopt2.optim.drsom.momentum import Weights, averages
from torchopt2.optim.drsom.update import Update

FIRST_RATE = 0.03  # of the weights' size over √fan-in, which pretrained transformers bear
GROWTH, RELEASE = 1.25, 0.97  # of the rate, in one step
WALK = 6.0  # the most that rate·√steps may be, in sizes of the weights
DEPTH_FRACTION = 1.5  # the most that rate·layers may be, in sizes of the weights
NOISE_FRACTION = 2.0  # the most that rate·|g·u| may be, in reductions of the loss
NORMALIZED_WALK, NORMALIZED_NOISE_FRACTION = 0.3, 6.0  # the least and the most, under BatchNorm
OVERSHOOT = 0.3  # of g·d, as a fraction of one update's slope. Pure oscillation gives 0.5
DESCENT, STRAIGHT = -0.02, -0.5  # of g·d, as fractions of the slope at full momentum
SLOPE_WEIGHT = 0.1  # of a batch in the running slopes
USUAL_SIZE = 0.02  # of weights that all start at zero
EASING = 2.0  # while it overshoots, a run of unknown length loses this/steps of its rate
UNKNOWN_STEPS = 500  # a run with the decay for an unknown length walks as far as one of this many


@dataclass
class SlopeHistory:
    """What the slopes have shown so far. Between reads from an accelerator all are tensors.

    Attributes:
        descent_slope, inertia_slope: Running means of |g·u| and of g·d.
        reduction, largest_reduction: The estimated reduction of the loss since the start, and its
            peak.
        level_steps: The steps that did not clearly go downhill. Only those are worth averaging.
        weight_size: The typical root mean square of a tensor, or 0 before the first gradient.
        normalized: The loss does not depend on the size of most weights, as under BatchNorm.
        downhill, overshoots: What the latest slopes along d say of the steps.
        has_overshot: The first long descent is over.
    """

    descent_slope: Scalar = 0.0
    inertia_slope: Scalar = 0.0
    reduction: Scalar = 0.0
    largest_reduction: Scalar = 0.0
    weight_size: Scalar = 0.0
    first_rate: Scalar = 0.0
    steps: Scalar = 0
    level_steps: Scalar = 0
    normalized: Scalar = False
    downhill: Scalar = False
    overshoots: Scalar = False
    has_overshot: Scalar = False

    @classmethod
    def of(cls, memory: Memory, objective: Objective) -> SlopeHistory:
        """Return a copy of the saved history. A new one begins at a nonzero gradient."""
        history = cls(**memory.slopes)
        if history.is_new and objective.gradient_norm > 0:
            history._begin(objective)
        return history

    @property
    def is_new(self) -> bool:
        return not isinstance(self.weight_size, torch.Tensor) and not self.weight_size

    def saved_if(self, condition: Scalar, other: dict[str, Any]) -> dict[str, Any]:
        """Return the fields if the condition holds, and otherwise the `other` ones."""
        if condition is True:
            return vars(self)
        return {
            key: value if value is other[key] else where(condition, value, other[key])
            for key, value in vars(self).items()
        }

    def _begin(self, objective: Objective) -> None:
        """Take the first rate from the weights, and see whether they are normalized."""
        params = objective.params
        sizes = np.array([p.numel() for p in params])
        fan_in = np.average([math.log(max(1, math.prod(p.shape[1:]))) for p in params], 0, sizes)
        self.weight_size = float(_weight_size(objective)) or USUAL_SIZE
        self.first_rate = FIRST_RATE * self.weight_size / math.exp(fan_in / 2)
        # If the scale of a row does not matter, the terms of its product with its gradient cancel.
        sums = []
        for p, x, g in zip(
            params, objective.point.tensors, objective.gradient.tensors, strict=True
        ):
            terms = (x * g).flatten(1) if p.dim() > 1 else (x * g).reshape(-1, 1)
            sums += [terms.sum(1).norm(), terms.norm()]
        whole, apart = np.reshape(objective.space.read(*sums), (-1, 2)).T
        self.normalized = bool(sizes[whole < 0.1 * apart].sum() > sizes[apart > 0].sum() / 2)

    @property
    def descends(self) -> Scalar:
        """Whether the first long descent is still going on."""
        return self.downhill & negated(self.has_overshot)

    @property
    def noise_limit(self) -> Scalar:
        """The rate at which noise would be out of proportion to the reduction."""
        fraction = where(self.normalized, NORMALIZED_NOISE_FRACTION, NOISE_FRACTION)
        return quotient(fraction * self.largest_reduction, self.descent_slope)

    def follow(
        self,
        slopes: Sequence[Scalar],
        rate: Scalar,
        weights: Weights,
        update: Update,
        options: dict[str, Any],
    ) -> Scalar:
        """Add the slopes |g·u| and g·d of a step that was taken, and return the next rate."""
        # No field changes in place: the tensors are shared with the saved history.
        self.steps = self.steps + 1
        factor, weight = max(update.factors), maximum(SLOPE_WEIGHT, 1 / self.steps)
        self.descent_slope = self.descent_slope + weight * (slopes[0] - self.descent_slope)
        self.inertia_slope = self.inertia_slope + weight * (slopes[1] - self.inertia_slope)
        self.reduction = self.reduction - factor * slopes[1]
        self.largest_reduction = maximum(self.largest_reduction, self.reduction)
        return self._next_rate(rate, quotient(weights.descent, rate), factor, update, options)

    def _next_rate(
        self, rate: Scalar, fraction: Scalar, factor: float, update: Update, options: dict[str, Any]
    ) -> Scalar:
        """Return the rate, raised or lowered by a bounded factor towards what the limits allow."""
        full = rate * self.descent_slope  # the slope along d, if all gradients were alike
        self.overshoots = overshoots = self.inertia_slope > OVERSHOOT * fraction * factor * full
        self.has_overshot = self.has_overshot | (overshoots & (self.steps > 1 / SLOPE_WEIGHT))
        # Weights that grew by noise must not raise the limit on noise, so only descent counts.
        self.downhill = self.inertia_slope < DESCENT * factor * full
        self.level_steps = self.level_steps + negated(self.downhill)
        descends = self.descends
        if update.step % 5 == 0 and descends is not False:
            size = _weight_size(update.objective)
            size = maximum(self.weight_size, size if update.on_device else float(size))
            self.weight_size = where(descends, size, self.weight_size)

        # At this rate, noise alone would move the weights by their size in the course of the run.
        warm = min(1.0, update.step / max(1, options["warmup"]))
        walk = warm / math.sqrt(options["total_steps"] or UNKNOWN_STEPS)
        # The changes that one step makes to the layers add up, which bounds it in a short run.
        layers = max(1, sum(p.dim() > 1 for p in update.objective.params))
        ceiling = min(WALK * walk, DEPTH_FRACTION * warm / layers) * self.weight_size
        allowed = minimum(ceiling, self.noise_limit)
        # Noise cannot blow a normalized network up.
        allowed = maximum(allowed, NORMALIZED_WALK * walk * self.weight_size * self.normalized)
        if warm == 1 and factor > 0.1:
            # The minimum may be so far that the weights' size says nothing.
            far = descends & (self.inertia_slope < STRAIGHT * full) & (rate > 0.9 * ceiling)
            self.weight_size = where(far, 1.05 * self.weight_size, self.weight_size)

        eased = rate
        if averages(options):  # no final decay will end the oscillation
            eased = rate * (1 - EASING / maximum(100, self.steps))
        usual = where(overshoots, eased, maximum(rate, minimum(allowed, GROWTH * rate)))
        lowered = where(overshoots | (rate > self.first_rate), rate * RELEASE, rate)
        return where(rate > 2 * allowed, lowered, usual)


def are_telling(slopes: Sequence[Scalar], update: Update) -> Scalar:
    """Return whether the slopes of a step say anything about the rate."""
    return update.valid & (update.gradient_norm > 0) & is_finite(slopes[0] + slopes[1])


def _weight_size(objective: Objective) -> torch.Tensor:
    """Return a typical root mean square of a tensor, or 0 if all are zero.

    That is the geometric mean over all entries, but no more than the median over the matrices,
    since one table of embeddings may hold most entries and be far larger than the rest.
    """
    space, params = objective.space, objective.params
    facts = tuple(p.numel() for p in params), space.shards, tuple(p.dim() > 1 for p in params)
    sizes, shards, is_matrix = constant(facts, space.device, widest_float(space.device))
    squares = space.ranks.average(norms(objective.point.tensors, space.device) ** 2) * shards
    logs = (squares / sizes).log().nan_to_num(math.nan, math.nan, math.nan) / 2
    mean = (logs * sizes).nansum() / (sizes * (logs == logs)).sum()
    among = logs.where(is_matrix > 0, math.nan)
    median = (among.nanmedian(0).values - (-among).nanmedian(0).values) / 2
    return torch.fmin(mean, median).exp().nan_to_num(0.0)
