"""The scaling W of a slack s and multipliers y in a product of cones, for which Wy = W⁻ᵀs = λ."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.conic.cones.base import ConeBatch
from torchopt2.conic.cones.product import ProductCone
from torchopt2.core.vector import Array

_MOST_DENSE = 120


class ScaledStep(NamedTuple):
    """A step on the rows in the cones: that of y, and then the scaled ones, WΔy and W⁻ᵀΔs."""

    y: Tensor
    scaled_y: Tensor
    scaled_s: Tensor


class ProductScaling:
    """W for a product of cones. Its `parts` are the batches' `ConeScaling`s."""

    def __init__(self, cone: ProductCone, s: Tensor, y: Tensor) -> None:
        self._cone = cone
        self.parts: dict[ConeBatch, Any] = {
            batch: batch.scaling(*pair)
            for batch, *pair in zip(cone.batches, cone.split(s), cone.split(y), strict=True)
        }
        self.point = torch.cat([s[:0], *(part.point.reshape(-1) for part in self.parts.values())])

    def _each(self, function: Callable[..., Tensor], v: Tensor) -> Tensor:
        if self._cone.linear and self.parts:
            return function(*self.parts.values(), v[:, None]).view(-1)
        return self._cone.each(lambda batch, rows: function(self.parts[batch], rows), v)

    def apply(self, v: Tensor) -> Tensor:
        return self._each(lambda part, rows: part.apply(rows), v)

    @cached_property
    def _inverse(self) -> Tensor | None:
        """W⁻¹ as a dense matrix if that is small, since its products then take one call each."""
        if not 0 < len(self.point) <= _MOST_DENSE:
            return None
        units = self.point.new_ones(len(self.point)).diag()
        columns = units.split([batch.count * batch.width for batch in self.parts], 1)
        rows = [
            part.invert_transpose(rows.unflatten(1, (batch.count, -1))).flatten(1)
            for (batch, part), rows in zip(self.parts.items(), columns, strict=True)
        ]
        return torch.cat(rows, 1)

    def invert(self, v: Tensor) -> Tensor:
        if self._inverse is not None:
            return self._inverse @ v
        return self._each(lambda part, rows: part.invert(rows), v)

    def transpose(self, v: Tensor) -> Tensor:
        return self._each(lambda part, rows: part.transpose(rows), v)

    def adjoint(self, v: Tensor) -> Tensor:
        """Return the u with u·w = v·`transpose`(w). In the symmetric cones that is Wv."""
        return self._cone.each(
            lambda batch, rows: self.parts[batch].apply(rows) if batch.is_symmetric else rows, v
        )

    def invert_transpose(self, v: Tensor) -> Tensor:
        if self._inverse is not None:
            return v @ self._inverse
        return self._each(lambda part, rows: part.invert_transpose(rows), v)

    def square(self, v: Tensor) -> Tensor:
        """Return WᵀWv."""
        return self._each(lambda part, rows: part.square(rows), v)

    def square_array(self, v: Array) -> Array:
        return self.square(torch.from_numpy(v)).numpy()

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return self._cone.each(lambda batch, *parts: batch.product(*parts), a, b)

    def divide(self, v: Tensor) -> Tensor:
        """Return the u with λ∘u = v."""
        return self._each(lambda part, rows: part.divide(rows), v)

    def centering(self, center: float, unit: Tensor, step: ScaledStep) -> Tensor:
        """Return what raises the products by `center`, and corrects a step's error in them."""
        return self._cone.each(
            lambda batch, *v: self.parts[batch].centering(center, *v), unit, *step
        )

    def longest(self, step: ScaledStep) -> float:
        """Return the largest multiple of a step that stays inside the symmetric cones."""
        rows = zip(self.parts.values(), *map(self._cone.split, step[1:]), strict=True)
        rate = max([0.0, *(part.boundary_rate(wy, ws) for part, wy, ws in rows)])
        return 1 / rate if rate else math.inf

    def allows(self, step: ScaledStep, length: float, least: float = 0.0) -> bool:
        """Return whether this multiple stays inside the other cones, and near enough their
        centre."""
        rows = zip(self.parts.items(), *map(self._cone.split, step[::2]), strict=True)
        return all(
            batch.is_symmetric or part.allows(length * dy, length * ws, least)
            for (batch, part), dy, ws in rows
        )
