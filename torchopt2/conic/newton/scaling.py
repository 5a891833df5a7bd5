"""The Nesterov-Todd scaling W of a slack s and multipliers y, for which Wy = W⁻ᵀs = λ."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.conic.algebra import ConeBatch, MatrixBatch, ProductCone, SecondOrderBatch
from torchopt2.conic.newton.barrier import Secants

_MOST_DENSE = 120


class _HalfLines:
    """The scaling of inequalities, whose W is diagonal."""

    def __init__(self, batch: ConeBatch, s: Tensor, y: Tensor) -> None:
        self._square = s / y
        self._w = self._square.sqrt()
        self.point = self._w * y

    def apply(self, v: Tensor) -> Tensor:
        return self._w * v

    def invert(self, v: Tensor) -> Tensor:
        return v / self._w

    transpose, invert_transpose = apply, invert

    def square(self, v: Tensor) -> Tensor:
        return self._square * v

    def divide(self, v: Tensor) -> Tensor:
        return v / self.point

    relative = divide

    def weights(self) -> Tensor:
        """Return the P for which (WᵀW)⁻¹V is PVP."""
        return self._w.reciprocal()[..., None]


class _Vectors:
    """The scaling of second-order cones, whose W is symmetric."""

    def __init__(self, batch: ConeBatch, s: Tensor, y: Tensor) -> None:
        self._batch, self._quadratic, root = batch, batch.quadratic, batch.map(torch.sqrt, s)
        self._w = self._quadratic(root, batch.map(torch.rsqrt, self._quadratic(root, y)))
        self._root, self._inverse = batch.map(torch.sqrt, self._w), batch.map(torch.rsqrt, self._w)
        self.point = self.apply(y)
        self._whitener = batch.map(torch.rsqrt, self.point)

    def apply(self, v: Tensor) -> Tensor:
        return self._quadratic(self._root, v)

    def invert(self, v: Tensor) -> Tensor:
        return self._quadratic(self._inverse, v)

    transpose, invert_transpose = apply, invert

    def square(self, v: Tensor) -> Tensor:
        return self._quadratic(self._w, v)

    def divide(self, v: Tensor) -> Tensor:
        return self._batch.divide(self.point, v)

    def relative(self, v: Tensor) -> Tensor:
        return self._quadratic(self._whitener, v)

    def expansion(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the d, u and v with WᵀW = diag(d) + uuᵀ - vvᵀ, from its two odd eigenvectors."""
        low, high = self._batch.eigenvalues(self._w).split(1, -1)
        axis = torch.nn.functional.normalize(self._w[:, 1:], dim=-1, eps=1e-300)
        u, v = (torch.nn.functional.pad(own, (1, 0), value=1.0) for own in (axis, -axis))
        half = (high - low) / 2
        return (low * high).expand_as(u), (high * half).sqrt() * u, (low * half).sqrt() * v


class _Matrices:
    """Wy is RᵀYR, with the R that makes λ diagonal. It needs no root of a near-singular matrix."""

    def __init__(self, batch: MatrixBatch, s: Tensor, y: Tensor) -> None:
        self._batch = batch
        left, right = (torch.linalg.cholesky(batch.matrix(v)) for v in (s, y))
        both = right.mT @ left
        squares, V = torch.linalg.eigh(both.mT @ both)
        if not bool((squares > 0).all()):
            raise torch.linalg.LinAlgError("the point has left the cone")
        values = squares.sqrt()[:, None]
        self._R, self._inverse = left @ V / values.sqrt(), right @ (both @ V) / values**1.5
        self.point = batch.vector(values[:, 0].diag_embed())
        ones = batch.vector(torch.ones_like(V))
        self._means = batch.vector((values + values.mT) / 2) / ones
        self._products = batch.vector((values * values.mT).sqrt()) / ones

    def _congruent(self, T: Tensor, v: Tensor) -> Tensor:
        return self._batch.vector(T @ self._batch.matrix(v) @ T.mT)

    def apply(self, v: Tensor) -> Tensor:
        return self._congruent(self._R.mT, v)

    def invert(self, v: Tensor) -> Tensor:
        return self._congruent(self._inverse, v)

    def transpose(self, v: Tensor) -> Tensor:
        return self._congruent(self._R, v)

    def invert_transpose(self, v: Tensor) -> Tensor:
        return self._congruent(self._inverse.mT, v)

    @cached_property
    def _w(self) -> Tensor:
        return self._R @ self._R.mT

    def square(self, v: Tensor) -> Tensor:
        return self._congruent(self._w, v)

    def divide(self, v: Tensor) -> Tensor:
        return v / self._means

    def relative(self, v: Tensor) -> Tensor:
        return v / self._products

    def weights(self) -> Tensor:
        return self._inverse @ self._inverse.mT


