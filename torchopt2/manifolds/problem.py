"""A problem on a manifold, seen from one of its points as a Euclidean one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, norm
from torchopt2.core.layout import Layout
from torchopt2.manifolds import atlas
from torchopt2.manifolds.chart import Chart, Flattened, Joint
from torchopt2.problems.smooth import Point, Problem

Preconditioner = Callable[[Any, Any], Any]
"""A function of a point and a tangent vector, which applies an approximate inverse Hessian."""


@dataclass(slots=True, kw_only=True)
class Site(Point):
    """A point of the manifold. Its gradient is the Riemannian one, in the chart's coordinates.

    Attributes:
        ambient: The same point with its Euclidean gradient.
        step: How it was reached, in the coordinates of the site before it.
    """

    chart: Chart
    ambient: Point
    step: Tensor | None = None


class ManifoldSpace:
    """A function on the product of a manifold for each tensor, with the user's preconditioner."""

    def __init__(
        self,
        problem: Problem,
        manifolds: Sequence[Any],
        preconditioner: Preconditioner | None = None,
    ) -> None:
        self.problem, self._manifolds, self._preconditioner = problem, manifolds, preconditioner

    def chart(self, x: Tensor) -> Chart:
        layout = self.problem.layout
        if len(self._manifolds) == 1 and not layout.dtypes[0].is_complex:
            return Flattened(x, atlas.chart(self._manifolds[0], x.view(layout.shapes[0])))
        split = partial(layout.split, widened=True)
        charts = [atlas.chart(*pair) for pair in zip(self._manifolds, split(x), strict=True)]
        return Joint(x, charts, split, layout.join)

    def check(self, x: Tensor, name: str) -> None:
        layout: Layout = self.problem.layout
        names = (
            [name] * len(layout.shapes)
            if layout.keys is None
            else [f"{name}[{key!r}]" for key in layout.keys]
        )
        for manifold, part, label in zip(self._manifolds, layout.split(x), names, strict=True):
            atlas.check(manifold, part, label)

    def site(self, ambient: Point, step: Tensor | None = None, chart: Chart | None = None) -> Site:
        if not ambient.finite:
            chart, length = Chart(ambient.x), math.nan
            gradient = ambient.gradient if step is None else step  # only its shape counts
        else:
            chart = chart or self.chart(ambient.x)
            gradient = chart.pull(ambient.gradient)
            # Near a solution, one projection can leave more rounding than gradient.
            if (length := norm(gradient)) < math.sqrt(self.problem.eps) * norm(ambient.gradient):
                length = norm(gradient := chart.project(gradient))
        return Site(
            ambient.x, ambient.value, gradient, length, chart=chart, ambient=ambient, step=step
        )

    def visit(self, site: Site, step: Tensor) -> Site:
        x = site.chart.move(step)
        if not math.isfinite(x.sum()):
            return self.site(Point(x, math.nan, x, math.nan), step)
        self.problem.lowest.offer(end := self.site(self.problem.evaluate(x), step))
        return end

    def hessian(self, site: Site, ambient: Operator | None = None) -> Operator:
        """Return the Riemannian Hessian's product. `ambient` replaces the Euclidean Hessian."""
        product = ambient or self.problem.hessian(site.ambient)
        riemannian, chart = site.chart.hessian(site.ambient.gradient), site.chart
        return lambda v: riemannian(v, product(chart.tangent(v)))

    def preconditioner(self, site: Site) -> Operator | None:
        """Return the user's preconditioner as a map of the site's coordinates, if there is one."""
        if (function := self._preconditioner) is None:
            return None
        layout, chart = self.problem.layout, site.chart
        x = layout.unflatten(site.x)

        def apply(v: Tensor) -> Tensor:
            v = chart.project(v)  # it may hold changes in the gradient from other points
            given = self.problem.call(partial(function, x), layout.unflatten(chart.tangent(v)))
            try:
                parts = layout.parts(given)
                fits = [part.shape for part in parts if torch.is_tensor(part)] == list(
                    layout.shapes
                )
            except (AttributeError, LookupError, TypeError, ValueError):
                fits = False
            if not fits:
                raise ValueError("preconditioner(x, v) must return tensors shaped like v")
            mapped = chart.coordinates(layout.join(parts).detach())
            product = float(mapped.dot(v))
            if 1e-15 < norm(v) < math.inf and not 0 < product < math.inf:
                raise ValueError(
                    "preconditioner must be finite, and positive definite in the manifold's inner "
                    f"product: that of v with its result was {product:.3g}"
                )
            return mapped

        return apply


@dataclass(slots=True, kw_only=True)
class _Reached(Point):
    site: Site


class Pullback(Problem):
    """The function of a site's coordinates, for a Euclidean method to take one step from zero."""

    def __init__(self, space: ManifoldSpace, site: Site) -> None:
        problem = space.problem
        super().__init__(problem.layout)
        self.eps, self.noise_floor = problem.eps, problem.noise_floor
        self._space, self._site, self.size = space, site, len(site.gradient)
        self.preconditioner = space.preconditioner(site)

    def take(self, method: Callable[[Problem, Point], Point | None]) -> Site | None:
        site, origin = self._site, torch.zeros_like(self._site.gradient)
        end = method(self, Point(origin, site.value, site.gradient, site.optimality))
        return end.site if isinstance(end, _Reached) else None

    def evaluate(self, x: Tensor) -> Point:
        """The gradient is that at the end of the step, which is near enough for short ones."""
        end = self._space.visit(self._site, self._site.chart.project(x))
        return _Reached(x, end.value, end.gradient, end.optimality, site=end)

    def value(self, x: Tensor) -> float:
        end = self._site.chart.move(x)
        return self._space.problem.value(end) if math.isfinite(end.sum()) else math.nan

    def hessian(self, point: Point) -> Operator:
        product, chart = self._space.hessian(self._site), self._site.chart
        return lambda v: product(chart.project(v))
