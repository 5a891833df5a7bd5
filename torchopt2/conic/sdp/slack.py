"""A factorized slack matrix S, and what its barrier does along a line."""

from __future__ import annotations

from bisect import bisect
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt2.conic.sdp.blocks import Blocks, join
from torchopt2.core.flat import noise_like
from torchopt2.core.vector import Array, host
from torchopt2.linalg.lanczos import lanczos

_MOST_EXACT = 130


class RelativeSpectrum(NamedTuple):
    """The eigenvalues of a change relative to S, or for a large block its Ritz values.

    Attributes:
        fractions: Each value's fraction of the sum of the squared eigenvalues.
    """

    values: Array
    fractions: Array
    lowest: float
    highest: float

    def length(self, fraction: float) -> float:
        """Return the multiple of a Newton step that minimizes the barrier, within a fraction of the
        way to the boundary."""
        steps = min(1e3, fraction / max(-self.lowest, 1e-300)) * 0.93 ** np.arange(120)
        first = bisect(
            steps[:-1], 0, key=lambda t: self.fractions @ (t / (1 + t * self.values)) <= 1
        )
        return float(steps[first])


class Slack:
    """The Cholesky factors of S. It tests false if S is not positive definite."""

    def __init__(self, blocks: Blocks, matrices: Tensor) -> None:
        self._blocks = blocks
        self._factors = [
            S.sqrt() if S.shape[-1] == 1 else _cholesky(S) for S in blocks.split(matrices)
        ]
        self._definite = all(bool((L.diagonal(0, 1, 2) > 0).all()) for L in self._factors)

    def __bool__(self) -> bool:
        return self._definite

    @cached_property
    def inverse(self) -> Tensor:
        return join(
            [L**-2 if L.shape[-1] == 1 else torch.cholesky_inverse(L).mT for L in self._factors]
        )

    def spectrum(self, change: Tensor) -> RelativeSpectrum:
        parts = []
        for L, V in zip(self._factors, self._blocks.split(change), strict=True):
            if L.shape[-1] > _MOST_EXACT:
                parts += [_estimate(*pair) for pair in zip(L, V, strict=True)]
            else:
                relative = _congruent(L, V)
                ritz = host(
                    relative if L.shape[-1] == 1 else torch.linalg.eigvalsh(relative)
                ).ravel()
                parts.append(RelativeSpectrum(ritz, ritz * ritz, ritz.min(), ritz.max()))
        values, fractions, lowest, highest = zip(*parts, strict=True)
        weights = np.concatenate(fractions)
        return RelativeSpectrum(
            np.concatenate(values), weights / (weights.sum() or 1), min(lowest), max(highest)
        )


def _cholesky(S: Tensor) -> Tensor:
    L, failed = torch.linalg.cholesky_ex(S.mT)  # by columns already, which saves a transposition
    return L.fill_(torch.nan) if bool(failed.any()) else L


def _congruent(T: Tensor, V: Tensor) -> Tensor:
    """Return T⁻¹VT⁻ᵀ."""
    if T.shape[-1] == 1:
        return V / T / T
    half = torch.linalg.solve_triangular(T, V.mT, upper=False)
    return torch.linalg.solve_triangular(T.mT, half, upper=True, left=False).mT


def _estimate(L: Tensor, V: Tensor) -> RelativeSpectrum:
    """Estimate the spectrum by Lanczos quadrature, with its ends widened by their error bounds."""

    def apply(v: Tensor) -> Tensor:
        half = V @ torch.linalg.solve_triangular(L.T, v[:, None], upper=True)[:, 0]
        return torch.linalg.solve_triangular(L, half[:, None], upper=False)[:, 0]

    for space in lanczos(apply, noise_like(V[0], 0), 40):
        if len(space.T) < 7 and space.residual:
            continue
        values, vectors = np.linalg.eigh(space.T)
        errors = space.residual * abs(vectors[-1])
        lowest, highest = values[0] - errors[0], values[-1] + errors[-1]
        if errors[0] <= 0.05 * max(0.5, -lowest) and not values[-1] < 1 <= highest + errors[-1]:
            break
    return RelativeSpectrum(values, len(L) * (vectors[0] * values) ** 2, lowest, highest)