_KINDS: dict[type, Any] = {
    ConeBatch: _HalfLines,
    SecondOrderBatch: _Vectors,
    MatrixBatch: _Matrices,
}


class ScaledStep(NamedTuple):
    """A step on the rows in the cones: that of y, and then the scaled ones, WΔy and W⁻ᵀΔs."""

    y: Tensor
    scaled_y: Tensor
    s: Tensor


class Scaling:
    """W for a product of cones. Its `parts` also take vectors stacked along a first dimension."""

    def __init__(self, cone: ProductCone, s: Tensor, y: Tensor) -> None:
        self._cone = cone
        self.parts: dict[ConeBatch, Any] = {
            batch: _KINDS.get(type(batch), Secants)(batch, *own)
            for batch, *own in zip(cone.batches, cone.split(s), cone.split(y), strict=True)
        }
        self.point = self._each(lambda part, _: part.point, s)

    def _each(self, function: Callable[..., Tensor], v: Tensor) -> Tensor:
        if self._cone.linear and self.parts:
            return function(*self.parts.values(), v[:, None]).view(-1)
        return self._cone.each(lambda batch, own: function(self.parts[batch], own), v)

    def apply(self, v: Tensor) -> Tensor:
        return self._each(lambda part, own: part.apply(own), v)

    @cached_property
    def _inverse(self) -> Tensor | None:
        """W⁻¹ as a dense matrix if that is small, since its products then take one call each."""
        if not 0 < len(self.point) <= _MOST_DENSE:
            return None
        units = self.point.new_ones(len(self.point)).diag()
        pieces = units.split([batch.count * batch.width for batch in self.parts], 1)
        rows = [
            part.invert_transpose(own.unflatten(1, (batch.count, -1))).flatten(1)
            for (batch, part), own in zip(self.parts.items(), pieces, strict=True)
        ]
        return torch.cat(rows, 1)

    def invert(self, v: Tensor) -> Tensor:
        if self._inverse is not None:
            return self._inverse @ v
        return self._each(lambda part, own: part.invert(own), v)

    def transpose(self, v: Tensor) -> Tensor:
        return self._each(lambda part, own: part.transpose(own), v)

    def invert_transpose(self, v: Tensor) -> Tensor:
        if self._inverse is not None:
            return v @ self._inverse
        return self._each(lambda part, own: part.invert_transpose(own), v)

    def square(self, v: Tensor) -> Tensor:
        """Return WᵀWv."""
        return self._each(lambda part, own: part.square(own), v)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return self._cone.each(lambda batch, *parts: batch.product(*parts), a, b)

    def divide(self, v: Tensor) -> Tensor:
        """Return the u with λ∘u = v."""
        return self._each(lambda part, own: part.divide(own), v)

    def centering(self, center: float, unit: Tensor, step: ScaledStep) -> Tensor:
        """Return what raises the products by `center`, and corrects a step's error in them."""

        def own(batch: ConeBatch, e: Tensor, dy: Tensor, one: Tensor, other: Tensor) -> Tensor:
            if isinstance(part := self.parts[batch], Secants):
                return part.centering(center, dy, other)
            return part.divide(center * e - batch.product(one, other))

        return self._cone.each(own, unit, *step)

    def longest(self, step: ScaledStep) -> float:
        """Return the largest multiple of a step that stays inside the symmetric cones."""
        lowest = 0.0
        for batch, _, *both in zip(self.parts, *map(self._cone.split, step), strict=True):
            if not isinstance(part := self.parts[batch], Secants):
                lowest = min(
                    lowest, float(batch.eigenvalues(part.relative(torch.stack(both))).min())
                )
        return -1 / lowest if lowest < 0 else math.inf

    def allows(self, step: ScaledStep, length: float, least: float = 0.0) -> bool:
        """Return whether this multiple stays inside the other cones, as `Secants.allows` does."""
        rows = zip(self.parts.values(), *map(self._cone.split, (step.y, step.s)), strict=True)
        return all(
            part.allows(length * dy, length * ds, least)
            for part, dy, ds in rows
            if isinstance(part, Secants)
        )
