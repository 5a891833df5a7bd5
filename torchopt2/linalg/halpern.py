"""Restarted Halpern iteration, for a fixed point of a firmly nonexpansive map.

Splitting methods spiral around their solution. Reflecting each step and pulling it toward an
anchor averages the spiral away, and moving the anchor now and then makes that converge linearly.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.scalars import Scalar, where

_SPREAD = 300.0  # the most that an entry's weight differs from the common one
_UNCERTAINTY = 0.3  # of the recent movement: a slack or a multiplier below it says nothing yet


class Halpern:
    """The iterate and its anchor. If not `anchored`, it is the plain over-relaxed iteration."""

    RELAXATION = 1.7
    count: Scalar
    total: Scalar

    def __init__(self, start: Tensor, anchored: bool = True) -> None:
        self.total, self.anchored = 0, anchored
        self.restart(start)

    def restart(self, point: Tensor) -> None:
        self.point = self.anchor = point
        self.count, self._first, self._last = 0, math.inf, math.inf

    def advance(self, step: Tensor, taken: Scalar = True) -> None:
        """Take a step, given the map's image of `point` less `point`.

        If the device decides whether it is `taken`, the counts are tensors until they are read.
        """
        if self.anchored:
            count = self.count.to(step) if isinstance(self.count, Tensor) else self.count
            point = self.point.add(step, alpha=2).lerp_(self.anchor, 1 / (count + 2))
        else:
            point = self.point.add(step, alpha=self.RELAXATION)
        self.skip(where(taken, point, self.point), taken)

    def skip(self, point: Tensor, steps: Scalar) -> None:
        """Go on from where this many steps have led."""
        self.point, self.count, self.total = point, self.count + steps, self.total + steps

    def is_due(self, residual: float) -> bool:
        """Whether to restart. Call it on the first step after a restart, and then now and then."""
        last, self._last = self._last, residual
        if self._first == math.inf:
            self._first = residual
            return False
        stalled = last < residual <= 0.8 * self._first
        return residual <= 0.2 * self._first or stalled or self.count >= 0.2 * self.total


def reweigh(weights: Tensor | float, above: Tensor, below: Tensor, movement: float) -> Tensor:
    """Move a diagonal metric halfway to the ratio of each complementary pair, as in an
    interior-point method. `movement` is the squared distance since the last restart."""
    uncertainty = _UNCERTAINTY * math.sqrt(movement / len(above)) + torch.finfo(above.dtype).tiny
    return (
        weights * ((above + uncertainty) / (below + uncertainty)).clamp(1 / _SPREAD, _SPREAD)
    ).sqrt()
