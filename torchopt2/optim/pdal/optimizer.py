"""The primal-dual augmented Lagrangian method, for smooth constrained problems."""

from __future__ import annotations

from typing import Any

from torch.optim.optimizer import ParamsT

from torchopt2.core.records import State
from torchopt2.optim.constrained.optimizer import ConstrainedOptimizer
from torchopt2.optim.constrained.rule import Iteration
from torchopt2.optim.constrained.state import CommonState
from torchopt2.optim.pdal.iteration import LagrangianIteration
from torchopt2.optim.pdal.options import LagrangianOptions
from torchopt2.optim.pdal.sparse.iteration import BarrierIteration
from torchopt2.optim.pdal.sparse.state import BarrierState
from torchopt2.optim.pdal.state import LagrangianState
from torchopt2.problems.constrained import ConstrainedProblem, Sample


class AugmentedLagrangianRule(LagrangianOptions):
    def begin(self, problem: ConstrainedProblem, sample: Sample, state: State) -> Iteration:
        if self.is_sparse(problem, sample, CommonState(state)):
            return BarrierIteration(self, problem, sample, BarrierState(state))
        return LagrangianIteration(self, problem, sample, LagrangianState(state))


class AugmentedLagrangian(ConstrainedOptimizer):
    """The primal-dual augmented Lagrangian method, with exact second derivatives.

    The objective and the constraints must be smooth. `step(closure)` takes one iteration. The
    closure returns `to2.Constrained(loss, ineq, eq)`, and `step` returns what it returned at the
    point before the step.

    Args:
        params, lr, bounds, tol, process_group: As for `PenaltySQP`.
        inequalities: "active-set" (the default), or "interior" for a barrier on them and on bounds.
        solver: "dense" factorizes the KKT matrix. "cg" forms only the Jacobian, for the constraint
            preconditioner. "matrix-free" forms nothing. "sparse" finds the patterns of both
            derivatives and factorizes on the host, always with a barrier, and with a line search
            that has no `objective_weight` or `radius`. "auto" takes that for a sparse problem of
            more than 100 variables, and otherwise the first that is affordable.
        curvature: "exact", "differences", or "auto" for the first until it fails.
        objective_weight: The first weight ν of the objective against the penalty.
        gamma: The weight γ of the constraints' curvature in the Hessian.
        radius: The first trust-region radius.
        rescale, starts, start_iterations, spread, seed: As for `PenaltySQP`.

    Reference: Griffin and Zhou, "A Nonlinear Regression Perspective on a Primal-Dual Augmented
    Lagrangian", a talk at the Southern California Optimization Day, 2014.
    """

    rule = AugmentedLagrangianRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        bounds: Any = None,
        tol: float | None = None,
        inequalities: str = "active-set",
        solver: str = "auto",
        curvature: str = "auto",
        objective_weight: float | None = None,
        gamma: float = 1.0,
        radius: float | None = None,
        rescale: bool = True,
        starts: int = 1,
        start_iterations: int = 20,
        spread: float | None = None,
        seed: int = 0,
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(
            inequalities=inequalities,
            solver=solver,
            curvature=curvature,
            objective_weight=objective_weight,
            gamma=gamma,
            radius=radius,
            rescale=rescale,
            starts=starts,
            start_iterations=start_iterations,
            spread=spread,
            seed=seed,
        )
        super().__init__(params, lr, rule, process_group, bounds, tol)
