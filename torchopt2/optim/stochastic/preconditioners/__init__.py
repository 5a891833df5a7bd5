"""The preconditioners, and the choice among them.

Each divides the gradient's entries by their running root mean square, as Adam does. They differ in
the coordinates in which that is done.
"""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torchopt2.optim.base.optimizer import is_curved
from torchopt2.optim.stochastic.preconditioners.diagonal import Diagonal
from torchopt2.optim.stochastic.preconditioners.eigenbasis import Eigenbasis
from torchopt2.optim.stochastic.preconditioners.whitening import Whitening

METRICS = ("auto", "diagonal", "kronecker")
KINDS = (Whitening, Eigenbasis)
_TABLE_ROWS, _TABLE_TALLNESS = 320, 16  # the rows of a table are seen too rarely to gain


def new_matrices(param: Tensor, metric: str, like: Tensor) -> dict[str, Tensor]:
    """Return the matrices that a parameter's state starts with, on the device of `like`."""
    if metric == "diagonal" or param.dim() < 2 or param.is_complex() or not param.numel():
        return {}
    if metric == "kronecker" and (matrices := Eigenbasis.new_matrices(param, like)):
        return matrices
    is_table = len(param) > max(_TABLE_ROWS, _TABLE_TALLNESS * math.prod(param.shape[1:]))
    return {} if is_table or is_curved(param) else Whitening.new_matrices(param, like)


def kind_of(state: dict[str, Any]) -> type[Diagonal]:
    """Return the preconditioner whose matrices a parameter's state holds."""
    return next((kind for kind in KINDS if not state.keys().isdisjoint(kind.keys)), Diagonal)
