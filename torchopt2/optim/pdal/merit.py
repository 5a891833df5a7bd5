"""The primal-dual augmented Lagrangian merit function, in Griffin and Zhou's form.

For equalities c, with estimates y_e of the multipliers y, the merit function is

    ν·f + y_e·c + |c|²/2 + |c + y_e - y|²/2 + λ|x - x_k|²/2.

The objective is scaled down by ν where the classical method scales the penalty up, so y, which is
ν times the true multipliers, stays bounded. Inequalities have slacks that are minimized out.
Restoration is the same iteration with ν = 0 and y_e = 0, and is Levenberg-Marquardt while γ = 0.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.optim.constrained.units import row_scales
from torchopt2.optim.pdal.newton import Derivatives
from torchopt2.optim.pdal.options import LagrangianOptions
from torchopt2.optim.pdal.penalty import Penalty
from torchopt2.optim.pdal.state import LagrangianState
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.lagrangian import LagrangianHessian


class Merit:
    """The scaled terms of the merit function at one sample. They follow changes in the state.

    Attributes:
        dense: The Hessian is formed as a matrix.
        has_jacobian: So is the Jacobian.
    """

    def __init__(
        self,
        rule: LagrangianOptions,
        problem: ConstrainedProblem,
        sample: Sample,
        state: LagrangianState,
    ) -> None:
        self.rule, self.problem, self.sample, self.state = rule, problem, sample, state
        count = problem.constraints.size
        self.dense, self.has_jacobian = rule.forms(problem.size, count, problem.bounds is not None)
        places = torch.arange(count, device=sample.x.device)
        self.is_inequality = places < problem.constraints.inequalities

    def differentiable(self, sample: Sample) -> bool:
        """Return whether all derivatives at a sample are finite."""
        if self.has_jacobian:
            self.problem.rows(sample)
        return self.problem.differentiable(sample)

    def rescale(self) -> None:
        """Choose the scales of the objective and the constraints from their gradients here."""
        problem, sample, state = self.problem, self.sample, self.state
        if not self.rule.rescale:
            state.scales, state.gradient_norm = torch.ones_like(sample.constraints), 1.0
            return
        slope = norm(problem.gradient(sample))
        # Many constraints share the load, and CG suffers from a stiff penalty.
        if not self.has_jacobian:
            slope /= math.sqrt(max(1, min(problem.size, len(sample.constraints))))
        if state.least_gradient_norm is None:
            state.least_gradient_norm = min(1.0, slope) if slope > 1e-100 else 1.0
        state.gradient_norm = max(slope, state.least_gradient_norm)
        if not self.has_jacobian and state.accepted_residual < math.inf:
            return
        scales = row_scales(problem, sample, problem.row_lengths(sample))
        if state.accepted_residual < math.inf:
            # A gradient that fades must not lift its constraint for ever.
            scales = scales.clamp(max=state.first_scales * 1e3)
        else:
            state.first_scales = scales
        state.scales = scales

    def weight(self) -> float:
        """Return ν as the weight of the unscaled objective."""
        return self.state.weight / self.state.gradient_norm

    def multipliers(self) -> Tensor:
        """Return y for the scaled problem. In restoration it is the scaled violations."""
        state = self.state
        if state.restoring:
            return state.scales * self.problem.constraints.excess(self.sample.constraints)
        return state.multipliers * self.weight() / state.scales

    def estimates(self) -> Tensor:
        """Return y_e for the scaled problem. In restoration it is zero."""
        state = self.state
        if state.restoring:
            return torch.zeros_like(self.sample.constraints)
        return state.estimates * self.weight() / state.scales

    def infeasibility(self, sample: Sample) -> float:
        """Return the Euclidean norm of a sample's scaled violations."""
        excess = self.problem.constraints.excess(sample.constraints)
        return norm(self.state.scales * excess) if len(excess) else 0.0

    def penalty(self) -> Penalty:
        return Penalty(self.is_inequality, self.state.barrier * self.state.weight)

    def residuals(self, gradient: Tensor) -> tuple[float, float, float]:
        """Return the scaled errors in stationarity, in feasibility, and in the multipliers of the
        present subproblem, given the Lagrangian's `gradient`.
        """
        state, x, bounds = self.state, self.sample.x, self.problem.bounds
        slope = gradient / state.gradient_norm
        if bounds is not None:
            if state.barrier:
                barrier_slope = state.barrier * (1 / (bounds.upper - x) - 1 / (x - bounds.lower))
                slope = slope + barrier_slope.nan_to_num(0.0, 0.0, 0.0)
            slope = x - (x - slope).clamp(*bounds)
        values, y = state.scales * self.sample.constraints, self.multipliers()
        errors = (self.penalty().split(base + values)[0] - y for base in (y, self.estimates()))
        feasibility, mismatch = (float(e.abs().max()) if len(e) else 0.0 for e in errors)
        return float(slope.abs().max()), feasibility, mismatch

    def derivatives(self, weight: float, y: Tensor) -> Derivatives:
        """Return the Hessian of the Lagrangian with these weights, and the scaled Jacobian."""
        problem, sample, scales = self.problem, self.sample, self.state.scales
        H, multipliers = None, self.state.gamma * y * scales
        if self.state.restoring and self.state.gamma == 0:
            curvature = torch.zeros_like
            H = sample.x.new_zeros((problem.size,) * 2) if self.dense else None
        elif self.dense:
            H = problem.finite(LagrangianHessian(problem, sample, weight, multipliers).dense())
            curvature = H.mv  # type: ignore[assignment]
        else:
            curvature = LagrangianHessian(problem, sample, weight, multipliers)  # type: ignore[assignment]
        if self.has_jacobian:
            J = scales[:, None] * problem.rows(sample)
            return Derivatives(curvature, J.mv, J.T.mv, H, J, problem.budget.check_time)
        image = problem.image(sample) if len(scales) else lambda v: scales
        return Derivatives(
            curvature,
            lambda v: scales * image(v),
            lambda u: problem.combine(sample, scales * u),
            H,
            None,
            problem.budget.check_time,
        )
