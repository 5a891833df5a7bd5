"""The cones, as a user lists them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchopt2.core import checks


@dataclass(frozen=True)
class Cone:
    """A set that consecutive rows of b - Ax must lie in."""

    size: int

    def __post_init__(self) -> None:
        least = {SecondOrder: 1, RotatedSecondOrder: 2, PSD: 1}.get(type(self), 0)
        checks.count(f"the size of {type(self).__name__}", self.size, minimum=least)

    @property
    def rows(self) -> int:
        return self.size


class Free(Cone):
    """`size` rows that may take any values."""


class Zero(Cone):
    """`size` rows that must be zero, which makes them equalities."""


class Nonnegative(Cone):
    """`size` rows that must be at least zero, which makes them inequalities."""


class SecondOrder(Cone):
    """`size` rows (t, z) with |z| <= t."""


class RotatedSecondOrder(Cone):
    """`size` rows (t, u, z) with |z|² <= 2tu, and t and u at least 0."""


class PSD(Cone):
    """Positive semidefinite matrices of order `size`. The rows are the upper triangle, row by row,
    with the entries off the diagonal multiplied by √2."""

    @property
    def rows(self) -> int:
        return self.size * (self.size + 1) // 2


@dataclass(frozen=True)
class Exponential(Cone):
    """Three rows (x, y, z) with y·exp(x/y) <= z and y > 0, or their limits."""

    size: int = field(default=3, init=False, repr=False)


@dataclass(frozen=True)
class Power(Cone):
    """Three rows (x, y, z) with |z| <= x^alpha·y^(1 - alpha), and x and y at least 0."""

    size: int = field(default=3, init=False, repr=False)
    alpha: float

    def __post_init__(self) -> None:
        checks.number("alpha", self.alpha, positive=True, below=1)


def packed(matrix: Any) -> Any:
    """Return a symmetric matrix, or a stack of them, as a `PSD` cone's rows in a NumPy array."""
    matrix = _array(matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"matrix must be square, got shape {matrix.shape}")
    i, j = np.triu_indices(matrix.shape[-1])
    return matrix[..., i, j] * np.where(i == j, 1, np.sqrt(2))


def unpacked(rows: Any) -> Any:
    """Return the symmetric matrix that the rows of a `PSD` cone hold, as a NumPy array."""
    rows = _array(rows)
    order = math.isqrt(2 * rows.size)
    if rows.shape != (order * (order + 1) // 2,):
        raise ValueError(f"rows must be those of one PSD cone, got shape {rows.shape}")
    i, j = np.indices((order, order))
    return rows[triangle_rows(order, i, j)] / np.where(i == j, 1, np.sqrt(2))


def _array(value: Any) -> Any:
    return np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)


def triangle_rows(order: Any, i: Any, j: Any) -> Any:
    """Return the rows of a `PSD` cone that hold the entries (i, j), of either triangle."""
    low, high = np.minimum(i, j).astype(np.int64), np.maximum(i, j)
    return low * order - low * (low + 1) // 2 + high


def triangle_entries(order: int, rows: Any) -> tuple[Any, Any]:
    """Return the entries (i, j) with i <= j that these rows of a `PSD` cone hold."""
    diagonal = triangle_rows(order, np.arange(order), np.arange(order))
    i = np.searchsorted(diagonal, rows, "right") - 1
    return i, i + rows - diagonal[i]
