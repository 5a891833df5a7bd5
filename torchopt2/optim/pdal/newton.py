"""Newton steps on the model, for the `free` variables and the `active` constraints."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, norm
from torchopt2.linalg.cg import conjugate_gradient


class Derivatives(NamedTuple):
    """The products with H, J and Jᵀ, and the matrices where those are affordable."""

    curvature: Operator
    image: Operator
    combine: Operator
    H: Tensor | None
    J: Tensor | None
    check_time: Callable[[], None]


def factorized_direction(
    derivatives: Derivatives,
    units: Tensor,
    gradient: Tensor,
    free: Tensor,
    active: Tensor,
    diagonal: Tensor,
    radius: float,
) -> tuple[Tensor, float]:
    """Return Newton's direction from the KKT system, and the shift that made it convex."""
    H, J = derivatives.H, derivatives.J
    assert H is not None and J is not None
    units = units[free]
    H = (H + diagonal.diag())[free][:, free] * units * units[:, None]
    J = (J[:, free] * active.sqrt()[:, None] * units)[active > 0]
    if len(J) > len(H):
        J = torch.linalg.qr(J, mode="r").R
    condensed, rhs = torch.addmm(H, J.T, J), -gradient[free] * units
    least = 1e-15 * float(condensed.diagonal().abs().max()) + 1e-300
    H.diagonal().add_(least)
    condensed.diagonal().add_(least)
    shift = 0.0
    if torch.linalg.cholesky_ex(condensed).info:
        shift = least - 1.1 * min(0.0, float(torch.linalg.eigvalsh(condensed)[0]))
        H.diagonal().add_(shift)
    corner = torch.diag(J.new_full((len(J),), -1.0))
    system = torch.cat([torch.cat([H, J.T], 1), torch.cat([J, corner], 1)])
    newton = torch.linalg.solve_ex(system, torch.cat([rhs, J.new_zeros(len(J))])).result[: len(H)]
    if not 0 < float(newton.dot(rhs)) < math.inf:
        newton, shift = rhs * (radius / norm(rhs)), least
    return torch.zeros_like(gradient).masked_scatter_(free, newton * units), shift


def iterative_direction(
    derivatives: Derivatives,
    diagonal: Tensor | None,
    gradient: Tensor,
    free: Tensor,
    active: Tensor,
    added: Tensor,
    radius: float,
    tol: float,
    normal: Tensor | None,
) -> Tensor:
    """Return Newton's direction by conjugate gradients, with the constraint preconditioner.

    `added` is added to H's diagonal, and `diagonal` stands in for that of H, if it is to
    precondition. If the `normal` gradient leads downhill, the step that cancels it comes first.
    """

    def apply(v: Tensor) -> Tensor:
        curved = torch.addcmul(derivatives.curvature(v), added, v)
        return (curved + derivatives.combine(active * derivatives.image(v))) * free

    precondition = None
    if diagonal is not None:
        diagonal = diagonal + added.clamp(min=1e-12)
        rows = (
            None
            if derivatives.J is None
            else (derivatives.J * active.sqrt()[:, None])[active > 1e-12]
        )
        precondition = _constraint_preconditioner(free / diagonal, rows)
        # Truncation would leave this part undone, and the penalty on it is steep.
        if (
            normal is not None
            and rows is not None
            and float(gradient.dot(back := precondition(normal))) > 0
        ):
            return -back
    size = float(gradient.abs().max())
    rtol = min(0.3, 0.3 * tol / size)
    limit = min(20 + 2 * len(gradient), 250)
    solution = conjugate_gradient(
        apply, -gradient, rtol=rtol, max_iter=limit, radius=radius, precondition=precondition
    )
    return solution.x


def _constraint_preconditioner(inverse: Tensor, rows: Tensor | None) -> Operator:
    """Return the inverse of D + JᵀJ, given that of the diagonal D, by a small Cholesky factor."""
    if rows is None or len(rows) == 0:
        return lambda v: inverse * v
    weighted = rows * inverse
    small = weighted @ rows.T
    small.diagonal().add_(1 + 1e-14 * float(small.diagonal().max()))
    factor = torch.linalg.cholesky(small)

    def apply(v: Tensor) -> Tensor:
        weights = torch.cholesky_solve((weighted @ v)[:, None], factor)[:, 0]
        return torch.addmv(inverse * v, weighted.T, weights, alpha=-1)

    return apply


def first_minimum(derivatives: Callable[[float], tuple[float, float]], most: float) -> float:
    """Return a zero of the derivative in (0, most], by bracketed Newton steps, or else `most`."""
    low, high, t = 0.0, math.inf, min(1.0, most)
    for _ in range(40):
        rate, curvature = derivatives(t)
        if rate < 0 and t >= most:
            break
        low, high = (t, high) if rate < 0 else (low, t)
        guess = t - rate / curvature if curvature > 0 else math.inf
        if abs(guess - t) <= 1e-9 * t:
            break
        t = min(most, guess if low < guess < high else (low + high) / 2)
    return t
