"""The power cone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchopt2.conic.cones.base import Cone
from torchopt2.conic.cones.nonsymmetric import TINY, NonsymmetricBatch, root
from torchopt2.core import checks


class PowerBatch(NonsymmetricBatch):
    """The rows (a, b, z) with |z| <= a^α·b^(1-α), each with its own α."""

    sides, position = (1.0, -1.0), 5

    def __init__(self, alphas: list[float], device: torch.device) -> None:
        super().__init__(len(alphas), 3, device)
        alpha = torch.tensor(alphas, dtype=torch.float64, device=device)
        self._powers = torch.stack([alpha, 1 - alpha], -1)
        self.weights = self._powers.flip(-1)
        self.T = torch.cat([1 / self._powers, torch.ones_like(alpha)[:, None]], -1).diag_embed()

    @classmethod
    def of(cls, cones: Sequence[Any], device: torch.device) -> Self:
        return cls([cone.alpha for cone in cones], device)

    def p(self, a: Tensor, b: Tensor) -> Tensor:
        return a ** self._powers[:, 0] * b ** self._powers[:, 1]

    def derivatives(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        p, both = self.p(a, b), self._powers.prod(-1)
        gradient = self._powers * p[:, None] / torch.stack([a, b], -1)
        return gradient, both * p, both[:, None] * gradient

    def conjugate(self, q: Tensor) -> Tensor:
        """With m = 1 - (z/p)², the equation for v = -log(1 - m) is concave, of slope 1 to 2."""
        powers, ratios = self._powers, self.weights / (2 * self._powers)
        logs = (powers * (q[:, :2] / powers).log()).sum(-1) - q[:, 2].abs().log()
        inside = (2 * logs).clamp(1e-16, 700)[:, None]
        v = inside / 2
        for _ in range(7):
            m = -torch.expm1(-v)
            value = v + 2 * (powers * (ratios * m).log1p()).sum(-1, keepdim=True) - inside
            v = v - value / (1 + (1 - m) * (self.weights / (1 + ratios * m)).sum(-1, keepdim=True))
        m = -torch.expm1(-v)
        sides = (2 * powers / m + self.weights) / q[:, :2]
        z = -q[:, 2] * self.p(*sides.unbind(-1)).square() * m[:, 0] / 2
        return torch.cat([sides, z[:, None]], -1)

    def _center(self) -> Tensor:
        return pad((2 - self.weights).sqrt() / (1 - self.weights), (0, 1))

    def _highest(self, x: Tensor, room: Tensor) -> Tensor:
        return self.p(*(x[..., :2] + room[..., :2]).relu().unbind(-1))

    def _on_boundary(self, x: Tensor) -> Tensor:
        """The projection's a and b follow from its fraction of z, for which one equation is
        left."""
        sides, size = x[..., :2], x[..., 2].abs()

        def moved(t: Tensor) -> Tensor:
            shift = self._powers * (size * size * t.sigmoid() * (-t).sigmoid())[..., None]
            root = (sides * sides + 4 * shift).sqrt() + sides.abs()
            return sides.relu() + 2 * shift / root.clamp(min=TINY)

        def beyond(t: Tensor) -> Tensor:
            return (size * t.sigmoid() / self.p(*moved(t).unbind(-1))).log()

        ab = moved(root(beyond, torch.full_like(size, -150), torch.full_like(size, 150)))
        z = size.minimum(self.p(*ab.unbind(-1))).copysign(x[..., 2])
        return torch.cat([ab, z[..., None]], -1)


@dataclass(frozen=True)
class Power(Cone):
    """Three rows (x, y, z) with |z| <= x^alpha·y^(1 - alpha), and x and y at least 0."""

    size: int = field(default=3, init=False, repr=False)
    alpha: float

    _batch = PowerBatch

    def __post_init__(self) -> None:
        checks.number("alpha", self.alpha, positive=True, below=1)
