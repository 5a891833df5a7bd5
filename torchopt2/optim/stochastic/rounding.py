"""Stochastic rounding, which keeps on average the updates that are too small for half precision."""

from __future__ import annotations

import torch
from torch import Tensor

_DROPPED_BITS = {torch.bfloat16: 16, torch.float16: 13}


class Rounder:
    """Its draws depend on the step alone, so all ranks and a resumed run make the same ones."""

    def __init__(self, step: int) -> None:
        self._step = step
        self._generators: dict[torch.device, torch.Generator] = {}

    def round_(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """Move each float32 value to one of its two neighbours in `dtype`, and return them."""
        device, unit = values.device, 1 << _DROPPED_BITS[dtype]
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(self._step)
        bits = values.view(torch.int32)
        noise = torch.empty_like(bits).random_(unit, generator=self._generators[device])
        bits.add_(noise).bitwise_and_(-unit)
        return values
