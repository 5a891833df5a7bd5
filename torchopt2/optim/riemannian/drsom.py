"""DRSOM on a manifold: the same subspace model, in the coordinates around each point.

Two exact Hessian products would cost more than the rest of a step. So by default the curvature
along the last step comes from the change that it made in the gradient, and that along the gradient
from one more value. Every few steps, CG finds a direction in the gradient's Krylov space.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchopt2.closures.objective import Objective
from torchopt2.core.flat import norm
from torchopt2.core.records import State
from torchopt2.core.vector import Array, host
from torchopt2.manifolds.problem import Pullback, Site
from torchopt2.optim.drsom.optimizer import DRSOM
from torchopt2.optim.drsom.plain import DRSOMRule
from torchopt2.optim.riemannian.rule import ManifoldOptimizer, ManifoldRule, newton_cg
from torchopt2.optim.stochastic.manifolds import ManifoldObjective
from torchopt2.problems.smooth import Point, Problem


@dataclass(frozen=True, kw_only=True)
class RiemannianDRSOMRule(ManifoldRule, DRSOMRule):
    usual_interval = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.extra_directions is not None:
            raise ValueError("extra_directions cannot be honoured on a manifold")

    @property
    def _takes_secants(self) -> bool:
        """Without expansions the caller may be on minibatches, whose gradients do not compare."""
        default = self.curvature == "auto" and self.hessian is None and self.directions == 2
        return default and self._krylov_interval() > 0

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        assert isinstance(point, Site)
        if "steps" in state:
            state["steps"] = torch.stack([point.chart.project(step) for step in state["steps"]])
        wanted = problem.wants_curvature
        if self._takes_secants:  # only the next expansion needs a graph
            problem.wants_curvature = (state.get("count", 0) + 2) % self._krylov_interval() == 0
        try:
            end = Pullback(self.space(problem), point).take(partial(super().iterate, state=state))
        finally:
            problem.wants_curvature = wanted
        if end is not None and self._takes_secants:
            state["change"] = end.gradient - point.gradient
        return end

    def _subspace(
        self,
        problem: Problem,
        point: Point,
        rows: list[Tensor],
        radius: float,
        rtol: float | None,
        state: State,
    ) -> tuple[Tensor, Array]:
        if self.curvature == "interpolation":
            return super()._subspace(problem, point, rows, radius, rtol, state)
        hessian = problem.hessian(point)
        if rtol is not None:
            solution = newton_cg(hessian, point.gradient, problem.preconditioner, rtol, radius)
            if length := norm(solution.x):
                curvature = -2 * (solution.decrease + float(solution.x.dot(point.gradient)))
                return solution.x[None] / -length, np.array([[curvature / length / length]])
        basis = torch.stack([self._descent(problem, point), *rows])
        known = rows and "change" in state and self._takes_secants
        # Between nearly parallel directions, the secant's error would pass for curvature.
        if known and abs(float(basis[0].dot(basis[1]))) < 0.8:
            Q = _by_secant(problem, point, basis, state)
            if np.isfinite(Q).all():
                return basis, Q
        return basis, host(torch.stack([basis @ hessian(row) for row in basis]))


def _by_secant(problem: Problem, point: Point, basis: Tensor, state: State) -> Array:
    """Return the Hessian on a descent direction and the last step, for the price of one value."""
    length = norm(state["steps"][0])
    mixed, last = host(basis @ state["change"]) / length
    # Far enough that rounding does not swamp the second-order term.
    h = max(length, math.sqrt(1e3 * problem.noise(point.value) / (abs(last) or 1.0)))
    slope = (problem.value(-h * basis[0]) - point.value) / h
    return np.array([[2 * (slope + float(basis[0].dot(point.gradient))) / h, mixed], [mixed, last]])


class RiemannianDRSOM(ManifoldOptimizer, DRSOM):
    """DRSOM on `geoopt.ManifoldParameter`s, which may be mixed with ordinary ones.

    The model has the Riemannian gradient and Hessian, and the previous step is transported.

    The arguments are as for `DRSOM`, but `extra_directions` is refused, and `krylov_interval` is 4
    by default. `weight_decay` shrinks ordinary parameters, and changes nothing on a sphere or for
    orthonormal columns.

    The plain variant is after Tang, Toh, Xiao and Ye, "A Riemannian Dimension-Reduced Second-Order
    Method with Application in Sensor Network Localization" (2024). It is that method with
    `curvature="exact"` and `krylov_interval=0`.
    """

    rule = RiemannianDRSOMRule

    def _objective_class(self) -> type[Objective]:
        return ManifoldObjective if self._takes_minibatch_step else Objective
