"""DRSOM as published: a new model on span{-g, previous step} for every step.

The step minimizes the model within a trust region, or with a regularization that stands in for
one, and is accepted only if the loss falls by a fair share of the predicted amount.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchopt2.core.closure import Objective
from torchopt2.core.curvature import NoDoubleBackward
from torchopt2.core.optimizer import state_vector
from torchopt2.core.vector import Vector
from torchopt2.linalg.trust_region import Solution, Subproblem
from torchopt2.optim import subspace
from torchopt2.optim.subspace import Measurement, StepInfo
from torchopt2.optim.update import Update

ACCEPTABLE_RATIO = 0.01
TRIALS = 30


@dataclass
class Memory:
    """The numbers carried from step to step."""

    radius: float = 0.0
    twice_differentiable: bool = True


class PlainStep:
    """One step. Nothing is written until `Update.commit`."""

    def __init__(
        self,
        objective: Objective,
        states: Sequence[dict[str, Any]],
        options: dict[str, Any],
        update: Update,
    ) -> None:
        self.objective, self.options, self.update = objective, options, update
        self.memory = Memory(**options["memory"])
        self.previous = state_vector(objective.space, states, "direction")

    def take(self) -> StepInfo:
        objective, memory = self.objective, self.memory
        size = max(1.0, subspace.point_norm(objective))
        directions = [objective.gradient.scaled(-1.0), self.previous]
        found = self._measure(directions, size)
        if found is None:
            return StepInfo()

        problem = found.model.subproblem()
        radius = min(memory.radius or self.options["radius"] or 0.1 * size, found.edge)
        regularized = self.options["trust_region"] == "regularized"
        ratio = math.nan
        for _ in range(TRIALS):
            trial = self._solve(problem, radius, regularized)
            if trial.length == 0:
                return StepInfo(radius=radius, curvature=found.method)
            if not objective.has_closure:
                radius = subspace.untested_radius(radius, trial.length, size)
                break
            ratio = subspace.reduction_ratio(objective, directions, trial)
            limiting = regularized or trial.length > 0.9 * radius
            radius = subspace.next_radius(radius, trial.length, ratio, limiting=limiting)
            if ratio >= ACCEPTABLE_RATIO:
                break
        else:
            return StepInfo(ratio=ratio, radius=radius, curvature=found.method)

        memory.radius = radius
        descent, inertia = trial.step.tolist()
        with self.update.commit(memory):
            self.previous.scale_(inertia).add_(directions[0], descent)
            self.update.move(self.previous, max(descent, 0.0))
        return StepInfo(
            accepted=True,
            step_sizes=(descent, inertia),
            multiplier=self.update.multiplier,
            length=trial.length,
            ratio=ratio,
            radius=radius,
            curvature=found.method,
        )

    def _solve(self, problem: Subproblem, radius: float, regularized: bool) -> Solution:
        if regularized and self.objective.gradient_norm > 0:
            # This weight keeps the step inside the radius, and fades as the gradient does.
            return problem.solve_regularized(self.objective.gradient_norm / radius)
        return problem.solve(radius)

    def _measure(self, directions: Sequence[Vector], size: float) -> Measurement | None:
        objective = self.objective
        method = self.options["curvature"] if objective.has_closure else "exact"
        if method == "auto":
            if self.memory.twice_differentiable:
                try:
                    found = subspace.measure(objective, directions, "exact", 0.0)
                    if found is not None:
                        return found
                except NoDoubleBackward:
                    self.memory.twice_differentiable = False
            method = "differences"
        # The distances at which truncation and rounding errors balance.
        power = 1 / 3 if method == "interpolation" else 1 / 2
        distance = subspace.precision(objective) ** power * size
        return subspace.measure(objective, directions, method, distance)
