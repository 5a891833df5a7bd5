"""A smooth function within bounds, as one without them on the variables that are free to move."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, norm
from torchopt2.core.layout import Layout
from torchopt2.problems.base import Graph
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.function import FunctionProblem, ResidualProblem
from torchopt2.problems.smooth import Point


class BoundedProblem(FunctionProblem):
    """Evaluates at the nearest point within the bounds.

    A bound is active if the gradient would lead its variable across. A point's `gradient` is zero
    for those, its `bound_multipliers` have the rest, and the Hessian's rows and columns for them
    are zero.
    """

    given_bounds: Bounds

    def __init__(self, function: Callable[[Any], Any], layout: Layout, bounds: Bounds) -> None:
        super().__init__(function, layout)
        self.given_bounds = bounds
        self._converted: tuple[Tensor | None, Bounds] = None, bounds

    @property
    def bounds(self) -> Bounds:
        """The bounds in the problem's units."""
        if self._converted[0] is not self.units:
            self._converted = self.units, Bounds(*map(self.inward, self.given_bounds))
        return self._converted[1]

    def free(self, point: Point) -> Tensor:
        """Return which variables are neither at an active bound nor fixed."""
        return (point.bound_multipliers == 0) & (self.bounds.lower < self.bounds.upper)

    def inwards(self, x: Tensor, step: Tensor) -> Tensor:
        """Return the step, reversed in each variable that has more room on its other side."""
        ahead, behind = self.bounds.room(x, -step), self.bounds.room(x, step)
        return torch.where((ahead < step.abs()) & (ahead < behind), -step, step)

    def _evaluate(self, x: Tensor) -> Point:
        return super()._evaluate(x.clamp(*self.bounds))

    def _point(self, x: Tensor, value: float, gradient: Tensor, graph: Graph | None) -> Point:
        bound_multipliers = gradient * (x == torch.where(gradient > 0, *self.bounds))
        point = super()._point(x, value, gradient - bound_multipliers, graph)
        point.bound_multipliers = bound_multipliers
        return point

    def hessian(self, point: Point) -> Operator:
        product, free = super().hessian(point), self.free(point)
        return lambda vector: free * product(free * vector)

    def dense_hessian(self, point: Point) -> Tensor:
        free = self.free(point)
        return super().dense_hessian(point) * free * free[:, None]

    def change(self, point: Point, x: Tensor) -> Tensor | None:
        """Return how the whole gradient differs at x, or None if it is not finite there."""
        nearby = self.evaluate(x)
        if not nearby.finite:
            return None
        assert nearby.bound_multipliers is not None and point.bound_multipliers is not None
        return (nearby.gradient + nearby.bound_multipliers) - (
            point.gradient + point.bound_multipliers
        )

    def _difference(self, point: Point, vector: Tensor) -> Tensor:
        if norm(vector) == 0:
            return vector
        step, total = self.difference_step(point.x, vector), torch.zeros_like(vector)
        fits = self.inwards(point.x, step * vector) * vector > 0
        for part, h in ((vector * fits, step), (vector * ~fits, -step)):
            if bool(part.any()):
                total += self.difference_quotient(lambda x: self.change(point, x), point.x, part, h)
        return total


class BoundedResidualProblem(BoundedProblem, ResidualProblem):
    """Half the squared norm of a residual, within bounds."""

    def residual_at(self, x: Tensor) -> Tensor:
        return super().residual_at(x.clamp(*self.bounds))
