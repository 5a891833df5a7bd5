"""Applying a step: each group's multiplier and weight decay, and the bookkeeping."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from torchopt2.closures.objective import Objective
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.vector import Vector
from torchopt2.optim.base.optimizer import ClosureOptimizer, is_curved, lr_factors


class Update:
    """The write that ends one step.

    Attributes:
        step: The number of this step, from 1.
        multiplier: The built-in decay.
        shares: For each parameter, the part of its group's `lr` that goes into the directions.
            A group that is slowed down must count for less in the model too, or its curvature
            would hold back the other groups.
        factors: For each parameter, the rest of `lr`, times the multiplier.
    """

    def __init__(
        self,
        optimizer: ClosureOptimizer,
        objective: Objective,
        groups: Sequence[dict[str, Any]],
        states: Sequence[dict[str, Any]],
        multiplier: float,
    ) -> None:
        self._optimizer, self.objective = optimizer, objective
        self.groups, self.states = groups, states
        self.step: int = optimizer.options["step"] + 1
        self.multiplier = multiplier
        self._full_factors = lr_factors(groups, multiplier)
        self.shares = _shares(groups, self._full_factors)
        pairs = zip(self._full_factors, self.shares, strict=True)
        self.factors = [factor / share if share else 0.0 for factor, share in pairs]

    @contextmanager
    def commit(self, memory: Any) -> Iterator[None]:
        """Run the in-place writes of a step whole, then record it and the dataclass `memory`."""
        with uninterrupted():
            yield
            for p, state in zip(self.objective.params, self.states, strict=True):
                state["step"] += 1
                self._optimizer.state[p] = state
            self._optimizer.options.update(step=self.step, memory=dict(vars(memory)))

    def move(self, step: Vector, rate: float) -> None:
        """Add the step, after decaying the weights as AdamW would at the learning rate `rate`."""
        self._decay_weights(rate)
        self.objective.advance(step, self.factors)
        torch.clear_autocast_cache()

    @contextmanager
    def moving(self, rate: float) -> Iterator[Vector]:
        """Decay the weights as `move` does, and yield the vector to add the move to."""
        self._decay_weights(rate)
        with self.objective.moving() as target:
            yield target
        torch.clear_autocast_cache()

    def _decay_weights(self, rate: float) -> None:
        if not any(group["weight_decay"] for group in self._optimizer.param_groups):
            return
        point = self.objective.point
        decays = [
            (tensor, max(0.0, 1 - factor * rate * float(group["weight_decay"])))
            for p, tensor, factor, group in zip(
                self.objective.params, point.tensors, self._full_factors, self.groups, strict=True
            )
            if group["weight_decay"] and not is_curved(p)
        ]
        if decays:
            torch._foreach_mul_([t for t, _ in decays], [kept for _, kept in decays])


def _shares(groups: Sequence[dict[str, Any]], factors: Sequence[float]) -> list[float]:
    """Return each group's `lr`, before any scheduler, relative to the fastest group's or to 1."""
    if not any(factors) or all(group is groups[0] for group in groups):
        return [1.0] * len(groups)
    pairs = zip(groups, factors, strict=True)
    rates = [float(g.get("initial_lr") or g["lr"]) if factor else 0.0 for g, factor in pairs]
    full = min(1.0, max(rates))
    return [min(1.0, rate / full) for rate in rates]
