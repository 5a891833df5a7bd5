"""What a cone must provide: a `Cone` for users, a `ConeBatch` for solvers, and its scaling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchopt2.core import checks


class ConeScaling:
    """The scaling W of a batch's slacks s and multipliers y, for which Wy = W⁻ᵀs = λ.

    Its methods also take vectors that are stacked along a further first dimension.

    Attributes:
        point: λ.
    """

    point: Tensor

    @cached_property
    def root(self) -> Tensor:
        """For each cone, a matrix G with GᵀG = WᵀW."""
        units = self.point.new_ones(self.point.shape[-1]).diag()
        return self.apply(units[:, None]).permute(1, 2, 0)

    def blocks(self) -> Tensor:
        """Return WᵀW for each cone."""
        units = self.point.new_ones(self.point.shape[-1]).diag()
        return self.square(units[:, None]).transpose(0, 1)

    def apply(self, v: Tensor) -> Tensor:
        """Return Wv."""
        raise NotImplementedError

    def transpose(self, v: Tensor) -> Tensor:
        """Return Wᵀv."""
        return self.apply(v)

    def square(self, v: Tensor) -> Tensor:
        """Return WᵀWv."""
        return self.transpose(self.apply(v))

    def centering(self, center: float, unit: Tensor, dy: Tensor, wy: Tensor, ws: Tensor) -> Tensor:
        """Return what raises the products of s and y by `center`, less the error that a step makes
        in them. `unit` is the s of the central pair, `wy` is WΔy, and `ws` is W⁻ᵀΔs."""
        raise NotImplementedError

    def boundary_rate(self, wy: Tensor, ws: Tensor) -> float:
        """Return 1 over the step length that reaches the boundary, or 0 if no formula gives it."""
        return 0.0

    def allows(self, dy: Tensor, ws: Tensor, least: float = 0.0) -> bool:
        """Without that formula: return whether a step stays inside, with a centrality of
        `least`."""
        return True


class ConeBatch:
    """`count` cones of one kind and size, as the last two dimensions of a tensor.

    Attributes:
        order, width: The size of each cone, and its rows.
        degree: The parameter of each cone's barrier.
        is_expanded: Its scaling enters a sparse system as a diagonal and two terms of rank one.
    """

    is_symmetric: ClassVar[bool] = False
    position: ClassVar[int] = 10
    """The batches of a product are sorted by this."""
    signed_rows: ClassVar[tuple[int, ...]] = ()
    """The rows that may be negative in the cone, though they have a scale of their own."""
    is_expanded = False
    degree = 1

    def __init__(self, count: int, order: int, device: torch.device) -> None:
        self.count, self.order, self.width, self.device = count, order, order, device

    @classmethod
    def of(cls, cones: Sequence[Any], device: torch.device) -> Self:
        """Return the batch of these `Cone`s."""
        return cls(len(cones), cones[0].size, device)

    def project(self, x: Tensor, dual: bool = False) -> Tensor:
        """Return the nearest point of the cone, or of its dual."""
        raise NotImplementedError

    def dual_prox(self, weight: float | Tensor, y: Tensor) -> Tensor:
        """Return the prox of the dual cone's barrier. Without a formula for that, its limit at
        weight zero will do, the projection."""
        return self.project(y, dual=True)

    def central_pair(self) -> tuple[Tensor, Tensor]:
        """Return an s and a y of size about 1 that lie on the central path, at μ = 1."""
        raise NotImplementedError

    def scaling(self, s: Tensor, y: Tensor) -> ConeScaling:
        raise NotImplementedError

    def outside(self, x: Tensor, dual: bool = False) -> tuple[Tensor, float]:
        """Return x less its projection, and its lowest eigenvalue if it has a negative one."""
        return x - self.project(x, dual), 0.0

    def excess(self, x: Tensor, scales: Tensor, dual: bool = False) -> Tensor:
        """Return each row's relative error, for an x that has been divided by its `scales`."""
        return self.outside(x * scales, dual)[0] / scales

    def diagonal_rows(self) -> NDArray[Any] | None:
        """Return for each row the two whose scales have its scale as their geometric mean, with the
        shape (2, width). None gives every row its own."""
        return None

    def largest_entry(self, x: Tensor) -> float:
        return float(x.abs().max())


@dataclass(frozen=True)
class Cone:
    """A set that consecutive rows of b - Ax must lie in."""

    size: int

    _batch: ClassVar[type[ConeBatch]]
    _least_size: ClassVar[int] = 0
    _row_order: ClassVar[tuple[int, ...] | None] = None
    """The order in which the batch wants the rows, if it is not the user's."""

    def __post_init__(self) -> None:
        checks.count(f"the size of {type(self).__name__}", self.size, minimum=self._least_size)

    @property
    def rows(self) -> int:
        return self.size
