"""The linear cones: inequalities, equalities, and rows without a constraint."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchopt2.conic.cones.base import Cone
from torchopt2.conic.cones.symmetric import Function, SymmetricBatch, SymmetricScaling
from torchopt2.linalg.stacks import most


class NonnegativeBatch(SymmetricBatch):
    """`count` half-lines. Any cone of one row is one."""

    position = 1

    @classmethod
    def of(cls, cones: Sequence[Any], device: torch.device) -> Self:
        return cls(sum(cone.rows for cone in cones), 1, device)

    def eigenvalues(self, x: Tensor) -> Tensor:
        return x

    def map(self, function: Function, x: Tensor) -> Tensor:
        return function(x)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        return a * b

    def scaling(self, s: Tensor, y: Tensor) -> NonnegativeScaling:
        return NonnegativeScaling(s, y)


class NonnegativeScaling(SymmetricScaling):
    """W is diagonal. The vectors may have any shape, such as a row for each of many problems.

    Attributes:
        squares: The diagonal of WᵀW.
    """

    def __init__(self, s: Tensor, y: Tensor) -> None:
        self.squares, self._y = s / y, y

    @cached_property
    def _w(self) -> Tensor:
        return self.squares.sqrt()

    @cached_property
    def point(self) -> Tensor:  # type: ignore[override]
        return self._w * self._y

    def apply(self, v: Tensor) -> Tensor:
        return self._w * v

    def invert(self, v: Tensor) -> Tensor:
        return v / self._w

    def square(self, v: Tensor) -> Tensor:
        return self.squares * v

    def divide(self, v: Tensor) -> Tensor:
        return v / self.point

    def weights(self) -> Tensor:
        """Return the P for which (WᵀW)⁻¹V is PVP, with each half-line as a matrix of order 1."""
        return self._w.reciprocal()[..., None]

    def centering(self, center: float, unit: Tensor, dy: Tensor, wy: Tensor, ws: Tensor) -> Tensor:
        return self.divide(center - wy * ws)

    def boundary_rate(self, wy: Tensor, ws: Tensor) -> float:
        return float(boundary_rates(self.point.T, wy.T, self.point.T, ws.T))


def boundary_rates(y: Tensor, dy: Tensor, s: Tensor, ds: Tensor) -> Tensor:
    """Return, for each row, 1 over the step length at which an entry of y or of s reaches zero."""
    return most(-torch.minimum(dy / y, ds / s))


class Free(Cone):
    """`size` rows that may take any values."""


class Zero(Cone):
    """`size` rows that must be zero, which makes them equalities."""


class Nonnegative(Cone):
    """`size` rows that must be at least zero, which makes them inequalities."""

    _batch = NonnegativeBatch
