"""Helpers for flat vectors, which are one-dimensional real tensors."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchopt2.core.scalars import Scalar

Operator = Callable[[Tensor], Tensor]
"""A linear map, given as the function that multiplies a flat vector by it."""


def norm(vector: Tensor) -> float:
    """Return the Euclidean norm, also where its square over- or underflows."""
    if not vector.is_cpu:
        return float(length(vector))
    square = float(vector.dot(vector))
    if 1e-30 < square < math.inf:
        return math.sqrt(square)
    scale = float(vector.abs().max()) if len(vector) else 0.0
    return scale * float((vector / scale).norm()) if 0 < scale < math.inf else scale


def length(vector: Tensor) -> Scalar:
    """Return the `norm`, on an accelerator as a tensor, so that several can share one read."""
    return norm(vector) if vector.is_cpu else lengths(vector)[0]


def lengths(rows: Tensor) -> Tensor:
    """Return the norms along the last dimension, which is kept, without over- or underflow."""
    if not rows.shape[-1]:
        return rows.sum(-1, keepdim=True)
    scale = torch.linalg.vector_norm(rows, math.inf, -1, keepdim=True)
    scale = scale.clamp(torch.finfo(rows.dtype).tiny, torch.finfo(rows.dtype).max)
    return scale * torch.linalg.vector_norm(rows / scale, dim=-1, keepdim=True)


def noise_like(x: Tensor, seed: int) -> Tensor:
    """Return standard normal numbers shaped like x, leaving torch's global generator alone."""
    generator = torch.Generator(x.device).manual_seed(seed)
    return torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
