"""A closure on manifold parameters, as a function of the coordinates around them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchopt2.closures.objective import Move, Objective
from torchopt2.core.ranks import is_sharded
from torchopt2.core.vector import Vector
from torchopt2.manifolds import atlas
from torchopt2.manifolds.chart import Chart
from torchopt2.optim.base.optimizer import is_curved


def check_points(groups: Sequence[dict[str, Any]]) -> None:
    """Refuse a parameter that is not on its manifold, or is sharded."""
    for p in (p for group in groups for p in group["params"]):
        if (manifold := getattr(p, "manifold", None)) is None:
            continue
        if is_sharded(p):
            raise ValueError("a manifold parameter cannot be sharded: use DDP")
        atlas.check(manifold, p.detach(), f"a parameter of shape {tuple(p.shape)}")


def check_group(group: dict[str, Any]) -> None:
    """Check a group's points, and that its weight decay means something on their manifolds."""
    check_points([group])
    for p in group["params"] if group.get("weight_decay") else ():
        if is_curved(p) and not atlas.chart(p.manifold, p.detach()).compact:
            raise ValueError(
                f"weight_decay has no meaning on the {p.manifold}: give its parameters a "
                "group with weight_decay=0, and add a penalty to the loss"
            )


class ManifoldObjective(Objective):
    """Gradients and moves are in coordinates, so a Euclidean method can run on it unchanged. What
    a move has outside the coordinates is ignored."""

    def __enter__(self) -> ManifoldObjective:
        super().__enter__()
        if self.params:
            self._charts = [
                atlas.chart(getattr(p, "manifold", None), p.detach()) for p in self.params
            ]
            self._euclidean = self.true_gradient
            same = self.gradient is self.true_gradient
            self.gradient = self._pulled(self.gradient)
            self.true_gradient = self.gradient if same else self._pulled(self._euclidean)
            self.compact, self.rows = self.gradient, {}
            self.gradient_norm = self.gradient.norm()
        return self

    def value_at(self, move: Move = ()) -> float:
        if not move or isinstance(move, Vector):
            return super().value_at(move)
        point = self._reached_by(self._total(move))
        return super().value_at(point) if math.isfinite(point.norm()) else math.nan

    def gradient_at(self, move: Move) -> Vector:
        step = self._total(move)
        point = self._reached_by(step)
        if not math.isfinite(point.norm()):
            return point
        gradient = super().gradient_at(point)
        return self._each(lambda chart, g, v: chart.hessian(g)(v, g), gradient, step)

    def hessian(self, euclidean: Callable[[Vector], Vector], direction: Vector) -> Vector:
        v = self._total([(1.0, direction)])
        product = euclidean(self._each(lambda chart, v: chart.tangent(v), v))
        return self._each(
            lambda chart, g, *pair: chart.hessian(g)(*pair), self._euclidean, v, product
        )

    def advance(self, step: Vector, factors: Sequence[float]) -> None:
        """Move the parameters for good. The next step projects its directions at the new point."""
        reached = self._reached_by(self._total([(factors, step)]))
        # A step too long to be represented is not taken.
        for part, new in zip(self.point.tensors, reached.tensors, strict=True):
            part.copy_(torch.where(new.isfinite().all(), new, part))

    @contextmanager
    def moving(self) -> Iterator[Vector]:
        yield (step := self.gradient.scaled(0.0))
        self.advance(step, [1.0] * len(self.params))

    def _pulled(self, gradient: Vector) -> Vector:
        return self._each(lambda chart, g: chart.pull(g), gradient)

    def _total(self, move: Move) -> Vector:
        assert not isinstance(move, Vector)
        (factor, direction), *rest = move
        total = direction.scaled(factor)
        for factor, direction in rest:
            total.add_(direction, factor)
        return self._each(lambda chart, v: chart.project(v), total)

    def _reached_by(self, step: Vector) -> Vector:
        return self._each(lambda chart, v: chart.move(v), step)

    def _each(self, function: Callable[..., Tensor], *vectors: Vector) -> Vector:
        def shaped(chart: Chart, parts: Iterable[Tensor]) -> Iterable[Tensor]:
            return map(torch.view_as_complex, parts) if chart.x.is_complex() else parts

        rows = zip(self._charts, *(vector.tensors for vector in vectors), strict=True)
        return self.space.vector(function(chart, *shaped(chart, parts)) for chart, *parts in rows)
