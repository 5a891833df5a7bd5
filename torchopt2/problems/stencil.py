"""The Jacobian of a long computation on few variables, such as an integrator, in one batch.

There the time goes into launching small operations. Autograd needs some thirty calls' worth of
them, and `torch.vmap` evaluates all points of a difference stencil in about two.
"""

from __future__ import annotations

import warnings
from itertools import islice

import torch
from torch import Tensor

from torchopt2.core.flat import Operator
from torchopt2.problems.autodiff import nodes
from torchopt2.problems.constraints import Bounds

_MOST_VARIABLES, _LEAST_OPERATIONS, _MOST_FAILURES = 30, 1_000, 3


class Stencil:
    """Takes central differences of fourth order, and rejects those that are not accurate.

    Args:
        size, output: The number of variables, and the residual with its graph.

    Attributes:
        pays: The stencil is worth trying.
    """

    def __init__(self, size: int, output: Tensor) -> None:
        self._failures, few = 0, size <= _MOST_VARIABLES and output.dtype is torch.float64
        self.pays = few and any(True for _ in islice(nodes([output]), _LEAST_OPERATIONS, None))

    def jacobian(self, function: Operator, x: Tensor, bounds: Bounds | None) -> Tensor | None:
        """Return the Jacobian, or None if autograd must give it."""
        h = 1e-6 * x.abs().where(x != 0, 1.0)
        points = x + torch.cat([k * h.diag() for k in (1, -1, 2, -2)])
        if bounds is not None and not torch.equal(points.clamp(*bounds), points):
            return None
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore"):
                ahead, behind, far_ahead, far_behind = torch.vmap(function)(points).chunk(4)
        except Exception:  # the function branches on its values, or leaves torch
            self.pays = False
            return None
        near, far = ahead - behind, (far_ahead - far_behind) / 2
        if bool(((near - far).norm(dim=1) <= 1e-7 * near.norm(dim=1)).all() & near.any(1).all()):
            return ((4 * near - far) / (6 * h[:, None])).T
        self._failures += 1
        self.pays = self._failures < _MOST_FAILURES
        return None
