"""Small convex quadratic programs with bounds, by an active-set method that starts warm.

The duals of SQP's subproblems have this form. They are dense, often singular, and nearly the same
from one iteration to the next, so that a warm start usually ends after a single linear solve.
The pivots are chosen on the host in float64. A large matrix stays on its accelerator, where each
pivot's system is solved, and only vectors travel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.vector import Array, host, hosts

_EPS = float(np.finfo(np.float64).eps)
_RIDGE = 1e-12
_TINY = 32  # rows of a matrix that is cheaper to send than to wait for at each pivot


class BoxQP:
    """Minimizes x·Qx/2 + q·x subject to lower <= x <= upper, for any number of vectors q.

    Q is positive semidefinite, and the minimum must exist. Bounds may be infinite. `check` is
    called before each pivot, and may raise.

    Attributes:
        solves: The linear systems solved so far.
    """

    def __init__(
        self, Q: Tensor, lower: Tensor, upper: Tensor, *, check: Callable[[], None] = lambda: None
    ) -> None:
        stays = not Q.is_cpu and len(Q) > _TINY and Q.dtype is torch.float64
        sent, *self._bounds = hosts(Q.diagonal() if stays else Q, lower, upper)
        diagonal = np.abs(sent if stays else sent.diagonal())
        # With a unit diagonal, one ridge and one tolerance serve all variables.
        self._scale = 1 / np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0))
        matrix: Any = Q if stays else sent
        scale: Any = torch.from_numpy(self._scale).to(Q) if stays else self._scale
        self._Q = scale[:, None] * (matrix + matrix.T) * (scale / 2)
        self._lower, self._upper = (bound / self._scale for bound in self._bounds)
        self.solves, self._check = 0, check

    def solve(self, q: Tensor, start: Tensor | None = None) -> Tensor:
        costs, x = (host(q), np.zeros(len(q))) if start is None else hosts(q, start)
        x = self._pivot(costs * self._scale, (x / self._scale).clip(self._lower, self._upper))
        unscaled = np.where(x <= self._lower, self._bounds[0], x * self._scale)
        return torch.from_numpy(np.where(x >= self._upper, self._bounds[1], unscaled)).to(q)

    def _pivot(self, q: Array, x: Array) -> Array:
        """Move to the minimum over the free variables, then free some of the others."""
        Q, lower, upper = self._Q, self._lower, self._upper
        free, batch, refinements = (lower < x) & (x < upper), 4, 0
        gradient = q + (host(Q @ Q.new_tensor(x)) if isinstance(Q, Tensor) else Q @ x)
        for _ in range(100 + 20 * len(x)):
            noise = 8 * _EPS * (np.abs(q) + np.abs(x).sum())
            if refinements >= 2 or not (np.abs(gradient[free]) > noise[free]).any():
                violations = np.where(x <= lower, -gradient, gradient) - 4 * noise
                wanted = np.flatnonzero((violations > 0) & ~free & (lower < upper))
                if len(wanted) == 0:
                    break
                free[wanted[np.argsort(-violations[wanted])[:batch]]] = True
                batch, refinements = 2 * min(batch, len(x)), 0
            self._check()
            chosen = np.flatnonzero(free)
            step, rows = self._newton(chosen, gradient[chosen])
            now = x[chosen]
            ends = np.where(step > 0, upper[chosen], lower[chosen])
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                reach = np.where(step != 0, (ends - now) / step, np.inf)
            length = min(1.0, reach.min())
            blocked = reach <= length
            x[chosen] = np.where(blocked, ends, now + length * step)
            gradient += length * rows if rows.ndim == 1 else (x[chosen] - now) @ rows
            free[chosen[blocked]] = False
            if blocked.any():  # one at a time cannot cycle
                batch, refinements = max(1, batch // 4), 0
            else:
                refinements += 1
        return x

    def _newton(self, chosen: Any, gradient: Array) -> tuple[Array, Array]:
        """Return Newton's step in the chosen variables, and their rows of Q, or from a device the
        step's product with those. A ridge keeps the step finite where the matrix is singular."""
        self.solves += 1
        ridge, Q = _RIDGE, self._Q
        while True:
            if isinstance(Q, Tensor):
                index, slope = Q.new_tensor(np.stack([chosen, gradient]))
                free_rows = Q[index.long()]
                matrix = free_rows[:, index.long()]
                matrix.diagonal().add_(ridge)
                solved = torch.linalg.solve_ex(matrix, -slope).result
                step, rows = hosts(solved, solved @ free_rows)
            else:
                rows = Q[chosen]
                try:
                    step = np.linalg.solve(rows[:, chosen] + ridge * np.eye(len(chosen)), -gradient)
                except np.linalg.LinAlgError:  # entries that have lost their scale swallow it
                    ridge *= 100
                    continue
            if not step @ gradient > 0:  # rounding has not made the matrix indefinite
                return step, rows
            ridge *= 100
