"""The result of `linprog` and `quadprog`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchopt2.core.result import Result


class Sensitivity(NamedTuple):
    """How far some constraints are from their bounds, and the objective's derivative by those."""

    residual: Tensor
    marginals: Tensor


@dataclass(frozen=True, repr=False, kw_only=True)
class LinearResult(Result):
    """A `Result` that also has what SciPy's `linprog` gives, under its names."""

    ineqlin: Sensitivity
    eqlin: Sensitivity
    lower: Sensitivity
    upper: Sensitivity

    @property
    def slack(self) -> Tensor:
        """b_ub - A_ub x."""
        return self.ineqlin.residual

    @property
    def con(self) -> Tensor:
        """b_eq - A_eq x."""
        return self.eqlin.residual
