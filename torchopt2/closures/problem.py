"""A closure and its parameters as a `Problem`, for one step of a full-batch optimizer."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchopt2.closures.adapter import Adapter
from torchopt2.closures.calls import Closure
from torchopt2.closures.curvature import loss_graph
from torchopt2.closures.objective import Objective
from torchopt2.core.layout import Layout
from torchopt2.core.ranks import is_sharded
from torchopt2.core.vector import Vector
from torchopt2.problems.autodiff import differentiate
from torchopt2.problems.base import Graph
from torchopt2.problems.smooth import Point, Problem


def whole_layout(params: Tensor | list[Tensor]) -> Layout:
    if any(map(is_sharded, [params] if isinstance(params, Tensor) else params)):
        raise ValueError(
            "params are sharded, and this method needs them whole: use DDP, or full_batch=False"
        )
    return Layout(params, "params")


class ClosureProblem(Problem):
    """A closure's loss. Curvature is available at `start`, the point where the parameters rest."""

    _other_batch = False
    takes_units = True

    def __init__(self, objective: Objective) -> None:
        params = objective.params
        super().__init__(whole_layout(params[0] if len(params) == 1 else params))
        self._objective = objective
        self._base: Point | None = None
        self.eps = max(self.eps, objective.resolution)
        self.shared = bool(objective.space.ranks.groups)
        x = self.layout.join([p.detach() for p in params]).clone()
        self.start = self._point(x, objective.value, objective.true_gradient)

    def use_units(self, units: Tensor | None) -> None:
        """Measure the variables in these units, `start` included."""
        self.units, start = units, self.start
        self.start = replace(start, x=self.inward(start.x), gradient=self.outward(start.gradient))

    def turn_to(self, closure: Closure) -> None:
        """From now on evaluate this closure, which is the same loss on another batch."""
        assert isinstance(self._objective.closure, Adapter)
        self._objective.closure.closure, self._other_batch = closure, True

    def value(self, x: Tensor) -> float:
        return self._objective.value_at(self._visit(x))

    def average(self, tensor: Tensor) -> Tensor:
        return self._objective.space.ranks.average(tensor)

    def residual_graph(self, point: Point) -> Graph:
        closure = self._objective.closure
        if self.start.graph is None:
            assert isinstance(closure, Adapter)
            loss_graph(self._objective)
            self.start.graph = Graph(self._objective.params, closure.last)
        return self.start.graph

    def residual_at(self, x: Tensor) -> Tensor:
        """Return the flat residual, or NaN outside its domain."""
        value = self.value(x)
        return self.residual_of(None) * (1.0 if math.isfinite(value) else math.nan)

    def residual_of(self, point: Point | None) -> Tensor:
        """Return that of the point which was evaluated last."""
        assert isinstance(self._objective.closure, Adapter)
        return self._objective.closure.last.detach()

    def _evaluate(self, x: Tensor) -> Point:
        return self._point(x, *self._objective.evaluate_at(self._visit(x)))

    def _gradient_graph(self, point: Point) -> Graph:
        if self.start.graph is None:
            params = self._objective.params
            parts = differentiate([loss_graph(self._objective)], params, create_graph=True)
            with torch.enable_grad():
                self.start.graph = Graph(params, self.gather(parts))
        return self.start.graph

    def _difference(self, point: Point, vector: Tensor) -> Tensor:
        if self._other_batch:
            self._base = self._base or self.evaluate(point.x)
        return super()._difference(self._base or point, vector)

    def _visit(self, x: Tensor) -> Vector:
        self.start.graph = None  # moving the parameters spoils it
        return self._objective.space.vector(self.layout.split(self.outward(x)))

    def _point(self, x: Tensor, value: float, gradient: Vector) -> Point:
        flat = self.layout.join(gradient.tensors).clone()  # it may be a view of `.grad`
        return Point(x, value, self.outward(flat), self.layout.largest(flat))
