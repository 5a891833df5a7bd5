"""Recovering a signal from the squared moduli of linear measurements."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchopt2.applications.phase_problem import ModifiedLM, PhaseProblem, WirtingerFlow
from torchopt2.core import checks, inference
from torchopt2.core.precision import at_full_precision
from torchopt2.core.result import Iterate, Result
from torchopt2.linalg.operators import CodedDiffraction, LinearMap, MatrixMap
from torchopt2.optim.base.descent import Descent
from torchopt2.termination.budget import Limits

__all__ = ["CodedDiffraction", "phase_retrieval"]

_METHODS = {
    "inexact-lm": ModifiedLM(exact=False),
    "exact-lm": ModifiedLM(exact=True),
    "wirtinger": WirtingerFlow(),
}


@torch.no_grad()
@at_full_precision
@inference.left
def phase_retrieval(
    A: Tensor | LinearMap,
    intensities: Tensor,
    method: str = "inexact-lm",
    *,
    x0: Tensor | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_evals: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Iterate], object] | None = None,
    progress: bool = False,
) -> Result:
    """Find x with |Ax|² = intensities, up to a global phase.

    `result.fun` is the mean of (|Ax|² - intensities)²/4. With too few measurements the method can
    converge to a local minimum, where that is not near zero.

    Args:
        A: A real or complex matrix, or an object with `forward` and `adjoint`, such as a
            `CodedDiffraction`.
        intensities: Shaped like Ax.
        method: "inexact-lm", "exact-lm" or "wirtinger".
        x0: The start. By default the spectral one.
        tol: Bounds the largest entry of the gradient. By default just above its rounding error.
            The other arguments are as for `minimize`.

    References: Ma, Liu and Wen, "Globally Convergent Levenberg-Marquardt Method for Phase
    Retrieval"; Candès, Li and Soltanolkotabi, "Phase Retrieval via Wirtinger Flow". Here a line
    search guards the steps of both, and the spectral start bounds its weights.
    """
    rule = _METHODS[checks.choice("method", method, _METHODS)]
    if not isinstance(intensities, Tensor) or not intensities.is_floating_point():
        raise TypeError("intensities must be a real floating-point tensor: |Ax|², not Ax")
    if not bool(intensities.isfinite().all()) or intensities.numel() == 0:
        raise ValueError("intensities must be finite and not empty")
    if isinstance(A, Tensor):
        if A.dim() != 2 or intensities.shape != A.shape[:1]:
            raise ValueError(
                f"A must have shape (m, n) and intensities (m,), got {tuple(A.shape)} and "
                f"{tuple(intensities.shape)}"
            )
        matrix = A.to(torch.promote_types(A.dtype, intensities.dtype))
        operator: LinearMap = MatrixMap(matrix)
        signal = matrix.new_zeros(A.shape[1])
    elif isinstance(A, LinearMap):
        operator, signal = A, _signal(A, intensities)
    else:
        raise TypeError(f"A must be a tensor, or have forward and adjoint, got {type(A).__name__}")
    if x0 is not None and (not isinstance(x0, Tensor) or x0.shape != signal.shape):
        raise ValueError(f"x0 must be a tensor of shape {tuple(signal.shape)}")

    problem = PhaseProblem(operator, intensities, signal)
    if not 0 < problem.gain < math.inf:
        raise ValueError("A must be finite and not zero")
    layout = problem.layout
    start = problem.spectral_start() if x0 is None else layout.flatten(x0.to(signal))
    if tol is None:
        tol = 100 * problem.eps * problem.unit * layout.largest(start)
    limits = Limits(tol, max_iter, max_evals, time_limit, callback, progress)
    return Descent(problem, rule, limits, method).solve(start)


def _signal(A: LinearMap, intensities: Tensor) -> Tensor:
    """Return a tensor with the signal's shape and dtype, which only the operator knows."""
    shape = tuple(intensities.shape)
    for dtype in (intensities.dtype, intensities.dtype.to_complex()):
        try:
            signal = A.adjoint(intensities.to(dtype, copy=True))
            image = A.forward(signal)
        except RuntimeError as error:
            cause: Exception | None = error
            continue
        if image.shape == shape:
            return signal
        cause = None
    raise ValueError(
        f"intensities have shape {shape} and {intensities.dtype}, which A does not give"
    ) from cause
