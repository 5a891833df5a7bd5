"""Newton's method with adaptive cubic regularization."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.optim.optimizer import ParamsT

from torchopt2.core.flat import norm
from torchopt2.core.records import State
from torchopt2.linalg.lanczos import lanczos
from torchopt2.linalg.trust_region import Subproblem
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.base.rule import SolverRule, forcing
from torchopt2.optim.base.trust_step import Proposal, Spectral, first_radius, trust_step
from torchopt2.problems.smooth import Point, Problem


@dataclass(frozen=True, kw_only=True)
class CubicNewtonRule(SolverRule):
    solvers = ("dense", "lanczos")

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        # The weight σ of σ|s|³/3 is kept as the radius √(|g|/σ) that it implies on a flat model.
        slope = norm(point.gradient)
        radius = (slope / state["weight"]) ** 0.5 if "weight" in state else first_radius(point)

        if self.is_dense(problem.size):
            model = Spectral.of(problem.dense_hessian(point), point.gradient)

            def propose(radius: float) -> Proposal:
                return model.proposal(model.diagonal.solve_cubic(_weight(slope, radius)))

        else:
            hessian, target = problem.hessian(point), slope * forcing(slope, state)

            def propose(radius: float) -> Proposal:
                for space in lanczos(hessian, point.gradient, 200):
                    slopes = slope * np.eye(len(space.T))[0]
                    solution = Subproblem(slopes, space.T).solve_cubic(_weight(slope, radius))
                    if space.residual * abs(solution.step[-1]) <= target:
                        break
                return Proposal(space.vector(solution.step), solution.length, solution.decrease)

        following = trust_step(problem, point, state, propose, radius, soft=True)
        if following is not None:
            state["weight"] = _weight(slope, state["radius"])
        return following


def _weight(slope: float, radius: float) -> float:
    return min(max(slope / radius / radius, 1e-200), 1e200)


class CubicNewton(RuleOptimizer):
    """Minimizes the quadratic model plus σ|s|³/3, with σ adapted by the ratio test.

    Args:
        params, lr, process_group: As for `LBFGS`.
        solver: "dense", "lanczos" (matrix-free), or "auto": dense up to 100 variables.
        curvature, hessian: As for `Newton`.

    After Cartis, Gould and Toint, "Adaptive cubic regularisation methods for unconstrained
    optimization" (2011). Here σ is updated through the radius that it implies.
    """

    rule = CubicNewtonRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        solver: str = "auto",
        curvature: str = "auto",
        hessian: Callable[[Any], Any] | None = None,
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(solver=solver, curvature=curvature, hessian=hessian)
        super().__init__(params, lr, rule, process_group)
