"""Inverse square roots of positive definite matrices."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_LARGEST_STRETCH = 1.6  # nearer to √3, an iteration would cancel the largest eigenvalue's digits


def inverse_root(matrices: Tensor, least: float) -> Tensor:
    """Return the inverse square root of each symmetric matrix of a batch, or NaN where that fails.

    `least` is a lower bound on the smallest eigenvalue over the mean one. An eigendecomposition
    would make the host wait for an accelerator, so there the root comes from products alone.
    """
    if not matrices.is_cpu:
        return newton_schulz(matrices, least)
    try:
        values, vectors = torch.linalg.eigh(matrices)
    except torch.linalg.LinAlgError:
        return torch.full_like(matrices, math.nan)
    return (vectors * values.rsqrt()[:, None]) @ vectors.mT


def newton_schulz(matrices: Tensor, least: float) -> Tensor:
    """Return `inverse_root` by the coupled Newton-Schulz iteration, with Chen and Chow's scaling.

    Y tends to the root and Z to its inverse. The square roots of ZY's eigenvalues lie between
    `low` and 1, so the number of iterations is known beforehand.
    """
    size = matrices.shape[-1]
    scale = matrices.square().sum((1, 2), keepdim=True).sqrt()
    identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device).expand_as(matrices)
    Y, Z, low = matrices / scale, identity, math.sqrt(least / size)
    while 1 - low > 16 * torch.finfo(matrices.dtype).eps:
        stretch = min(_LARGEST_STRETCH, math.sqrt(3 / (1 + low + low * low)))
        T = torch.baddbmm(identity, Z, Y, beta=1.5 * stretch, alpha=-0.5 * stretch**3)
        Y, Z = Y @ T, T @ Z
        low = stretch * low * (3 - (stretch * low) ** 2) / 2
    error = (Z @ Y - identity).abs().amax((1, 2), keepdim=True)
    return torch.where(error < 0.5, Z * scale.rsqrt(), math.nan)
