"""The linearized residual for a sparse Jacobian.

Moré's search for the damping λ takes several factorizations for each radius. Here the step is the
exact one within a small subspace, which grows by solves with one factor of JᵀJ + λI (Davidson's
method). That factor has the last iteration's λ, and is replaced only if it serves badly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.layout import Layout
from torchopt2.core.records import State
from torchopt2.core.vector import Array, host
from torchopt2.linalg.equilibrate import scaled
from torchopt2.linalg.trust_region import Diagonal
from torchopt2.optim.base.trust_step import Proposal
from torchopt2.optim.smooth.least_squares.linearized import Linearized
from torchopt2.problems.autodiff import pulled
from torchopt2.problems.smooth import Point

_MOST_VECTORS, _PER_FACTOR = 12, 3
_WORTHWHILE = 1.02  # the growth of the predicted reduction for which another vector is added


class SparseModel(Linearized):
    _weights: Array | None = None

    def __init__(self, problem: Any, point: Point, state: State) -> None:
        J, self._state = problem.structure.jacobian(point), state
        self._factored: tuple[Any, float] | None = None
        # Less damping would let rounding push the step along directions that change nothing.
        self._least = max(1e-14, (30 * problem.eps) ** 2)
        residual = host(problem.residual_graph(point).output.detach())
        lengths: Any = np.bincount(J.indices, J.data**2, J.shape[1]) ** 0.5
        if getattr(problem, "shrink", None) is not None:
            self._weights = factors = _reweighting(problem.shrink, point.residual, state)
            J, residual = scaled(J, factors, np.ones(J.shape[1])), residual / factors
        super().__init__(problem, point, state, J, residual, lengths)

    def correction(self, step: Tensor, change: Tensor) -> Tensor:
        weights = 1.0 if self._weights is None else change.new_tensor(self._weights)
        return super().correction(step, weights * change)

    def _solver(self, residual: Array, free: Any) -> Callable[[float], Proposal]:
        factors = 1 / self._scale if free is None else free / self._scale
        J = scaled(self._J, np.ones(len(residual)), factors)
        space = _Subspace(J, residual)

        def within(radius: float) -> Proposal:
            damping, before, solves = self._state.get("damping", 0.0), 0.0, 0
            best = space.solve(radius, self._least)
            while best[1].decrease > _WORTHWHILE * before and solves < _MOST_VECTORS:
                step, solution = best
                if solves and not solves % _PER_FACTOR:
                    damping = solution.multiplier
                error = J.T @ (residual + J @ step) + (solution.multiplier + self._least) * step
                if not space.add(self._solve(J, damping, error if solves else space.gradient)):
                    break
                before, best = solution.decrease * bool(solves), space.solve(radius, self._least)
                solves += 1
            step, solution = best
            self._state["damping"] = solution.multiplier
            self._damped = lambda error: -factors * self._solve(J, solution.multiplier, J.T @ error)
            return Proposal(
                self._point.x.new_tensor(step * factors), solution.length, solution.decrease
            )

        return within

    def _solve(self, J: Any, damping: float, b: Array) -> Array:
        """Solve with JᵀJ + λI, for a λ within a factor of ten of `damping`."""
        (m, n), system = J.shape, self._problem.structure.system
        damping, (last, used) = max(damping, self._least, 1e-12), self._factored or (None, 0.0)
        if last is not J or not used / 10 < damping < 10 * used:
            self._factored = J, damping
            while not system.factor(None, J, np.full(n, damping), np.ones(m)) and damping < 1:
                damping *= 100
        return system.solve(b, np.zeros(m), 0.0)[0]


@torch.enable_grad()
def _reweighting(shrink: Callable[[Tensor], Tensor], residual: Any, state: State) -> Array:
    """Return factors for the rows of a residual that a robust loss has shrunk.

    They give the model a mixture of two curvatures: the loss's own, with which the end converges
    fast, and that of iteratively reweighted least squares, which never overshoots. The fraction of
    the second falls while steps do as predicted.
    """
    ratio, caution = state.get("ratio", 0.5), state.get("caution", 1.0)
    caution *= 4 if ratio < 0.5 else 1 / 3 if ratio > 1 else 1
    state["caution"] = caution = min(1.0, max(1e-3, caution))
    layout = Layout(residual, "the residual")
    if any(dtype.is_complex for dtype in layout.dtypes):
        return np.ones(layout.size)
    r = layout.flatten(residual).cpu().double().requires_grad_()
    slope = pulled(shrunk := shrink(r), r, torch.ones_like(r), create_graph=True)
    own = 1 + shrunk * pulled(slope, r, torch.ones_like(r)) / slope**2
    mixed = own.clamp(min=0).lerp(shrunk / (r * slope), caution).detach()
    return mixed.where((mixed > 0) & mixed.isfinite(), 1.0).sqrt().numpy()


class _Subspace:
    """An orthonormal basis V that begins with the gradient, and the QR factorization of JV."""

    def __init__(self, J: Any, residual: Array) -> None:
        self._J, self._residual, self.gradient = J, residual, J.T @ residual
        self._V: list[Array] = []
        self._Q: list[Array] = []
        self._R, self._slopes = np.zeros((0, 0)), np.zeros(0)
        self.add(self.gradient)

    def add(self, vector: Array) -> bool:
        """Return whether the vector was new."""
        vector, parts = _orthogonalized(vector, self._V)
        if not 1e-10 * abs(parts).max() < parts[-1] < math.inf:
            return False
        image, column = _orthogonalized(self._J @ vector, self._Q)
        self._V.append(vector)
        self._Q.append(image)
        self._R = np.pad(self._R, (0, 1))
        self._R[:, -1], self._slopes = column, np.append(self._slopes, self.gradient @ vector)
        return True

    def solve(self, radius: float, ridge: float) -> tuple[Array, Any]:
        """Return the step within a radius, and the solution of the small problem."""
        _, values, right = np.linalg.svd(self._R)
        right = right[::-1]
        solution = Diagonal(right @ self._slopes, values[::-1] ** 2 + ridge).solve(radius)
        terms = (weight * v for weight, v in zip(solution.step @ right, self._V, strict=True))
        return sum(terms, 0 * self.gradient), solution


def _orthogonalized(vector: Array, basis: list[Array]) -> tuple[Array, Array]:
    """Return the unit vector of what a basis leaves, and the coordinates in all of them."""
    parts = np.zeros(len(basis) + 1)
    for _ in range(2):
        for i, unit in enumerate(basis):
            parts[i] += (part := unit @ vector)
            vector = vector - part * unit
    parts[-1] = np.linalg.norm(vector)
    return vector / (parts[-1] or 1.0), parts
