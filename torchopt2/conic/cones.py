"""The cones, as a user lists them."""

from __future__ import annotations

from dataclasses import dataclass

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
