"""What a fit has beyond a minimization: robust losses, and the parameters' covariance."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt2.core import checks, memory
from torchopt2.core.layout import Layout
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


class Fit(NamedTuple):
    """The arguments that only `least_squares` has.

    Attributes:
        shrink: Maps a residual to one whose square is the robust loss. None for the plain loss.
    """

    shrink: Callable[[Tensor], Tensor] | None
    jacobian: bool
    covariance: bool
    absolute_sigma: bool

    @classmethod
    def of(cls, loss: str, f_scale: float, *flags: bool) -> Fit:
        """Check the arguments. The `flags` are the last three attributes."""
        checks.choice("loss", loss, ("linear", *_LOSSES))
        scale = checks.number("f_scale", f_scale, positive=True)

        def shrink(r: Tensor) -> Tensor:
            return r * _LOSSES[loss]((r * r.conj()).real / scale**2).sqrt()

        fit = cls(None if loss == "linear" else shrink, *map(checks.flag, cls._fields[1:], flags))
        if fit.absolute_sigma and fit.shrink:
            raise ValueError("a robust loss measures the noise itself: leave absolute_sigma out")
        return fit

    def covariance_of(self, jacobian: Tensor, residual: Any, eps: float, absent: int = 0) -> Tensor:
        """Return s²(JᵀJ)⁻¹ for the plain residual and its Jacobian, which may be a stack.

        Parameters that the data do not determine get infinite entries. `absent` rows are masked.
        """
        *rows, m, n = jacobian.shape
        if m - absent < n + (not self.absolute_sigma):
            return jacobian.new_full((*rows, n, n), math.inf)
        jacobian = jacobian.where(jacobian.isfinite().flatten(-2).all(-1)[..., None, None], 0.0)
        tops = jacobian.abs().amax(-2, keepdim=True)
        tops = torch.where(tops > 0, tops, 1.0)
        _, values, right = torch.linalg.svd(jacobian / tops, full_matrices=False)
        known = values > 16 * eps * values[..., :1]
        rank = known.sum(-1, keepdim=True).to(values)
        noise = 1.0 if self.absolute_sigma else self._noise(residual, rank, absent)
        root = right / tops * (noise / values).where(known, 0.0)[..., None]
        unknown = (right * ~known[..., None]).norm(dim=-2, keepdim=True) > eps**0.25
        return (root.mT @ root).masked_fill(unknown | unknown.mT, math.inf)

    @torch.enable_grad()
    def _noise(self, residual: Any, rank: Tensor, absent: int) -> Tensor:
        """Return Huber's s (Robust Statistics, 1981, section 7.6), from the first two derivatives
        of the loss by each residual. For the plain loss it is the usual one."""
        parts = [part.detach() for part in Layout(residual, "the residual").parts(residual)]
        real = [
            (torch.view_as_real(p.resolve_conj()) if p.is_complex() else p).clone() for p in parts
        ]
        given = [
            torch.view_as_complex(v.requires_grad_()) if p.is_complex() else v.requires_grad_()
            for p, v in zip(parts, real, strict=True)
        ]
        first = torch.autograd.grad(cost(list, self.shrink, given), real, create_graph=True)
        second = torch.autograd.grad(first, real, [torch.ones_like(part) for part in first])
        slopes, curvatures = (
            torch.cat([part.detach().reshape(*rank.shape[:-1], -1) for part in each], -1).to(rank)
            for each in (first, second)
        )
        m = slopes.shape[-1] - absent  # a masked row has no slope, and a curvature of 1
        mean, square = ((curvatures.pow(k).sum(-1, keepdim=True) - absent) / m for k in (1, 2))
        correction = 1 + rank / m * (square / mean**2 - 1)
        spread = (slopes.square().sum(-1, keepdim=True) / (m - rank)).sqrt()
        return (correction * spread / mean).where(mean > 0, torch.finfo(rank.dtype).max ** 0.75)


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


def check_room(count: int, rows: int, columns: int, covariance: bool) -> None:
    """Refuse a batch of fits whose Jacobians or covariances would not fit in memory."""
    if not memory.fits(4 * count * columns * max(rows, columns * covariance)):
        raise ValueError(
            f"Jacobians of {count:,} by {rows:,} by {columns:,} are too large for the memory: "
            "leave jacobian=True and covariance=True out, or solve fewer problems at a time"
        )


def jacobian(problem: ResidualProblem, x: Any) -> Tensor | None:
    """Return the Jacobian of the plain residual at a user's point, or warn that it is too large.

    One that is sparse, and too large to be stored otherwise, is in the COO layout.
    """
    problem.units = problem.shrink = None
    problem.budget.max_evaluations = problem.budget.deadline = math.inf
    graph = problem.residual_graph(point := problem.evaluate(problem.layout.flatten(x)))
    if (size := len(graph.output) * problem.size) > _MOST_ENTRIES and problem.structure is not None:
        J = problem.structure.jacobian(point).tocoo()
        entries = torch.sparse_coo_tensor(
            torch.from_numpy(np.array(J.coords)), J.data, J.shape, check_invariants=False
        )
        return entries.to(point.x).coalesce()
    if memory.fits(3 * size):
        return problem.cheapest_jacobian(graph)
    note = f"result.jacobian is None, since {size:,} dense entries do not fit in memory"
    warnings.warn(note, RuntimeWarning, stacklevel=7)
    return None
