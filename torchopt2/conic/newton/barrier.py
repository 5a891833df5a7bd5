"""The primal-dual scaling of exponential and power cones, after Dahl and Andersen (2022).

For the dual cone's barrier F, the shadows are s̃ = -∇F(y) and the ỹ with s = -∇F(ỹ). The scaling H
is the BFGS update of μ∇²F(y) for which Hy = s and Hỹ = s̃. All is computed for u = Ty and q = T⁻¹s,
where F is the cone's own barrier.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchopt2.conic.algebra import NonsymmetricBatch


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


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
        bend = (self._gamma * sum(1 / gap for gap in self._gaps)).sqrt() * self._v
        own = pad((self._weights.sqrt() / self._sides).diag_embed(), (0, 1))
        return torch.linalg.qr(torch.cat([torch.stack([*self._normals, bend], 1), own], 1), "r").R

    def third(self, h: Tensor, k: Tensor) -> Tensor:
        """Return ∇³F[h, k]."""
        v, gamma, sides = self._v, self._gamma, self._sides
        vh, vk, turn = _dot(v, h), _dot(v, k), -v[:, :2] / sides
        bend = self._gamma_slope * vh * vk + gamma * turn * (vk * h[:, :2] + vh * k[:, :2])
        total = pad(-2 * self._weights * h[:, :2] * k[:, :2] / sides**3, (0, 1))
        for g, gap in zip(self._normals, self._gaps, strict=True):
            gh, gk = _dot(g, h), _dot(g, k)
            total += (pad(bend, (0, 1)) - gamma * ((vh * gk + vk * gh) * v + vh * vk * g)) / gap
            total -= 2 * gh * gk * g
        return total


def central_pair(batch: NonsymmetricBatch) -> tuple[Tensor, Tensor]:
    """Return an s and a y of size about 1 that lie on the central path, at μ = 1."""
    if len(batch.sides) == 1:
        u = batch.T.new_tensor([1.05, 1.26, -1.61]).expand(batch.count, 3)
    else:
        u = pad((2 - batch.weights).sqrt() / (1 - batch.weights), (0, 1))
    return batch.to_cone(Barrier(batch, u).descent), _from_cone(batch, u)


def _from_cone(batch: NonsymmetricBatch, v: Tensor) -> Tensor:
    return (batch.inverse @ v[..., None])[..., 0]


class Secants:
    """One batch's scaling. In the terms of `Scaling`, W is H and Wᵀ the identity, so λ is s."""

    def __init__(self, batch: NonsymmetricBatch, s: Tensor, y: Tensor) -> None:
        self._batch, self.point, self._y = batch, s, y
        u, q = batch.to_cone(y), _from_cone(batch, s)
        self._barrier = barrier = Barrier(batch, u)
        self._root, shadow, mu = barrier.root(), batch.conjugate(q), _dot(s, y) / 3
        dq, du = q - mu * barrier.descent, u - mu * shadow
        offset, normal = _dot(dq, du), torch.linalg.cross(u, du)
        third = mu / self._half_solve(normal).square().sum(-1, keepdim=True)
        terms = [q / (3 * mu).sqrt(), dq / offset.sqrt(), normal * third.sqrt()]
        # On the central path the two secants are one, and μ∇²F meets it.
        factor = torch.stack(terms, 1)
        usable = (offset > 1e-7 * mu) & factor.isfinite().flatten(1).all(1, keepdim=True)
        self._factor = torch.where(usable[..., None], factor, mu.sqrt()[..., None] * self._root)
        self._factor = self._factor @ batch.T

    def _half_solve(self, v: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root.mT, v[..., None], upper=False)[..., 0]

    def square(self, v: Tensor) -> Tensor:
        return (self._factor.mT @ (self._factor @ v[..., None]))[..., 0]

    apply = square

    def transpose(self, v: Tensor) -> Tensor:
        return v

    def centering(self, center: float, dy: Tensor, ds: Tensor) -> Tensor:
        """Return the pull towards the central path, less the third-order error of a step."""
        batch = self._batch
        half = self._half_solve(_from_cone(batch, ds))[..., None]
        solved = torch.linalg.solve_triangular(self._root, half, upper=True)[..., 0]
        error = self._barrier.third(batch.to_cone(dy), solved).nan_to_num(0.0, 0.0, 0.0) / 2
        return batch.to_cone(center * self._barrier.descent + error)

    def allows(self, dy: Tensor, ds: Tensor, least: float = 0.0) -> bool:
        """Return whether a step stays inside, and so central that 3/(s̃·ỹ) is at least `least`."""
        batch, s, u = self._batch, self.point + ds, self._batch.to_cone(self._y + dy)
        if not bool(batch.holds(torch.stack([s, u])).all()):
            return False
        if not least:
            return True
        products = _dot(Barrier(batch, u).descent, batch.conjugate(_from_cone(batch, s)))
        return bool((least * products <= 3).all())
