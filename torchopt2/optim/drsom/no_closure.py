"""Minibatch DRSOM from gradients alone, for `loss.backward(); opt.step()`.

The directions are those of the averaged variant, and the `SlopeHistory` of the slopes along them
sets the rate.
"""

from __future__ import annotations

from typing import Any

from torchopt2.core.scalars import to_device, where
from torchopt2.optim.drsom.buckets import Buckets
from torchopt2.optim.drsom.momentum import Momentum
from torchopt2.optim.drsom.rate import SlopeHistory, are_telling
from torchopt2.optim.drsom.subspace import StepInfo
from torchopt2.optim.drsom.update import Update


def gradient_step(update: Update, options: dict[str, Any], buckets: Buckets) -> StepInfo:
    """Take one step along the gradients that the parameters hold."""
    objective, momentum = update.objective, Momentum(update, options, buckets)
    memory = momentum.memory
    history = SlopeHistory.of(memory, objective)
    # A closure, should one come, starts a new model from this rate.
    rate = memory.rate * memory.boost
    memory.rate = rate = where(rate != 0, rate, history.first_rate)
    memory.measurements, memory.boost = 0, 1.0
    if update.on_device:
        rate = to_device(rate, objective.space.device)
    weights = momentum.weights(rate)

    with update.commit(memory), update.moving(rate) as target:
        for bucket, step in momentum.advance(weights):
            bucket.add_to(target, step, update.factors[bucket.members[0]])
        *slopes, length = momentum.read()
        memory.slopes = vars(history).copy()
        if (telling := are_telling(slopes, update)) is not False:
            wanted = history.follow(slopes, rate, weights, update, options)
            memory.rate = where(telling, wanted, rate)
            memory.slopes = history.saved_if(telling, memory.slopes)
    return StepInfo(update.valid, weights.step_sizes, update.multiplier, length, rate=rate)
