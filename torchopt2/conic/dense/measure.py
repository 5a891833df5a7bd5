"""The errors of a batch of dense linear or quadratic programs, which has been equilibrated."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.conic.dense.data import Programs
from torchopt2.conic.termination.measure import Floors, Measure
from torchopt2.linalg.stacks import diagonal, times


class _Stack(NamedTuple):
    matrices: Tensor

    def __matmul__(self, vectors: Tensor) -> Tensor:
        return times(self.matrices, vectors)


class StackedMeasure(Measure):
    """The `floors` of the same programs may be given, so that they need not be found again."""

    xp = torch

    def __init__(self, data: Programs, eps: float, floors: Floors | None = None) -> None:
        (P, self.c, A, self.b, count), sizes, self.eps = data, data.A.abs(), eps
        self.A, self.transposed, self.P = _Stack(A), _Stack(A.mT), _Stack(P)
        self.sizes, self.transposed_sizes = _Stack(sizes), _Stack(sizes.mT)
        self.quadratic_sizes = _Stack(P.abs())
        self.inequalities = torch.arange(A.shape[1], device=A.device) < count
        self.equalities = ~self.inequalities
        if floors is None:
            entries = sizes.where(sizes > 0, 1.0) if A.shape[1] else torch.ones_like(P[:, :1])
            rows = entries.amin(2)[:, : A.shape[1]]
            floors = self._floors(rows, entries.amin(1), diagonal(P))
        self.floors = floors

    def relative_errors(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the primal, dual and gap errors as three columns, and the objective's error."""
        *errors, uncertainty = self.errors(x, y, self.rows(x))
        return torch.cat(errors, 1).nan_to_num(torch.inf, torch.inf), uncertainty
