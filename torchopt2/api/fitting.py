"""What a fit has beyond a minimization: robust losses, and the parameters' covariance."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.problems.function import ResidualProblem, flat_residual


def _over_z(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Return function(z)/z, which is 1 to rounding for a tiny z, with no 0/0 in its gradient."""
    return lambda z: function(safe := z.clamp(min=torch.finfo(z.dtype).eps)) / safe


_MOST_ENTRIES = 10**8  # of a dense Jacobian
# SciPy's ρ(z), over z.
_LOSSES: dict[str, Callable[[Tensor], Tensor]] = {
    "soft_l1": lambda z: 2 / (1 + (1 + z).sqrt()),
    "huber": lambda z: (2 * (large := z.clamp(min=1)).sqrt() - 1) / large,
    "cauchy": _over_z(torch.log1p),
    "arctan": _over_z(torch.atan),
}


def shrinking(loss: str, f_scale: float) -> Callable[[Tensor], Tensor] | None:
    """Return the map to a residual whose square is the robust loss, or None for the plain one."""
    checks.choice("loss", loss, ("linear", *_LOSSES))
    scale = checks.number("f_scale", f_scale, positive=True)
    if loss == "linear":
        return None
    return lambda r: r * _LOSSES[loss]((r * r.conj()).real / scale**2).sqrt()


def cost(
    residual: Callable[[Any], Any], shrink: Callable[[Tensor], Tensor] | None, x: Any
) -> Tensor:
    return flat_residual(residual(x), shrink).square().sum() / 2


def check_covariance(problem: ResidualProblem, x: Tensor) -> None:
    """Refuse a fit, before it is solved, whose covariance would need too large a matrix."""
    if problem.size > 1_000:
        rows = len(problem.residual_graph(problem.evaluate(x)).output)
        if problem.size * max(rows, problem.size) > _MOST_ENTRIES:
            raise ValueError(
                f"covariance=True takes a dense Jacobian of at most {_MOST_ENTRIES:,} entries, and "
                f"this one is {rows:,} by {problem.size:,}: ask for jacobian=True"
            )


def jacobians(problem: ResidualProblem, x: Any) -> tuple[Tensor, Tensor]:
    """Return the Jacobian of the residual at a user's point, and that of the shrunk residual.

    One that is sparse, and too large to be stored otherwise, is in the COO layout.
    """
    problem.units = None
    problem.budget.max_evaluations = math.inf
    problem.budget.deadline = math.inf
    matrices = []
    for shrink in dict.fromkeys([problem.shrink, None]):
        problem.shrink = shrink
        graph = problem.residual_graph(point := problem.evaluate(problem.layout.flatten(x)))
        if problem.structure is None or len(graph.output) * problem.size <= _MOST_ENTRIES:
            matrices.append(problem.cheapest_jacobian(graph))
        else:
            J = problem.structure.jacobian(point).tocoo()
            entries = torch.sparse_coo_tensor(
                torch.from_numpy(np.array(J.coords)), J.data, J.shape, check_invariants=False
            )
            matrices.append(entries.to(point.x).coalesce())
    return matrices[-1], matrices[0]


def covariance(jacobian: Tensor, cost: float | Tensor, eps: float) -> Tensor:
    """Return s²(JᵀJ)⁻¹, where s² is twice the cost over the degrees of freedom.

    Parameters that the data do not determine get infinite entries, as all do without such degrees.
    A stack of Jacobians takes a column of costs.
    """
    *rows, m, n = jacobian.shape
    if m <= n:
        return jacobian.new_full((*rows, n, n), math.inf)
    jacobian = jacobian.where(jacobian.isfinite().flatten(-2).all(-1)[..., None, None], 0.0)
    tops = jacobian.abs().amax(-2, keepdim=True)
    tops = torch.where(tops > 0, tops, 1.0)
    _, values, right = torch.linalg.svd(jacobian / tops, full_matrices=False)
    known = values > 16 * eps * values[..., :1]
    noise = (2 * cost / (m - known.sum(-1, keepdim=True)).to(values)).sqrt()
    root = right / tops * (noise / values).where(known, 0.0)[..., None]
    unknown = (right * ~known[..., None]).norm(dim=-2, keepdim=True) > eps**0.25
    return (root.mT @ root).masked_fill(unknown | unknown.mT, math.inf)
