"""The linear support vector machine, whose dual is posed for the splitting method."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt2.applications.splitting import PrimalDual, SeparableQP, solve_separable
from torchopt2.conic.cones.symmetric import barrier_prox
from torchopt2.core import checks
from torchopt2.core.layout import Layout
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import Iterate, SplittingResult
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.problems.linear_loss import LogisticLoss
from torchopt2.termination.budget import Limits


@torch.no_grad()
@at_full_precision
def svm(
    X: Any,
    y: Any,
    C: float = 1.0,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
) -> SplittingResult:
    """Minimize |w|²/2 + C·Σ max(0, 1 - y(X w + bias)).

    Args:
        X: Samples by features, dense or sparse.
        y: Two values, of which the larger is the positive class.
        C: The positive weight of the hinge losses.
        tol: Bounds the duality gap, relative to the objective. The others are as for `minimize`.

    Returns:
        A `SplittingResult` whose `x` is a dict of "weight" and "bias", and whose `dual` holds the
        samples' multipliers. The method and its reference are those of `lasso`.
    """
    loss, C = LogisticLoss(X, y), checks.number("C", C, positive=True)
    loss.check_finite()
    X, y = loss.features, loss.targets
    if not 0 < int((y > 0).sum()) < len(y):
        raise ValueError("y must hold both classes")
    limits = Limits(tol, max_iter, None, time_limit, callback, progress)
    return solve_separable(
        partial(_svm, C), X, y, Layout({"weight": X.T @ y, "bias": y[0]}, "X"), limits
    )


def _svm(C: float, X: Tensor | SparseMatrix, y: Tensor) -> SeparableQP:
    positive = y > 0
    count = int(positive.sum())

    def prox(w: Tensor, beta: float | Tensor, mu: float) -> Tensor:
        """z is y times the multipliers, which lie in [0, C]."""
        smooth = barrier_prox(mu and mu / beta)
        return y * (smooth(y * w) - smooth(y * w - C))

    def room(z: Tensor) -> Tensor:
        return z.abs().minimum(C - z.abs()).relu()

    def with_dual(z: Tensor) -> PrimalDual:
        up, down = float((z * positive).sum()), -float((z * ~positive).sum())
        z = torch.where(
            positive, z * (min(up, down) / (up or 1)), z * (min(up, down) / (down or 1))
        )
        weight = X.T @ z
        scores, square = X @ weight, float(weight.dot(weight)) / 2
        bias = (y - scores).sort().values[count - 1]  # where the hinges' slope changes sign
        x = torch.cat([weight, bias[None]])
        return PrimalDual(x, y * z, value(x, scores), float(y.dot(z)) - square)

    def value(x: Tensor, scores: Tensor | None = None) -> float:
        hinges = (1 - y * ((X @ x[:-1] if scores is None else scores) + x[-1])).relu()
        return float(x[:-1].dot(x[:-1])) / 2 + C * float(hinges.sum())

    return SeparableQP(X.T, y, prox, with_dual, value, normal=torch.ones_like(y), room=room)
