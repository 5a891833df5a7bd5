"""Applying a step: each group's multiplier and weight decay, and the bookkeeping."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchopt2.closures.objective import Objective
from torchopt2.core.devices import widest_float
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.scalars import Scalar, is_finite, maximum, where
from torchopt2.core.vector import Vector, working_dtype
from torchopt2.optim.base.optimizer import ClosureOptimizer, is_curved, lr_factors


class Update:
    """The write that ends one step.

    Attributes:
        step: The number of this step, from 1.
        multiplier: The built-in decay.
        fractions: For each parameter, the part of its group's `lr` that goes into the directions.
            A group that is slowed down must count for less in the model too, or its curvature
            would hold back the other groups.
        factors: For each parameter, the rest of `lr`, times the multiplier.
        on_device: The step reads nothing, so its scalars are tensors.
        gradient_norm: The gradient's norm.
        valid: The loss and the gradient are finite. If not, the step must change nothing.
    """

    def __init__(
        self,
        optimizer: ClosureOptimizer,
        objective: Objective,
        groups: Sequence[dict[str, Any]],
        states: Sequence[dict[str, Any]],
        multiplier: float,
        on_device: bool = False,
    ) -> None:
        self._optimizer, self.objective = optimizer, objective
        self.groups, self.states = groups, states
        self.step: int = optimizer.options["step"] + 1
        self.multiplier = multiplier
        self._full_factors = lr_factors(groups, multiplier)
        self.fractions = _fractions(groups, self._full_factors)
        pairs = zip(self._full_factors, self.fractions, strict=True)
        self.factors = [factor / fraction if fraction else 0.0 for factor, fraction in pairs]
        self.on_device = on_device
        value, self.gradient_norm = objective.scalars(read=not on_device)
        self.valid: Scalar = is_finite(value + self.gradient_norm) if on_device else True

    def read(self, numbers: Tensor) -> Sequence[Scalar]:
        """Return the entries of a small vector, averaged over the ranks."""
        numbers = self.objective.space.ranks.average(numbers)
        if self.on_device:
            return numbers.to(widest_float(numbers.device)).unbind()
        return numbers.tolist()

    @contextmanager
    def commit(self, memory: Any) -> Iterator[None]:
        """Run the in-place writes of a step whole, then record it and the dataclass `memory`."""
        with uninterrupted():
            yield
            for p, state in zip(self.objective.params, self.states, strict=True):
                state["step"] += 1
                self._optimizer.state[p] = state
            self._optimizer.options.update(step=self.step, memory=dict(vars(memory)))

    @contextmanager
    def moving(self, rate: Scalar) -> Iterator[Vector]:
        """Decay the weights as AdamW would at this rate, and yield the vector to add a step to."""
        self._decay_weights(rate)
        with self.objective.moving() as target:
            yield target
        torch.clear_autocast_cache()

    def _decay_weights(self, rate: Scalar) -> None:
        if not any(group["weight_decay"] for group in self._optimizer.param_groups):
            return
        rate = where(self.valid, rate, 0.0)
        alike: dict[tuple[float, float, torch.dtype], list[Tensor]] = {}
        point = self.objective.point
        for p, tensor, factor, group in zip(
            self.objective.params, point.tensors, self._full_factors, self.groups, strict=True
        ):
            if group["weight_decay"] and not is_curved(p):
                key = factor, float(group["weight_decay"]), tensor.dtype
                alike.setdefault(key, []).append(tensor)
        for (factor, decay, dtype), tensors in alike.items():
            kept = maximum(0.0, 1 - factor * rate * decay)
            if self.on_device:
                torch._foreach_mul_(tensors, kept.to(working_dtype(dtype)))
            else:
                torch._foreach_mul_(tensors, [kept] * len(tensors))


def _fractions(groups: Sequence[dict[str, Any]], factors: Sequence[float]) -> list[float]:
    """Return each group's `lr`, before any scheduler, relative to the fastest group's or to 1."""
    if not any(factors) or all(group is groups[0] for group in groups):
        return [1.0] * len(groups)
    pairs = zip(groups, factors, strict=True)
    rates = [float(g.get("initial_lr") or g["lr"]) if factor else 0.0 for g, factor in pairs]
    full = min(1.0, max(rates))
    return [min(1.0, rate / full) for rate in rates]
