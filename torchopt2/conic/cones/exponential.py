"""The exponential cone."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchopt2.conic.cones.base import Cone
from torchopt2.conic.cones.nonsymmetric import TINY, NonsymmetricBatch, root


class ExponentialBatch(NonsymmetricBatch):
    """The rows (a, b, z) with z <= a·log(b/a)."""

    sides, position = (1.0,), 4

    def __init__(self, count: int, order: int, device: torch.device) -> None:
        super().__init__(count, order, device)
        self.weights = torch.ones(2, dtype=torch.float64, device=device)
        self.T = self.weights.new_tensor([[0, 0, -1], [0, 1, 0], [-1, 0, 1]])

    def p(self, a: Tensor, b: Tensor) -> Tensor:
        return a * (b / a).log()

    def derivatives(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return torch.stack([(b / a).log() - 1, a / b], -1), a, a.new_tensor([1, 0])

    def conjugate(self, q: Tensor) -> Tensor:
        r = -q[..., 2]
        inside = (q[..., 0] / r + 1 + (q[..., 1] / r).log()).clamp(min=1e-16)
        t = inside / 2
        for _ in range(6):  # Newton's method on a concave function, from below
            t = t - (t + t.log1p() - inside) / (1 + 1 / (1 + t))
        a, b = 1 / (r * t), (1 / t + 1) / q[..., 1]
        return torch.stack([a, b, self.p(a, b) - 1 / r], -1)

    def _center(self) -> Tensor:
        return self.T.new_tensor([1.05, 1.26, -1.61]).expand(self.count, 3)

    def _highest(self, x: Tensor, room: Tensor) -> Tensor:
        a, b = x[..., 0], (x[..., 1] + room[..., 1]).clamp(min=TINY)
        a = (b / math.e).clamp(a - room[..., 0], a + room[..., 0]).clamp(min=0)
        return torch.xlogy(a, b) - torch.xlogy(a, a)

    def _on_boundary(self, x: Tensor) -> Tensor:
        """x is a sum of the ray (1, e^ρ, ρ) and of the normal to it, each with a positive factor.
        That bounds ρ, and within the bounds the sum's b rises with it (Friberg, 2023)."""
        a, b, z = x.unbind(-1)
        low = torch.maximum(torch.where(z > 0, 1 - a / z, -300), torch.where(a < 0, z / a, -300))
        high = torch.minimum(torch.where(z < 0, 1 - a / z, 300), torch.where(a > 0, z / a, 300))

        def excess(rho: Tensor) -> Tensor:
            grown = rho.exp()
            return (a + z * (rho - 1)) * grown - (z - a * rho) / grown - b * (rho * (rho - 1) + 1)

        rho = root(excess, low.clamp(-300, 300), high.clamp(-300, 300))
        ray = torch.stack([torch.ones_like(rho), rho.exp(), rho], -1)
        ray = ray / ray.abs().amax(-1, keepdim=True)
        length = (ray * x).sum(-1, keepdim=True).relu() / ray.square().sum(-1, keepdim=True)
        # Where ρ is out of range, the nearest point is on an edge or has b raised alone.
        edge = torch.stack([0 * a, b.relu(), z.clamp(max=0)], -1)
        raised = torch.stack([a, torch.where(a > 0, b.maximum(a * (z / a).exp()), math.inf), z], -1)
        points = torch.stack([length * ray, edge, raised])
        distances = (points - x).square().sum(-1, keepdim=True)
        distances[1:] += 1e-15 * (rho.abs() < 299)[..., None] * ((a > 0) | (z > 0))[..., None]
        return points.take_along_dim(distances.argmin(0, keepdim=True), 0)[0]


@dataclass(frozen=True)
class Exponential(Cone):
    """Three rows (x, y, z) with y·exp(x/y) <= z and y > 0, or their limits."""

    size: int = field(default=3, init=False, repr=False)

    _batch, _row_order = ExponentialBatch, (1, 2, 0)
