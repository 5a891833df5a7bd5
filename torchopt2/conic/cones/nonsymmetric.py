"""What the exponential and the power cone share, which are not their own duals.

Both hold the rows (a, b, z) with z ≤ p(a, b), for a concave p that is homogeneous of degree 1:
a·log(b/a), or a^α·b^(1-α), which also bounds -z. A linear map T takes the dual cone to the cone.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchopt2.conic.cones.base import ConeBatch, ConeScaling
from torchopt2.linalg.stacks import dots

TINY = 1e-300


class NonsymmetricBatch(ConeBatch):
    """`count` such cones.

    Attributes:
        sides: The signs with which p bounds z.
        weights: Those of log a and log b in the barrier -Σ log(p ∓ z) - Σ weight·log.
    """

    sides: tuple[float, ...]
    weights: Tensor
    T: Tensor
    degree, signed_rows = 3, (2,)

    def p(self, a: Tensor, b: Tensor) -> Tensor:
        raise NotImplementedError

    def derivatives(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ∇p, the γ for which -∇²p = γvvᵀ with v = (1/a, -1/b), and ∇γ."""
        raise NotImplementedError

    def conjugate(self, q: Tensor) -> Tensor:
        """Return the point at which the barrier's gradient is -q."""
        raise NotImplementedError

    def _center(self) -> Tensor:
        """Return Ty, for the y of the central pair."""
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

    def from_cone(self, v: Tensor) -> Tensor:
        return (self.inverse @ v[..., None])[..., 0]

    def holds(self, x: Tensor) -> Tensor:
        """Return which points are strictly inside."""
        a, b, z = x.unbind(-1)
        return (a > 0) & (b > 0) & (self.p(a, b) > (z.abs() if len(self.sides) == 2 else z))

    def project(self, x: Tensor, dual: bool = False) -> Tensor:
        if dual:
            return x + self.project(-x)
        size = x.abs().amax(-1, keepdim=True).clamp(min=TINY)
        projection = self._on_boundary(x / size) * size
        projection = projection.masked_fill(self.holds(self.to_cone(-x))[..., None], 0)
        return torch.where(self.holds(x)[..., None], x, projection)

    def central_pair(self) -> tuple[Tensor, Tensor]:
        u = self._center()
        return self.to_cone(Barrier(self, u).descent), self.from_cone(u)

    def scaling(self, s: Tensor, y: Tensor) -> SecantScaling:
        return SecantScaling(self, s, y)

    def excess(self, x: Tensor, scales: Tensor, dual: bool = False) -> Tensor:
        """Return the least fraction of its scale by which each row must move, to reach the cone."""
        x = x * scales
        if dual:
            x, scales = self.to_cone(x), (self.T.abs() @ scales[..., None])[..., 0]
        z = x[..., 2].abs() if len(self.sides) == 2 else x[..., 2]

        def reaches(logarithm: Tensor) -> Tensor:
            room = logarithm.exp()[..., None] * scales
            signs = (x[..., :2] + room[..., :2] >= 0).all(-1)
            return signs & (self._highest(x, room) >= z - room[..., 2])

        fraction = _first(reaches, torch.full_like(z, -45), torch.full_like(z, 45), 12)[1].exp()
        return fraction.masked_fill(self.holds(x), 0)[..., None].expand_as(x)


class Barrier:
    """The derivatives of F = -Σ log ψ - Σ weight·log at u, where each ψ is p(a, b) ∓ z."""

    def __init__(self, batch: NonsymmetricBatch, u: Tensor) -> None:
        a, b, z = u.unbind(-1)
        slope, gamma, self._gamma_slope = batch.derivatives(a, b)
        self._sides, self._weights, self._gamma = u[:, :2], batch.weights, gamma[:, None]
        self._v = pad(u.new_tensor([1, -1]) / self._sides, (0, 1))
        p = batch.p(a, b)
        self._gaps = [(p - side * z)[:, None] for side in batch.sides]
        self._normals = [
            pad(slope, (0, 1), value=-side) / gap
            for side, gap in zip(batch.sides, self._gaps, strict=True)
        ]
        self.descent = sum(self._normals) + pad(self._weights / self._sides, (0, 1))

    def root(self) -> Tensor:
        """Return the triangular R with RᵀR = ∇²F. The sum itself would round to singular."""
        curvature = (self._gamma * sum(1 / gap for gap in self._gaps)).sqrt() * self._v
        logarithms = pad((self._weights.sqrt() / self._sides).diag_embed(), (0, 1))
        return torch.linalg.qr(
            torch.cat([torch.stack([*self._normals, curvature], 1), logarithms], 1), "r"
        ).R

    def third(self, h: Tensor, k: Tensor) -> Tensor:
        """Return ∇³F[h, k]."""
        v, gamma, sides = self._v, self._gamma, self._sides
        vh, vk, turn = dots(v, h), dots(v, k), -v[:, :2] / sides
        curvature = self._gamma_slope * vh * vk + gamma * turn * (vk * h[:, :2] + vh * k[:, :2])
        total = pad(-2 * self._weights * h[:, :2] * k[:, :2] / sides**3, (0, 1))
        for g, gap in zip(self._normals, self._gaps, strict=True):
            gh, gk = dots(g, h), dots(g, k)
            total += (
                pad(curvature, (0, 1)) - gamma * ((vh * gk + vk * gh) * v + vh * vk * g)
            ) / gap
            total -= 2 * gh * gk * g
        return total


