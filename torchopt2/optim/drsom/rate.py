"""A rate from the slopes of the loss along its two directions.

With one gradient for each batch nothing can be probed, so of the model only the slopes g·u and g·d
are known. This batch had no part in the previous step d, so g·d is free of its noise on average.
Its sum over the steps estimates how far the loss has fallen, and it turns uphill when the steps
overshoot. The rate starts low, and rises until it meets one of three limits: overshooting, noise
that is out of proportion to the fall, or steps that are long beside the weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchopt2.closures.objective import Objective
from torchopt2.core.vector import working_dtype
from torchopt2.optim.drsom.memory import Memory
from torchopt2.optim.drsom.momentum import Weights, averages
from torchopt2.optim.drsom.update import Update

FIRST_RATE = 0.03  # of the weights' size over √fan-in, which pretrained transformers bear
GROWTH, RELEASE = 1.25, 0.97  # of the rate, in one step
WALK = 6.0  # the most that rate·√steps may be, in sizes of the weights
DEPTH_SHARE = 1.5  # the most that rate·layers may be, in sizes of the weights
NOISE_SHARE = 2.0  # the most that rate·|g·u| may be, in falls of the loss
NORMALIZED_WALK, NORMALIZED_NOISE_SHARE = 0.3, 6.0  # the least and the most, under BatchNorm
OVERSHOOT = 0.3  # of g·d, as a share of one update's slope. Pure oscillation gives 0.5
DESCENT, STRAIGHT = -0.02, -0.5  # of g·d, as shares of the slope at full momentum
SLOPE_WEIGHT = 0.1  # of a batch in the running slopes
USUAL_SIZE = 0.02  # of weights that all start at zero
EASING = 2.0  # while it overshoots, a run of unknown length loses this/steps of its rate
UNKNOWN_STEPS = 500  # a run with the decay for an unknown length walks as far as one of this many


@dataclass
class Trend:
    """What the slopes have shown so far.

    Attributes:
        descent_slope, inertia_slope: Running means of |g·u| and of g·d.
        fall, largest_fall: The estimated fall of the loss since the start, and its peak.
        level_steps: The steps that did not clearly go downhill. Only those are worth averaging.
        weight_size: The typical root mean square of a tensor, or 0 before the first gradient.
        normalized: The loss does not depend on the size of most weights, as under BatchNorm.
        downhill, overshoots: What the latest slopes along d say of the steps.
        has_overshot: The first long descent is over.
    """

    descent_slope: float = 0.0
    inertia_slope: float = 0.0
    fall: float = 0.0
    largest_fall: float = 0.0
    weight_size: float = 0.0
    first_rate: float = 0.0
    steps: int = 0
    level_steps: int = 0
    normalized: bool = False
    downhill: bool = False
    overshoots: bool = False
    has_overshot: bool = False

    @classmethod
    def of(cls, memory: Memory, objective: Objective) -> Trend:
        """Return a copy of the saved trend. A new one begins at a nonzero gradient."""
        trend = cls(**memory.trend)
        if not trend.weight_size and objective.gradient_norm > 0:
            trend._begin(objective)
        return trend

    def _begin(self, objective: Objective) -> None:
        """Take the first rate from the weights, and see whether they are normalized."""
        params = objective.params
        sizes = np.array([p.numel() for p in params])
        fan_in = np.average([math.log(max(1, math.prod(p.shape[1:]))) for p in params], 0, sizes)
        self.weight_size = _weight_size(objective) or USUAL_SIZE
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
    def descends(self) -> bool:
        """Whether the first long descent is still going on."""
        return self.downhill and not self.has_overshot

    @property
    def noise_limit(self) -> float:
        """The rate at which noise would be out of proportion to the fall."""
        share = NORMALIZED_NOISE_SHARE if self.normalized else NOISE_SHARE
        return share * self.largest_fall / (self.descent_slope or math.inf)

    def follow(
        self,
        slopes: Sequence[float],
        rate: float,
        weights: Weights,
        update: Update,
        options: dict[str, Any],
    ) -> float:
        """Add the slopes |g·u| and g·d of a step that was taken, and return the next rate."""
        self.steps += 1
        factor, weight = max(update.factors), max(SLOPE_WEIGHT, 1 / self.steps)
        self.descent_slope += weight * (slopes[0] - self.descent_slope)
        self.inertia_slope += weight * (slopes[1] - self.inertia_slope)
        self.fall -= factor * slopes[1]
        self.largest_fall = max(self.largest_fall, self.fall)
        share = weights.descent / rate if rate else 0.0
        return self._next_rate(rate, share, factor, update.objective, options)

    def _next_rate(
        self,
        rate: float,
        share: float,
        factor: float,
        objective: Objective,
        options: dict[str, Any],
    ) -> float:
        """Return the rate, raised or lowered by a bounded factor towards what the limits allow."""
        full = rate * self.descent_slope  # the slope along d, if all gradients were alike
        self.overshoots = overshoots = self.inertia_slope > OVERSHOOT * share * factor * full
        self.has_overshot = self.has_overshot or (overshoots and self.steps > 1 / SLOPE_WEIGHT)
        # Weights that grew by noise must not raise the limit on noise, so only descent counts.
        self.downhill = self.inertia_slope < DESCENT * factor * full
        self.level_steps += not self.downhill
        if self.descends and self.steps % 5 == 0:
            self.weight_size = max(self.weight_size, _weight_size(objective))

        # At this rate, noise alone would move the weights by their size in the course of the run.
        warm = min(1.0, (options["step"] + 1) / max(1, options["warmup"]))
        walk = warm * self.weight_size / math.sqrt(options["total_steps"] or UNKNOWN_STEPS)
        # The changes that one step makes to the layers add up, which bounds it in a short run.
        layers = max(1, sum(p.dim() > 1 for p in objective.params))
        ceiling = min(WALK * walk, DEPTH_SHARE * warm * self.weight_size / layers)
        straight = self.descends and self.inertia_slope < STRAIGHT * full
        if straight and warm == 1 and factor > 0.1 and rate > 0.9 * ceiling:
            self.weight_size *= 1.05  # the minimum is so far that the weights' size says nothing

        allowed = min(ceiling, self.noise_limit)
        if self.normalized:  # noise cannot blow such a network up
            allowed = max(allowed, NORMALIZED_WALK * walk)
        if rate > 2 * allowed:
            return rate * RELEASE if overshoots or rate > self.first_rate else rate
        if overshoots and averages(options):  # no final decay will end the oscillation
            return rate * (1 - EASING / max(100, self.steps))
        return rate if overshoots else max(rate, min(allowed, GROWTH * rate))


def _weight_size(objective: Objective) -> float:
    """Return a typical root mean square of a tensor, or 0 if all are zero.

    That is the geometric mean over all entries, but no more than the median over the matrices,
    since one table of embeddings may hold most entries and be far larger than the rest.
    """
    space, sizes = objective.space, np.array([p.numel() for p in objective.params])
    norms = [
        torch.linalg.vector_norm(x, dtype=working_dtype(x.dtype)) for x in objective.point.tensors
    ]
    squares = (
        np.array(space.ranks.mean(torch.stack([n.to(space.device) for n in norms]) ** 2))
        * space.shards
    )
    known = (squares > 0) & np.isfinite(squares)
    if not known.any():
        return 0.0
    logs = np.log(squares[known] / sizes[known]) / 2
    matrices = logs[np.array([p.dim() > 1 for p in objective.params])[known]]
    mean = np.average(logs, 0, sizes[known])
    return math.exp(min(mean, np.median(matrices)) if len(matrices) else mean)
