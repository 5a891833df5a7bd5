"""The numbers that minibatch DRSOM carries from step to step."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torchopt2.core.scalars import Scalar

FIRST_MEASUREMENTS = 10


@dataclass
class Memory:
    """Those of the averaged model, and the rate. Shapes are fixed, as checkpoint templates need."""

    measurements: int = 0
    c: list[float] = field(default_factory=lambda: [0.0] * 2)
    Q: list[float] = field(default_factory=lambda: [0.0] * 4)
    G: list[float] = field(default_factory=lambda: [0.0] * 4)
    first_loss: float = 0.0
    loss: float = 0.0
    radius: float = 0.0
    ratio: float = 0.0
    slope_error: float = 0.0
    model_step: list[float] = field(default_factory=lambda: [0.0] * 2)
    model_length: float = 0.0
    rate: Scalar = 0.0
    reach: float = 0.0
    """The running peak of κ times the length of the model's step."""
    mean_square: Scalar = 0.0
    cautious_until: int = 0
    """Up to this step, after a non-finite trial, every step is measured and tried first."""
    boost: Scalar = 1.0
    """What the slopes on later batches have multiplied the model's rate by."""
    slopes: dict[str, Any] = field(default_factory=dict)
    """The fields of the `SlopeHistory`, once there is one."""

    def is_due(self, step: int, options: dict[str, Any]) -> bool:
        """Return whether a step with a closure is to measure the model."""
        interval = options["interval"]
        if step <= options["warmup"]:
            interval = max(1, interval // 2)
        early = self.measurements < FIRST_MEASUREMENTS
        return early or step % interval == 0 or step <= self.cautious_until