class SecantScaling(ConeScaling):
    """The primal-dual scaling H of Dahl and Andersen (2022). W is H and Wᵀ the identity, so λ is s.

    For the dual cone's barrier F, the shadows are s̃ = -∇F(y) and the ỹ with s = -∇F(ỹ). The
    scaling H is the BFGS update of μ∇²F(y) for which Hy = s and Hỹ = s̃. All is computed for u = Ty
    and q = T⁻¹s, where F is the cone's own barrier.
    """

    def __init__(self, batch: NonsymmetricBatch, s: Tensor, y: Tensor) -> None:
        self._batch, self.point, self._y = batch, s, y
        u, q = batch.to_cone(y), batch.from_cone(s)
        self._barrier = barrier = Barrier(batch, u)
        self._triangle, shadow, mu = barrier.root(), batch.conjugate(q), dots(s, y) / 3
        dq, du = q - mu * barrier.descent, u - mu * shadow
        offset, normal = dots(dq, du), torch.linalg.cross(u, du)
        third = mu / self._half_solve(normal).square().sum(-1, keepdim=True)
        terms = [q / (3 * mu).sqrt(), dq / offset.sqrt(), normal * third.sqrt()]
        # On the central path the two secants are one, and μ∇²F meets it.
        factor = torch.stack(terms, 1)
        usable = (offset > 1e-7 * mu) & factor.isfinite().flatten(1).all(1, keepdim=True)
        factor = torch.where(usable[..., None], factor, mu.sqrt()[..., None] * self._triangle)
        self.root = factor @ batch.T

    def _half_solve(self, v: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._triangle.mT, v[..., None], upper=False)[..., 0]

    def square(self, v: Tensor) -> Tensor:
        return (self.root.mT @ (self.root @ v[..., None]))[..., 0]

    apply = square

    def transpose(self, v: Tensor) -> Tensor:
        return v

    def centering(self, center: float, unit: Tensor, dy: Tensor, wy: Tensor, ws: Tensor) -> Tensor:
        """Return the pull towards the central path, less the third-order error of a step."""
        batch = self._batch
        half = self._half_solve(batch.from_cone(ws))[..., None]
        solved = torch.linalg.solve_triangular(self._triangle, half, upper=True)[..., 0]
        error = self._barrier.third(batch.to_cone(dy), solved).nan_to_num(0.0, 0.0, 0.0) / 2
        return batch.to_cone(center * self._barrier.descent + error)

    def allows(self, dy: Tensor, ws: Tensor, least: float = 0.0) -> bool:
        """Return whether a step stays inside, and so central that 3/(s̃·ỹ) is at least `least`."""
        batch, s, u = self._batch, self.point + ws, self._batch.to_cone(self._y + dy)
        if not bool(batch.holds(torch.stack([s, u])).all()):
            return False
        if not least:
            return True
        products = dots(Barrier(batch, u).descent, batch.conjugate(batch.from_cone(s)))
        return bool((least * products <= 3).all())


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


def root(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Return where a smooth function turns positive: by narrowing, and then by secants."""
    low, high = _first(lambda t: function(t) > 0, low, high, 16)
    before, now, earlier = low, high, function(low)
    for _ in range(5):
        value = function(now)
        step = (value * (now - before) / (value - earlier)).nan_to_num(0.0, 0.0, 0.0)
        before, now, earlier = now, (now - step).clamp(low, high), value
    return now
