"""The linearized residual of a network, by a Cholesky factorization on its device.

The damped step -(JᵀJ + λI)⁻¹Jᵀr is also -Jᵀ(JJᵀ + λI)⁻¹r, and the smaller matrix is factorized.
Where both are too large, the step is the best within the span of some random rows of J.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchopt2.core.flat import Operator, norm
from torchopt2.core.records import State
from torchopt2.core.result import Status, Stop
from torchopt2.core.scalars import squared
from torchopt2.optim.base.trust_step import Proposal
from torchopt2.optim.smooth.least_squares.model import Model
from torchopt2.problems.network.jacobian import MOST_ENTRIES, RowJacobian

_FIRST_DAMPING = 1e-4  # at most, relative to the trace
_SKETCH = 2_000


class CholeskyModel(Model):
    """The damping is the same for all variables, as suits a network's weights."""

    soft = probes = True
    corrections = 6

    def __init__(
        self, problem: Any, x: Tensor, J: RowJacobian, residual: Tensor, state: State
    ) -> None:
        trace = problem.finite(J.squares())
        self._problem, self._J, self._residual = problem, J, residual.to(trace.dtype)
        self._into: Operator = torch.clone
        self._out: Operator = torch.clone
        m, n = J.shape
        if min(m, n) ** 2 > MOST_ENTRIES:
            self._gram = self._sketched(state)
        elif m <= n:
            self._gram, self._out = J.of_rows(), J.pull
        else:
            self._gram, self._into = J.of_variables(), J.pull
        self._diagonal = self._gram.diagonal().clone()
        # The first step is at most half as long as x, unless that would take a large damping.
        size, scale = squared(norm(problem.outward(x))), float(trace) or 1.0
        self.radius = max(size / (squared(norm(residual)) or 1.0), 1 / (_FIRST_DAMPING * scale))
        # Below this, rounding in the matrix or in J itself would steer the step.
        self._least = scale * max(torch.finfo(trace.dtype).eps / 10, problem.eps**2)

    def propose(self, radius: float) -> Proposal:
        damping = max(1 / radius, self._least)
        for factor in (1, 4, 4, 4, 4):  # near the least damping, rounding can spoil the step
            self._factor, damping = self._factorized(self._gram, self._diagonal, factor * damping)
            image = self._J.times(step := self._solve(self._residual))
            if (decrease := -float(image.dot(self._residual + image / 2))) > 0:
                break
        return Proposal(self._inward(step), 1 / damping, decrease)

    def correction(self, step: Tensor, change: Tensor) -> Tensor:
        linear = self._J.times(self._problem.outward(step).to(self._residual.dtype))
        return self._inward(self._solve(change - linear))

    def _inward(self, step: Tensor) -> Tensor:
        return self._problem.inward(step).to(self._problem.layout.dtype)

    def _solve(self, b: Tensor) -> Tensor:
        half = solve_triangular(self._factor, self._into(b)[:, None], upper=False)
        return -self._out(solve_triangular(self._factor.mT, half, upper=True)[:, 0])

    def _factorized(self, matrix: Tensor, diagonal: Tensor, shift: float) -> tuple[Tensor, float]:
        """Return the factor with at least this shift of the diagonal, and the shift."""
        self._factor = diagonal  # frees the last one
        for _ in range(40):
            self._problem.budget.check_time()
            matrix.diagonal().copy_(diagonal + shift)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                return factor, shift
            shift *= 4
        raise Stop(Status.numerical_error, "The curvature is not finite at this point.")

    def _sketched(self, state: State) -> Tensor:
        """Return BᵀB, where B is J times an orthonormal basis of the chosen rows. Rows with a large
        residual are more likely to be chosen."""
        J, squares = self._J, self._residual.square().cpu()
        state["sketches"] = state.get("sketches", 0) + 1
        random = torch.Generator().manual_seed(state["sketches"])
        chances = (squares / squares.mean()).nan_to_num() + 1
        keys = chances / torch.empty_like(chances).exponential_(generator=random)
        chosen = keys.topk(max(1, min(_SKETCH, MOST_ENTRIES // len(keys)))).indices.to(
            self._residual.device
        )
        among = (columns := J.of_rows(chosen))[chosen]
        ridge = torch.finfo(among.dtype).eps * float(among.trace()) or 1.0
        root = self._factorized(among, among.diagonal().clone(), ridge)[0].mT
        B = solve_triangular(root, columns, upper=True, left=False)

        def out(weights: Tensor) -> Tensor:
            weights = solve_triangular(root, weights[:, None], upper=True)[:, 0]
            return J.pull(weights.new_zeros(len(B)).index_copy_(0, chosen, weights))

        self._into, self._out = B.T.mv, out
        return B.T @ B
