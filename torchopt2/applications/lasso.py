"""The lasso, posed for the splitting method."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt2.applications.splitting import PrimalDual, SeparableQP, solve_separable
from torchopt2.conic.cones.symmetric import barrier_prox
from torchopt2.core import checks, inference
from torchopt2.core.flat import norm
from torchopt2.core.layout import Layout
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import Iterate, SplittingResult
from torchopt2.implicit.functional import Functional, attach, penalty
from torchopt2.implicit.solution import is_asked
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.problems.linear_loss import SquaredLoss
from torchopt2.prox import L1
from torchopt2.termination.budget import Limits
from torchopt2.termination.measures import relative
from torchopt2.termination.tolerances import tolerances_for


@at_full_precision
@inference.left
def lasso(
    A: Any,
    b: Any,
    lam: float | Tensor,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    differentiable: bool = False,
) -> SplittingResult:
    """Minimize |Ax - b|²/2 + lam·|x|₁. Zeros in x are exact.

    Args:
        A: Dense or sparse, from torch, NumPy or SciPy.
        b, lam: A target for each row of A, and the positive weight of the penalty.
        tol: Bounds the duality gap, relative to the objective. The others are as for `minimize`.
        differentiable: Give `result.x` gradients to `b`, to `lam` and to a dense `A`.

    Returns:
        A `SplittingResult` whose `dual` is the residual b - Ax, scaled to be feasible for the dual
        problem.

    The method, "splitting", is Douglas-Rachford splitting with Halpern's restarts. Its small linear
    system is that of Deng et al., "An Enhanced ADMM-based Interior Point Method for Linear and
    Conic Optimization", but it is not their ABIP.
    """
    given = lam.reshape(()) if isinstance(lam, Tensor) and lam.numel() == 1 else None
    weight = checks.number("lam", lam if given is None else given.item(), positive=True)
    loss = SquaredLoss(A, b)
    loss.check_finite()
    limits = Limits(tol, max_iter, None, time_limit, callback, progress)
    live = is_asked(differentiable) and loss.drops_gradient
    if live and isinstance(loss.features, SparseMatrix):
        raise ValueError("differentiable=True gives no gradient to a sparse A: make it dense")
    with torch.no_grad():
        targets = loss.targets.detach()
        layout = Layout(loss.features.T @ targets, "A")
        result = solve_separable(partial(_lasso, weight), loss.features, targets, layout, limits)
    if not differentiable:
        return result
    features, l1 = A if live else loss.features, L1(weight if given is None else given)

    def squares(x: Tensor) -> tuple[Tensor, Tensor]:
        return (features @ x[0] - loss.targets).square().sum()[None, None] / 2, x[:, :0]

    problem = Functional(squares, layout.dtype, layout.eps, regularizer=penalty([l1], layout))
    return attach(result, problem, layout, result.x)


def _lasso(lam: float, A: Tensor | SparseMatrix, b: Tensor) -> SeparableQP:
    def prox(w: Tensor, beta: float | Tensor, mu: float) -> Tensor:
        """Treat x as the difference of two positive parts, each with its barrier."""
        smooth = barrier_prox(mu and mu / beta)
        return smooth(w - lam / beta) - smooth(-w - lam / beta)

    def with_dual(x: Tensor) -> PrimalDual:
        residual = b - A @ x
        dual = residual * (lam / max(lam, float((A.T @ residual).abs().max())))
        return PrimalDual(x, dual, value(x, residual), float(dual.dot(b - dual / 2)))

    def value(x: Tensor, residual: Tensor | None = None) -> float:
        residual = b - A @ x if residual is None else residual
        return float(residual.dot(residual) / 2 + lam * x.abs().sum())

    def is_exact(x: Tensor) -> bool:
        """A tiny `lam` drowns in the rounding of Aᵀ(b - Ax), and the dual bound with it."""
        descent, lengths = A.T @ (b - A @ x), (A.T.square() @ torch.ones_like(b)).sqrt()
        errors = torch.where(x == 0, (descent.abs() - lam).relu(), descent - lam * x.sign())
        terms = lengths * (norm(b) + lengths.dot(x.abs()))
        return relative(errors, terms) <= tolerances_for(torch.finfo(x.dtype).eps).stationarity

    return SeparableQP(A, A.T @ b, prox, with_dual, value, is_exact)
