"""Steps that minimize a linearized residual, within a radius and perhaps within bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core.flat import Operator
from torchopt2.core.records import State
from torchopt2.core.vector import Array, host
from torchopt2.linalg.trust_region import Diagonal
from torchopt2.optim.base.trust_step import Proposal
from torchopt2.optim.smooth.least_squares.model import Model
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.smooth import Point

_MOST_ON_HOST = 5000  # entries of a Jacobian. A larger one is first made square where it is


def projected(
    propose: Callable[[float], Proposal],
    product: Operator,
    bounds: Bounds,
    point: Point,
    radius: float,
) -> Proposal:
    """Return the projection of a step on the bounds, shortened until the model falls along it."""
    for _ in range(30):
        proposal = propose(radius)
        if (step := _clipped(proposal.step, point, bounds)) is proposal.step:
            break
        proposal = Proposal(
            step, proposal.length, -float(step.dot(point.gradient + product(step) / 2))
        )
        if proposal.decrease > 0:
            break
        radius = proposal.length / 4
    return proposal


def _clipped(step: Tensor, point: Point, bounds: Bounds) -> Tensor:
    """Return the step cut at the bounds, or itself. It ends just past them, to round onto them."""
    reach = bounds.room(point.x, -step) * (1 + 4 * torch.finfo(step.dtype).eps)
    beyond = step.abs() > reach
    return torch.where(beyond, reach.copysign(step), step) if bool(beyond.any()) else step


class Linearized(Model):
    """The model |r + Jp|²/2, for a J on the host whose columns have these `lengths`.

    Each variable is measured by the longest that its column has been, so units do not matter.

    Attributes:
        within: Gives the step for a radius, with no regard to bounds that it would pass.
    """

    corrections = 3
    _damped: Callable[[Array], Array]
    """Gives the step for any residual, at the damping and in the variables of the last one."""

    def __init__(
        self, problem: Any, point: Point, state: State, J: Any, residual: Array, lengths: Array
    ) -> None:
        self._problem, self._point, self._J, self._residual = problem, point, J, residual
        lengths = np.maximum(lengths, host(state["lengths"])) if "lengths" in state else lengths
        state["lengths"], self._scale = (
            point.x.new_tensor(lengths),
            np.where(lengths > 0, lengths, 1.0),
        )
        self._free: Any = (
            None if point.bound_multipliers is None else problem.free(point).cpu().numpy()
        )
        self.within = self._solver(residual, self._free)
        self.radius = float(np.hypot.reduce(self._scale * host(point.x), initial=0.0)) or float(
            np.hypot.reduce(residual, initial=0.0)
        )

    def _solver(self, residual: Array, free: Any) -> Callable[[float], Proposal]:
        """Return `within` for a residual, and for the `free` variables or else all."""
        raise NotImplementedError

    def propose(self, radius: float) -> Proposal:
        if self._free is None:
            return self.within(radius)
        J, point = self._J, self._point
        return projected(
            self._refitted,
            lambda v: v.new_tensor(J @ host(v) @ J),
            self._problem.bounds,
            point,
            radius,
        )

    def correction(self, step: Tensor, change: Tensor) -> Tensor:
        return step.new_tensor(self._damped(host(change) - self._J @ host(step)))

    def bent(self, step: Tensor, correction: Tensor) -> Tensor | None:
        """A correction that rivals the step would lead out of the trust region."""
        first, second = (
            np.hypot.reduce(self._scale * host(v), initial=0.0) for v in (step, correction)
        )
        if not second <= first / 2:
            return None
        step = step + correction
        return step if self._free is None else _clipped(step, self._point, self._problem.bounds)

    def _refitted(self, radius: float) -> Proposal:
        """Stop each variable at the bound that it would pass, and fit the others again."""
        first, free, point = self.within(radius), self._free, self._point
        step, fixed = first.step, torch.zeros_like(point.x)
        for _ in range(10):
            if (clipped := _clipped(step, point, self._problem.bounds)) is step:
                break
            stopped = clipped != step
            free, fixed = free & ~stopped.cpu().numpy(), torch.where(stopped, clipped, fixed)
            step = fixed + self._solver(self._residual + self._J @ host(fixed), free)(radius).step
        if step is first.step:
            return first
        image = self._J @ host(step)
        decrease = -float(image @ (self._residual + image / 2))
        return Proposal(step, first.length, decrease) if decrease > 0 else first


class SVDModel(Linearized):
    """The model from the SVD of J, which unlike JᵀJ keeps all its digits."""

    _basis: Tensor | None = None

    def __init__(self, problem: Any, point: Point, state: State) -> None:
        graph = problem.residual_graph(point)
        J, residual = problem.jacobian_of(graph), graph.output.detach()
        if J.numel() > _MOST_ON_HOST and len(J) > len(point.x):
            self._basis, reduced = torch.linalg.qr(torch.cat([J, residual.to(J)[:, None]], 1))
            J, residual = reduced[:, :-1], reduced[:, -1]
        matrix = host(J)
        lengths = np.hypot.reduce(matrix, initial=0.0)  # the squares themselves may underflow
        super().__init__(problem, point, state, matrix, host(residual), lengths)

    def _solver(self, residual: Array, free: Any) -> Callable[[float], Proposal]:
        scale = self._scale if free is None else np.where(free, self._scale, math.inf)
        left, values, right = np.linalg.svd(self._J / scale, full_matrices=False)
        kept = np.flatnonzero(values > 4 * self._problem.eps * values[0])[::-1]
        model = Diagonal((residual @ left * values)[kept], values[kept] ** 2)

        def within(radius: float) -> Proposal:
            solution = model.solve(radius)
            gains = -values[kept] / (values[kept] ** 2 + solution.multiplier)
            self._damped = lambda error: ((error @ left)[kept] * gains) @ right[kept] / scale
            step = self._point.x.new_tensor(solution.step @ right[kept] / scale)
            return Proposal(step, solution.length, solution.decrease)

        return within

    def correction(self, step: Tensor, change: Tensor) -> Tensor:
        basis = self._basis
        return super().correction(step, change if basis is None else change.to(basis) @ basis)

    def fit_linear_variables(self) -> Point | None:
        """Return the best fit of the linear variables, if the residual dwarfs every effect.

        From a start of ones on data in thousands, short steps would bend the curve out of shape.
        Telling which variables are linear takes a gradient for each.
        """
        problem, point = self._problem, self._point
        lengths = np.hypot.reduce(self._J, initial=0.0)
        effect = math.hypot(*lengths * host(point.x))
        if not 0 < 3 * effect < math.hypot(*self._residual):
            return None
        linear = np.array([self._is_linear(i, length) for i, length in enumerate(lengths)])
        if not linear.any():
            return None
        trial = problem.evaluate(point.x + self._solver(self._residual, linear)(math.inf).step)
        return trial if trial.finite and trial.value < point.value / 2 else None

    def _is_linear(self, i: int, length: float) -> bool:
        """Return whether a variable's slope changes as it would with a constant column of J.

        The probe is short and keeps the sign, since the function may not bear a leap.
        """
        point, x = self._point, self._point.x.clone()
        if not (slope := float(point.gradient[i])):
            return False
        x[i] -= math.copysign(float(x[i].abs() or x.abs().max()) / 2, slope)
        trial = self._problem.evaluate(x)
        gradient = (
            trial.gradient
            if trial.bound_multipliers is None
            else trial.gradient + trial.bound_multipliers
        )
        expected = slope + float(trial.x[i] - point.x[i]) * length * length
        return trial.finite and abs(float(gradient[i]) - expected) <= 1e-3 * abs(slope)
