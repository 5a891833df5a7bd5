"""DRSOM as published: at every step, a trust-region step on the gradient and the last steps.

Two directions need not hold the step that Newton's method would take, and the convergence
theory assumes that they nearly do. So the subspace is now and then grown by Lanczos, until the
model's gradient at the step has almost nothing left outside it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchopt2.closures.curvature import METHODS, fit_quadratic
from torchopt2.core import checks
from torchopt2.core.flat import norm
from torchopt2.core.records import State
from torchopt2.core.vector import Array, host
from torchopt2.linalg.lanczos import lanczos
from torchopt2.linalg.trust_region import ModelMinimizer, Subproblem
from torchopt2.optim.base.rule import CurvatureRule, forcing
from torchopt2.optim.base.trust_step import Proposal, first_radius, trust_step
from torchopt2.problems.smooth import Point, Problem

_KRYLOV_SIZE = 100


@dataclass(frozen=True, kw_only=True)
class DRSOMRule(CurvatureRule):
    curvatures = METHODS
    usual_interval: ClassVar[int] = 10

    radius: float | None = None
    trust_region: str = "radius"
    directions: int = 2
    extra_directions: Callable[[Any], Sequence[Any]] | None = None
    krylov_interval: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("trust_region", self.trust_region, ("radius", "fixed", "regularized"))
        if self.radius not in (None, math.inf):
            checks.number("radius", self.radius, positive=True)
        if self.trust_region == "fixed" and self.radius is None:
            raise ValueError("trust_region='fixed' needs a radius")
        if self.trust_region == "regularized" and self.radius == math.inf:
            raise ValueError("trust_region='regularized' needs a finite radius")
        checks.count("directions", self.directions)
        checks.function("extra_directions", self.extra_directions)
        if self.krylov_interval is not None:
            checks.count("krylov_interval", self.krylov_interval, minimum=0)
        if self.krylov_interval and self.curvature == "interpolation":
            raise ValueError("krylov_interval needs Hessian products, not 'interpolation'")

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        count = state["count"] = state.get("count", 0) + 1
        radius = self.radius or 0.1 * first_radius(point)
        if self.trust_region != "fixed" and radius < math.inf:
            radius = state.get("radius", radius)
        steps = list(state.get("steps", ()))
        others = [(d, norm(d)) for d in (*steps, *self._extra(problem, point))]
        rows = [d / length for d, length in others if 0 < length < math.inf]
        rtol, interval = forcing(norm(point.gradient), state), self._krylov_interval()
        expand = interval > 0 and count % interval == 0
        basis, Q = self._subspace(problem, point, rows, radius, rtol if expand else None, state)
        if not np.isfinite(Q).all():
            return None
        c, G = host(basis @ point.gradient), host(basis @ basis.T)
        model = Subproblem(c, Q, G, rtol=100 * torch.finfo(basis.dtype).eps)
        solutions: list[ModelMinimizer] = []

        def propose(radius: float) -> Proposal:
            proposal = self._solve(model, point, radius)
            solutions.append(proposal)
            return Proposal(
                basis.new_tensor(proposal.step) @ basis, proposal.length, proposal.decrease
            )

        if radius == math.inf and not model.curvatures[0] > 0:  # no minimizer without a radius
            radius = first_radius(point)
        soft = self.trust_region == "regularized"
        following = trust_step(problem, point, state, propose, radius, soft=soft)
        if following is not None:
            sizes, moved = solutions[-1].step, following.x - point.x
            used = steps and len(basis) > len(rows)
            inertia = sizes[len(basis) - len(rows)] / norm(steps[0]) if used else 0.0
            state["step_sizes"] = (float(-sizes[0] / norm(point.gradient)), float(inertia))
            if self.directions > 1:
                state["steps"] = torch.stack([moved, *steps][: self.directions - 1])
        return following

    def _descent(self, problem: Problem, point: Point) -> Tensor:
        """Return the unit vector along the gradient, preconditioned if that can be done."""
        mapped = (
            problem.preconditioner(point.gradient) if problem.preconditioner else point.gradient
        )
        return mapped / norm(mapped)

    def _krylov_interval(self) -> int:
        if self.krylov_interval is not None:
            return self.krylov_interval
        return (
            0
            if self.radius == math.inf or self.curvature == "interpolation"
            else self.usual_interval
        )

    def _solve(self, model: Subproblem, point: Point, radius: float) -> ModelMinimizer:
        if self.trust_region == "regularized":
            # This weight keeps the step inside the radius, and fades as the gradient does.
            return model.solve_regularized(max(norm(point.gradient) / radius, 1e-300))
        return model.solve(radius)

    def _extra(self, problem: Problem, point: Point) -> list[Tensor]:
        if self.extra_directions is None:
            return []
        with torch.enable_grad():
            given = self.extra_directions(problem.unflatten(point.x))
        try:
            return [problem.inward(problem.layout.flatten(vector).detach()) for vector in given]
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(
                "extra_directions must return a list of values shaped like x"
            ) from error

    def _subspace(
        self,
        problem: Problem,
        point: Point,
        rows: list[Tensor],
        radius: float,
        rtol: float | None,
        state: State,
    ) -> tuple[Tensor, Array]:
        """Return unit directions, the gradient first, and the Hessian on them.

        With `rtol`, the gradient's Krylov space is grown until it holds a step of that accuracy.
        """
        slope = norm(point.gradient)
        if self.curvature == "interpolation":
            basis = torch.stack([self._descent(problem, point), *rows])
            # Between nearly parallel directions the values' rounding would pass for curvature.
            frame, R = torch.linalg.qr(basis.T)
            with np.errstate(invalid="ignore"):
                return basis, host(R).T @ _interpolate(problem, point, frame.T) @ host(R)
        hessian = problem.hessian(point)
        for space in lanczos(hessian, point.gradient, 1 if rtol is None else _KRYLOV_SIZE):
            if rtol is not None:
                model = Subproblem(slope * np.eye(len(space.T))[0], space.T)
                step = self._solve(model, point, min(radius, 1e100)).step
                if space.residual * abs(step[-1]) <= rtol * slope:
                    break
        k, basis = len(space.T), torch.cat([space.basis, *(row[None] for row in rows)])
        Q = np.zeros((len(basis), len(basis)))
        Q[:k, :k] = space.T
        for i, row in enumerate(rows, k):
            Q[i] = Q[:, i] = host(basis @ hessian(row))
        return basis, Q


def _interpolate(problem: Problem, point: Point, basis: Tensor) -> Array:
    def change(step: Array) -> float:
        return problem.value(point.x + basis.new_tensor(step) @ basis) - point.value

    # The distance at which truncation and rounding errors balance, or less inside the domain.
    distance, slopes = problem.eps ** (1 / 3) * first_radius(point), host(basis @ point.gradient)
    for shrink in range(8):
        Q = fit_quadratic(change, np.full(len(basis), distance / 8**shrink), slopes)
        if np.isfinite(Q).all():
            break
    return Q
