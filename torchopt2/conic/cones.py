"""The cones, as a user lists them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchopt2.core import checks


@dataclass(frozen=True)
class Cone:
    size: int

    def __post_init__(self) -> None:
        least = {SecondOrder: 1, RotatedSecondOrder: 2, PSD: 1}.get(type(self), 0)
        checks.count(f"the size of {type(self).__name__}", self.size, minimum=least)

    @property
    def rows(self) -> int:
        return self.size


class Free(Cone):
    """Any values."""


class Zero(Cone):
    """Equalities."""


class Nonnegative(Cone):
    """Inequalities."""


class SecondOrder(Cone):
    """(t, z) with |z| <= t."""


class RotatedSecondOrder(Cone):
    """(t, u, z) with |z|² <= 2tu, and t and u at least 0."""


class PSD(Cone):
    """Positive semidefinite matrices of this order. The rows are the upper triangle, row by row,
    with the entries off the diagonal multiplied by √2."""

    @property
    def rows(self) -> int:
        return self.size * (self.size + 1) // 2


def triangle_rows(order: Any, i: Any, j: Any) -> Any:
    """The rows of a `PSD` cone that hold the entries (i, j), of either triangle."""
    low, high = np.minimum(i, j).astype(np.int64), np.maximum(i, j)
    return low * order - low * (low + 1) // 2 + high


def triangle_entries(order: int, rows: Any) -> tuple[Any, Any]:
    """The entries (i, j) with i <= j that these rows of a `PSD` cone hold."""
    diagonal = triangle_rows(order, np.arange(order), np.arange(order))
    i = np.searchsorted(diagonal, rows, "right") - 1
    return i, i + rows - diagonal[i]
