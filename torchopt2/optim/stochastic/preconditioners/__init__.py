"""The preconditioners, and the choice among them.

Each divides the gradient's entries by their running root mean square, as Adam does. They differ in
the coordinates in which that is done.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.ranks import is_sharded
from torchopt2.optim.base.optimizer import is_curved
from torchopt2.optim.stochastic.preconditioners.diagonal import Diagonal
from torchopt2.optim.stochastic.preconditioners.eigenbasis import Eigenbasis
from torchopt2.optim.stochastic.preconditioners.whitening import Whitening

METRICS = ("auto", "diagonal", "kronecker")
KINDS = (Whitening, Eigenbasis)
_TABLE_ROWS, _TABLE_TALLNESS = 320, 16  # the rows of a table are seen too rarely to gain
_GAIN_SHARE = 0.8  # of the mean square, in the mean


def new_matrices(param: Tensor, metric: str, like: Tensor) -> dict[str, Tensor]:
    """Return the matrices that a parameter's state starts with, on the device of `like`."""
    if metric == "diagonal" or param.dim() < 2 or param.is_complex() or not param.numel():
        return {}
    if metric == "kronecker" and (matrices := Eigenbasis.new_matrices(param, like)):
        return matrices
    is_table = len(param) > max(_TABLE_ROWS, _TABLE_TALLNESS * math.prod(param.shape[1:]))
    if is_table or is_curved(param) or _holds_gains(param):
        return {}
    return Whitening.new_matrices(param, like)


def _holds_gains(param: Tensor) -> bool:
    """Return whether all entries start near one value, as gates and log-variances do. Those must
    be able to move together, which is just what whitening damps."""
    x = param.detach().float()
    moments: Any = torch.stack([x.mean(), x.square().mean()])
    mean, square = (moments.full_tensor() if is_sharded(param) else moments).tolist()
    return mean**2 > _GAIN_SHARE * square


def kind_of(state: dict[str, Any]) -> type[Diagonal]:
    """Return the preconditioner whose matrices a parameter's state holds."""
    return next((kind for kind in KINDS if not state.keys().isdisjoint(kind.keys)), Diagonal)
