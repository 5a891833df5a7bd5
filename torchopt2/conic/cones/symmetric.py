"""What the self-dual cones share, through their Jordan algebras.

A point has eigenvalues, which are at least zero inside the cone. Projections, barrier proxes and
the Nesterov-Todd scaling are all functions of those.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchopt2.conic.cones.base import ConeBatch, ConeScaling

Function = Callable[[Tensor], Tensor]


class SymmetricBatch(ConeBatch):
    """Cones that are their own duals."""

    is_symmetric = True

    def eigenvalues(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def map(self, function: Function, x: Tensor) -> Tensor:
        """Apply a function to the eigenvalues."""
        raise NotImplementedError

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the Jordan product."""
        raise NotImplementedError

    def project(self, x: Tensor, dual: bool = False) -> Tensor:
        return self.map(torch.relu, x)

    def dual_prox(self, weight: float | Tensor, y: Tensor) -> Tensor:
        return self.map(barrier_prox(weight), y)

    def central_pair(self) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros((self.count, self.width), dtype=torch.float64, device=self.device)
        identity = self.map(torch.ones_like, zeros)
        return identity, identity

    def outside(self, x: Tensor, dual: bool = False) -> tuple[Tensor, float]:
        return self.map(lambda v: v.clamp(max=0), x), min(0.0, float(self.eigenvalues(x).min()))

    def excess(self, x: Tensor, scales: Tensor, dual: bool = False) -> Tensor:
        return self.outside(x)[0]  # dividing by the scales has mapped the cone onto itself


class SymmetricScaling(ConeScaling):
    """The Nesterov-Todd scaling."""

    _batch: SymmetricBatch

    def invert(self, v: Tensor) -> Tensor:
        """Return W⁻¹v."""
        raise NotImplementedError

    def invert_transpose(self, v: Tensor) -> Tensor:
        """Return W⁻ᵀv."""
        return self.invert(v)

    def divide(self, v: Tensor) -> Tensor:
        """Return the u whose Jordan product with λ is v."""
        raise NotImplementedError

    def relative(self, v: Tensor) -> Tensor:
        """Apply to v the map of the cone onto itself that takes λ to the identity."""
        raise NotImplementedError

    def centering(self, center: float, unit: Tensor, dy: Tensor, wy: Tensor, ws: Tensor) -> Tensor:
        return self.divide(center * unit - self._batch.product(wy, ws))

    def boundary_rate(self, wy: Tensor, ws: Tensor) -> float:
        return -float(self._batch.eigenvalues(self.relative(torch.stack([wy, ws]))).min())


def barrier_prox(weight: float | Tensor) -> Function:
    """Return the prox of -weight·log on eigenvalues, which is the projection at weight zero."""
    if not isinstance(weight, Tensor) and weight == 0:
        return torch.relu
    # (w + √(w² + 4·weight))/2, which would cancel for negative w.
    return lambda w: w.relu() + 2 * weight / (w.square().add_(4 * weight).sqrt_() + w.abs())
