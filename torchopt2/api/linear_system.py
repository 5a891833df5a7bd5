"""The front door to conjugate gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.flat import norm
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import Result, Status
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.termination.tolerances import default_tolerance


@torch.no_grad()
@at_full_precision
def cg(
    M: Any,
    b: Tensor,
    *,
    preconditioner: Tensor | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Result:
    """Solve Mx = b for a symmetric positive definite M.

    Args:
        M: A tensor, a `SparseMatrix`, or a function that multiplies a vector.
        preconditioner: A positive diagonal that stands for M, as `optimal_preconditioner` returns.
        tol: Bounds |b - Mx|/|b|, which is `result.optimality`. 1e-6, or 1e-4 in float32.
        max_iter: By default 100 times the length of b.

    Returns:
        A `Result` whose `fun` is x·Mx/2 - b·x.

    Reference: Hestenes and Stiefel, "Methods of Conjugate Gradients for Solving Linear Systems".
    """
    if not isinstance(b, Tensor) or b.dim() != 1 or not b.is_floating_point():
        raise TypeError("b must be a real floating-point vector")
    if not bool(b.isfinite().all()):
        raise ValueError("b must be finite")
    if not callable(M) and tuple(getattr(M, "shape", ())) != (len(b), len(b)):
        raise ValueError(f"M must be a function, or a matrix of shape {(len(b), len(b))}")
    d = torch.ones_like(b) if preconditioner is None else preconditioner
    if not isinstance(d, Tensor) or d.shape != b.shape or not bool(((d > 0) & d.isfinite()).all()):
        raise ValueError(f"preconditioner must be a tensor of {len(b)} positive numbers")
    tol = default_tolerance(torch.finfo(b.dtype).eps) if tol is None else checks.number("tol", tol)
    most = 100 * len(b) if max_iter is None else checks.count("max_iter", max_iter, minimum=0)
    apply: Callable[[Tensor], Tensor] = M if callable(M) else lambda v: M @ v
    x, left, nit, size, inverse = torch.zeros_like(b), b, 0, norm(b), 1 / d.to(b)
    status, message = Status.iteration_limit, "Reached max_iter."
    # The recurrence drifts from the true residual, which another round then starts from.
    while (error := norm(left)) > tol * size and nit < most:
        solution = conjugate_gradient(
            apply, left, rtol=0, atol=tol * size, max_iter=most - nit, precondition=inverse.mul
        )
        nit, rest = nit + solution.iterations, b - apply(x + solution.x)
        if solution.reason == "negative curvature" or not math.isfinite(norm(rest)):
            status, message = Status.numerical_error, "M is not positive definite, or not finite."
            break
        if nit < most and not norm(rest) < error:
            status, message = Status.stalled, "Rounding keeps the residual above tol."
            break
        x, left = x + solution.x, rest
    if (error := norm(left) / (size or 1.0)) <= tol:
        status, message = Status.converged, f"The relative residual is within {tol:.3g}."
    return Result(x, -float(x.dot(b + left)) / 2, status, message, "cg", nit, nit, error)
