"""The optimality conditions of quadratic programs."""

from __future__ import annotations

import torch
from torch import Tensor

from torchopt2.implicit import active
from torchopt2.implicit.conditions import Conditions, FactorizedConditions
from torchopt2.linalg.stacks import most, times


class Quadratic:
    """Minimize x·Px/2 + c·x where Ax <= b in the first `count` rows, and Ax = b in the others.

    The data's entries are near one.

    Args:
        learned: Which rows need gradients.
    """

    quadratic = True

    def __init__(
        self, P: Tensor, c: Tensor, A: Tensor, b: Tensor, count: int, learned: Tensor, eps: float
    ) -> None:
        self._data, self._count, self._learned, self.eps = (P, c, A, b), count, learned, eps

    def takes_dependent(self, x: Tensor, rows: Tensor) -> Tensor:
        return ~(rows & self._learned).any(1, keepdim=True)

    def factorized(self, at: Conditions) -> FactorizedConditions:
        return FactorizedConditions(at, self.eps)

    def conditions(self, x: Tensor, multipliers: Tensor) -> Conditions:
        P, c, A, b = self._data
        hessian, rows, values = P.detach(), A.detach(), times(A, x) - b
        terms = times(hessian.abs(), x.abs()) + c.detach().abs()
        sizes = x.abs() + 1e-3 * most(x.abs())
        eps = max(self.eps / 30, 1e-14)  # only the data are rounded, and not the arithmetic
        scales = active.Scales(sizes, terms + 1e-3 * most(terms), eps)
        chosen, kink = active.of_constraints(
            values.detach(), rows, multipliers, self._count, scales
        )
        chosen &= rows.any(-1)
        gradient = times(P, x) + c + times(A.mT, multipliers * chosen)
        residual, rows = torch.cat([gradient, values * chosen], 1), rows * chosen[..., None]
        target = x - gradient.detach()
        return Conditions(
            residual, target, hessian, torch.ones_like(x), rows, chosen, 1.0, sizes, kink
        )
