"""Arithmetic that reads the same for Python numbers and for scalars that stay on a device.

Reading a scalar from an accelerator makes the host wait until all queued work is done. Code that
branches through `where` and its kin never has to, and costs a CPU next to nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchopt2.core.devices import widest_float

Scalar: TypeAlias = Any
"""A Python number or truth value, a tensor with no dimensions, or a column for a batch."""


def where(condition: Scalar, chosen: Scalar, other: Scalar) -> Scalar:
    """Return `chosen` if the condition holds, and otherwise `other`."""
    if type(condition) is not Tensor:
        return chosen if condition else other
    if type(chosen) is not Tensor and type(other) is not Tensor:  # torch would round to float32
        chosen = to_device(chosen, condition.device)
    return torch.where(condition, chosen, other)


def maximum(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is Tensor:
        return a.clamp(min=b)
    return b.clamp(min=a) if type(b) is Tensor else max(a, b)


def minimum(a: Scalar, b: Scalar) -> Scalar:
    if type(a) is Tensor:
        return a.clamp(max=b)
    return b.clamp(max=a) if type(b) is Tensor else min(a, b)


def hypot(a: Scalar, b: Scalar) -> Scalar:
    """Return √(a² + b²). If b is a tensor, a must be one too."""
    return torch.hypot(a, to_device(b, a.device)) if type(a) is Tensor else math.hypot(a, b)


def squared(value: float) -> float:
    """Return the square, which is infinite where `value**2` would raise an `OverflowError`."""
    return value * value


def negated(condition: Scalar) -> Scalar:
    return ~condition if type(condition) is Tensor else not condition


def any_of(condition: Scalar) -> bool:
    """Return whether a condition holds, or for a batch whether it does for any problem."""
    return bool(condition.any() if type(condition) is Tensor else condition)


def per_problem(column: Tensor) -> Scalar:
    """Return the one entry of a vector as a Python value, and the column of a batch as it is."""
    return column.item() if column.dim() == 1 else column


def is_finite(value: Scalar) -> Scalar:
    return abs(value) < math.inf


def quotient(numerator: Scalar, denominator: Scalar) -> Scalar:
    """Return the quotient, or 0 if the denominator is 0."""
    if type(denominator) is Tensor:
        return torch.where(denominator != 0, numerator / denominator, 0.0)
    return numerator / denominator if denominator else 0.0


def to_device(value: Scalar, device: torch.device) -> Tensor:
    """Return a scalar as a tensor. It is filled in on the device, since a copy would block."""
    if type(value) is Tensor:
        return value
    dtype = torch.bool if isinstance(value, bool) else widest_float(device)
    return torch.full((), value, dtype=dtype, device=device)


def deferred(value: Tensor) -> Scalar:
    """Return a tensor of one entry as a number if it is on the CPU, where that costs no wait."""
    return value.item() if value.is_cpu else value


def read(values: Sequence[Scalar]) -> list[Any]:
    """Return scalars of one device as Python values, with at most one wait."""
    tensors = [value for value in values if type(value) is Tensor]
    if len(tensors) < 2 or tensors[0].is_cpu:
        return [value.item() if type(value) is Tensor else value for value in values]
    dtype = widest_float(tensors[0].device)
    numbers = iter(torch.stack([t.detach().to(dtype) for t in tensors]).tolist())
    return [
        (float if v.is_floating_point() else bool if v.dtype is torch.bool else int)(next(numbers))
        if type(v) is Tensor
        else v
        for v in values
    ]


@lru_cache(maxsize=64)
def constant(values: tuple[Any, ...], device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return numbers as a tensor that is copied to the device once. It must not be written to."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
