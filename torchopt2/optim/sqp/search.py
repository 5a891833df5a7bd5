"""The weak Wolfe search of penalty SQP.

Sufficient decrease is asked of the penalty function. The rise in slope, which BFGS needs, is asked
of the Lagrangian, unless it is the constraints that limit the step.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.optim.base.line_search import Trial, search_path
from torchopt2.optim.constrained.rule import violation_ceiling
from torchopt2.optim.sqp.direction import PenaltyQP, SQPDirection
from torchopt2.problems.constrained import Sample

_DECREASE = 1e-4


class PenaltySearch:
    """A search along an SQP direction, from a point where the Lagrangian's gradient is `slope`.

    Attributes:
        merit: The penalty function at the start.
        limited: The constraints decide the length of the step.
        overshot: A trial had a lower penalty function, but lay too far from the constraints, or on
            a flat tail of one.
    """

    def __init__(self, model: PenaltyQP, direction: SQPDirection, slope: Tensor) -> None:
        self._model, self._direction, rows = model, direction, model.rows
        weights, step, reduction = direction
        self._mu = model.state.mu
        self.merit, self._lagrangian = self._functions(model.sample, model.values)[:2]
        self.noise, self._curvature = model.noise(self.merit), -float(slope.dot(step))
        # Without rounding, the first is always the lower.
        self._slope = min(self._mu * float(model.gradient.dot(step)) - reduction, -self._curvature)
        binding = (weights != 0) & (weights > rows.lower) & (weights < rows.upper)
        self.limited, self.overshot = bool(binding.any()) or not self._curvature > 0, False
        self._ceiling = math.inf
        if not model.state.restoring:
            self._ceiling = violation_ceiling(model.state.ceiling, model.violation, model.sample.x)
        self._correction: Tensor | None = None
        self._may_correct = self.limited

    def run(self) -> Trial | None:
        """Return the accepted trial, or None if there is none."""
        origin, eps = Trial(0.0, self.merit, self._slope, None), self._model.problem.eps
        options = {"decrease": _DECREASE, "wolfe_curvature": 0.5}
        return search_path(self._visit, origin, 1.0, "weak-wolfe", self.noise, eps, **options)

    def _functions(self, point: Sample, values: Tensor) -> tuple[float, float, float]:
        """Return the penalty function, the Lagrangian and the violation at a point."""
        rows, penalized = self._model.rows, slice(self._model.rows.penalized)
        objective, violation = self._mu * rows.objective(point), rows.violation(values)
        weighted = float(self._direction.weights[penalized].dot(values[penalized]))
        return objective + violation, objective + weighted, violation

    def _visit(self, t: float) -> Trial:
        model, (weights, step, _) = self._model, self._direction
        x = model.sample.x.add(step, alpha=t)
        point = model.problem.sample(
            x if self._correction is None else x.add(self._correction, alpha=t * t)
        )
        if not point.finite:
            return Trial(t, math.nan, math.nan, point)
        values = model.rows.values(point)
        (value, lagrangian, violation), rise = self._functions(point, values), math.nan
        may_correct, self._may_correct = self._may_correct, False
        if value < self.merit and (violation > self._ceiling or self._strays(point)):
            value, self.limited, self.overshot = math.nan, True, True
        elif value > self.merit + _DECREASE * t * self._slope + self.noise:
            decreased = lagrangian <= self._lagrangian - _DECREASE * t * self._curvature
            self.limited = decreased or not self._curvature > 0
            if may_correct and self._correct_path(values):
                return self._visit(t)
            if not self.limited:  # a parabola through the Lagrangian suggests where to try next
                rise = self._slope + 2 * (value - self.merit - t * self._slope) / t
        elif not model.rows.differentiable(point) or model.problem.leaps(model.sample, point):
            value = math.nan
        elif self.limited:
            rise = max(0.0, self._rise(weights, point)) if self._curvature > 0 else 0.0
        else:
            rise = self._rise(weights, point)
        return Trial(t, value, rise, point, lambda: not torch.equal(point.x, model.sample.x))

    def _strays(self, point: Sample) -> bool:
        model = self._model
        return not model.state.restoring and model.problem.strays(model.sample, point)

    def _rise(self, weights: Tensor, point: Sample) -> float:
        """Return the Lagrangian's slope, scaled so that it starts as the penalty function's."""
        slope = float(self._model.lagrangian(weights, point).dot(self._direction.step))
        return slope * -self._slope / self._curvature

    def _correct_path(self, values: Tensor) -> bool:
        """Curve the path by a second-order correction, and return whether one was found.

        `values` are the rows at the end of the full step, which curved constraints have spoilt.
        """
        model, (weights, step, _) = self._model, self._direction
        seen = torch.addmv(values, model.matrix, step, alpha=-1)
        correction = model.solve(self._mu, weights, seen).step - step
        if 1e-8 * norm(step) < norm(correction) < norm(step):
            self._correction = correction
        return self._correction is not None


def slide(model: PenaltyQP, direction: Tensor, length: float) -> Sample | None:
    """Return the lowest point along a unit direction, among lengths that double or halve."""
    rows, mu, best = model.rows, model.state.mu, None
    lowest = mu * rows.objective(model.sample) + model.violation
    lowest -= model.noise(lowest)
    for factor, start, count in ((2.0, length, 40), (0.5, length / 2, 3)):
        for power in range(count):
            point = model.problem.sample(model.sample.x + start * factor**power * direction)
            value = mu * rows.objective(point) + rows.violation(rows.values(point))
            if value < lowest and rows.differentiable(point):
                best, lowest = point, value
            elif best is not None or factor > 1:
                break
        if best is not None:
            break
    return best
