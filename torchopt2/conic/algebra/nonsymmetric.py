"""The exponential and the power cone, which are not their own duals.

Both hold the rows (a, b, z) with z ≤ p(a, b), for a concave p that is homogeneous of degree 1:
a·log(b/a), or a^α·b^(1-α), which also bounds -z. A linear map T takes the dual cone to the cone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchopt2.conic.algebra.symmetric import ConeBatch

_TINY = 1e-300


class NonsymmetricBatch(ConeBatch):
    """`count` such cones.

    Attributes:
        sides: The signs with which p bounds z.
        weights: Those of log a and log b in the barrier -Σ log(p ∓ z) - Σ weight·log.
    """

    sides: tuple[float, ...]
    weights: Tensor
    T: Tensor

    def __init__(self, count: int, device: torch.device) -> None:
        self.count, self.order, self.width, self.degree = count, 3, 3, 3

    def p(self, a: Tensor, b: Tensor) -> Tensor:
        raise NotImplementedError

    def derivatives(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ∇p, the γ for which -∇²p = γvvᵀ with v = (1/a, -1/b), and ∇γ."""
        raise NotImplementedError

    def conjugate(self, q: Tensor) -> Tensor:
        """Return the point at which the barrier's gradient is -q."""
        raise NotImplementedError

    def _highest(self, x: Tensor, room: Tensor) -> Tensor:
        """Return the most that p can be, if a and b may each move by its `room`."""
        raise NotImplementedError

    def _on_boundary(self, x: Tensor) -> Tensor:
        """Return the projection of a point of size 1 that is in neither the cone nor its polar."""
        raise NotImplementedError

    @cached_property
    def inverse(self) -> Tensor:
        """The inverse of T."""
        return self.T.inverse()

    def to_cone(self, y: Tensor) -> Tensor:
        """Apply T, which is symmetric."""
        return (self.T @ y[..., None])[..., 0]

    def holds(self, x: Tensor) -> Tensor:
        """Return which points are strictly inside."""
        a, b, z = x.unbind(-1)
        return (a > 0) & (b > 0) & (self.p(a, b) > (z.abs() if len(self.sides) == 2 else z))

    def project(self, x: Tensor, dual: bool = False) -> Tensor:
        if dual:
            return x + self.project(-x)
        size = x.abs().amax(-1, keepdim=True).clamp(min=_TINY)
        found = self._on_boundary(x / size) * size
        found = found.masked_fill(self.holds(self.to_cone(-x))[..., None], 0)
        return torch.where(self.holds(x)[..., None], x, found)

    def outside(self, x: Tensor, dual: bool = False) -> tuple[Tensor, float]:
        return x - self.project(x, dual), 0.0

    def excess(self, x: Tensor, scales: Tensor, dual: bool = False) -> Tensor:
        """Return the least share of its scale by which each row must move, to reach the cone."""
        x = x * scales
        if dual:
            x, scales = self.to_cone(x), (self.T.abs() @ scales[..., None])[..., 0]
        z = x[..., 2].abs() if len(self.sides) == 2 else x[..., 2]

        def reaches(logarithm: Tensor) -> Tensor:
            room = logarithm.exp()[..., None] * scales
            signs = (x[..., :2] + room[..., :2] >= 0).all(-1)
            return signs & (self._highest(x, room) >= z - room[..., 2])

        share = _first(reaches, torch.full_like(z, -45), torch.full_like(z, 45), 12)[1].exp()
        return share.masked_fill(self.holds(x), 0)[..., None].expand_as(x)


class ExponentialBatch(NonsymmetricBatch):
    sides = (1.0,)

    def __init__(self, count: int, device: torch.device) -> None:
        super().__init__(count, device)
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

    def _highest(self, x: Tensor, room: Tensor) -> Tensor:
        a, b = x[..., 0], (x[..., 1] + room[..., 1]).clamp(min=_TINY)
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

        rho = _root(excess, low.clamp(-300, 300), high.clamp(-300, 300))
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


class PowerBatch(NonsymmetricBatch):
    sides = (1.0, -1.0)

    def __init__(self, alphas: list[float], device: torch.device) -> None:
        super().__init__(len(alphas), device)
        alpha = torch.tensor(alphas, dtype=torch.float64, device=device)
        self._powers = torch.stack([alpha, 1 - alpha], -1)
        self.weights = self._powers.flip(-1)
        self.T = torch.cat([1 / self._powers, torch.ones_like(alpha)[:, None]], -1).diag_embed()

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

    def _highest(self, x: Tensor, room: Tensor) -> Tensor:
        return self.p(*(x[..., :2] + room[..., :2]).relu().unbind(-1))

    def _on_boundary(self, x: Tensor) -> Tensor:
        """The projection's a and b follow from its share of z, for which one equation is left."""
        sides, size = x[..., :2], x[..., 2].abs()

        def moved(t: Tensor) -> Tensor:
            pull = self._powers * (size * size * t.sigmoid() * (-t).sigmoid())[..., None]
            root = (sides * sides + 4 * pull).sqrt() + sides.abs()
            return sides.relu() + 2 * pull / root.clamp(min=_TINY)

        def beyond(t: Tensor) -> Tensor:
            return (size * t.sigmoid() / self.p(*moved(t).unbind(-1))).log()

        found = moved(_root(beyond, torch.full_like(size, -150), torch.full_like(size, 150)))
        z = size.minimum(self.p(*found.unbind(-1))).copysign(x[..., 2])
        return torch.cat([found, z[..., None]], -1)


def _first(
    holds: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, bits: int
) -> tuple[Tensor, Tensor]:
    """Narrow each interval, by so many bits, to where a condition begins to hold.

    With few cones a call costs more than its arithmetic, so it then tries many points at once.
    """
    step = 4 if low.numel() < 100 else 2 if low.numel() < 1000 else 1
    counts = torch.arange(1, 1 << step, dtype=low.dtype, device=low.device)[:, None]
    width = high - low
    for _ in range(bits // step):
        width = width / (1 << step)
        low = low + width * (~holds(low + width * counts)).sum(0)
    return low, low + width


def _root(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Return where a smooth function turns positive: by narrowing, and then by secants."""
    low, high = _first(lambda t: function(t) > 0, low, high, 16)
    before, now, earlier = low, high, function(low)
    for _ in range(5):
        value = function(now)
        step = (value * (now - before) / (value - earlier)).nan_to_num(0.0, 0.0, 0.0)
        before, now, earlier = now, (now - step).clamp(low, high), value
    return now
