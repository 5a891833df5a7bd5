"""What a device can compute in."""

from __future__ import annotations

from functools import cache

import torch


@cache
def has_float64(device: torch.device) -> bool:
    """Return whether the device has double precision. Apple's GPUs do not."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def widest_float(device: torch.device) -> torch.dtype:
    """Return the dtype for sums of scalars: float64, where the device has it."""
    return torch.float64 if has_float64(device) else torch.float32
