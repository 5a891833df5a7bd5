"""Coordinates around one point of a manifold, in which its metric is the Euclidean one.

So CG, Lanczos and the subspace model need not know of metrics. Coordinates are shaped like the
point, and fill the subspace that `project` maps onto. Since `move` follows geodesics to second
order, the Hessian of f(move(v)) at zero is the Riemannian Hessian. Charts vary smoothly with the
point, so projecting another point's coordinates transports them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Hessian = Callable[[Tensor, Tensor], Tensor]


class Chart:
    """The chart of Euclidean space, which the charts of other manifolds refine.

    Attributes:
        compact: The norm of the point is constant.
    """

    compact = False

    def __init__(self, x: Tensor) -> None:
        self.x = x

    def project(self, v: Tensor) -> Tensor:
        return v

    def tangent(self, v: Tensor) -> Tensor:
        """Return the tangent vector that has these coordinates."""
        return v

    def coordinates(self, u: Tensor) -> Tensor:
        """Return the coordinates of a tangent vector. Any other vector is projected first."""
        return self.project(u)

    def pull(self, gradient: Tensor) -> Tensor:
        """Map a Euclidean gradient to the Riemannian one, by the transpose of `tangent`."""
        return self.project(gradient)

    def move(self, v: Tensor) -> Tensor:
        return self.x + v

    def hessian(self, gradient: Tensor) -> Hessian:
        """Given the Euclidean gradient, return the Riemannian Hessian's product with v, as a
        function of v and of the Euclidean Hessian's product with its tangent vector."""
        return lambda v, product: product


class CurvedChart(Chart):
    """A chart whose Hessian follows from the geodesic equation."""

    def acceleration(self, v: Tensor) -> Tensor:
        """Return the second derivative of the geodesic that starts along v."""
        raise NotImplementedError

    def hessian(self, gradient: Tensor) -> Hessian:
        def apply(v: Tensor, product: Tensor) -> Tensor:
            with torch.enable_grad():
                leaf = v.detach().requires_grad_()
                (correction,) = torch.autograd.grad(self.acceleration(leaf), leaf, gradient / 2)
            return self.pull(product) + self.project(correction)

        return apply


class Joint(Chart):
    """The chart of a product, whose points `split` takes apart and `join` puts together."""

    def __init__(
        self,
        x: Tensor,
        charts: Sequence[Chart],
        split: Callable[[Tensor], Sequence[Tensor]],
        join: Callable[[Sequence[Tensor]], Tensor],
    ) -> None:
        super().__init__(x)
        self.charts, self._split, self._join = charts, split, join
        self.compact = all(chart.compact for chart in charts)

    def project(self, v: Tensor) -> Tensor:
        return self._each("project", v)

    def tangent(self, v: Tensor) -> Tensor:
        return self._each("tangent", v)

    def coordinates(self, u: Tensor) -> Tensor:
        return self._each("coordinates", u)

    def pull(self, gradient: Tensor) -> Tensor:
        return self._each("pull", gradient)

    def move(self, v: Tensor) -> Tensor:
        return self._each("move", v)

    def hessian(self, gradient: Tensor) -> Hessian:
        hessians = [c.hessian(g) for c, g in zip(self.charts, self._split(gradient), strict=True)]

        def apply(v: Tensor, product: Tensor) -> Tensor:
            each = zip(hessians, self._split(v), self._split(product), strict=True)
            return self._join([hessian(a, b) for hessian, a, b in each])

        return apply

    def _each(self, name: str, v: Tensor) -> Tensor:
        pairs = zip(self.charts, self._split(v), strict=True)
        return self._join([getattr(chart, name)(part) for chart, part in pairs])


class Flattened(Chart):
    """A chart for the flat vectors of one real tensor. It is a `Joint` with less overhead."""

    def __init__(self, x: Tensor, chart: Chart) -> None:
        super().__init__(x)
        self._chart, self._shape, self.compact = chart, chart.x.shape, chart.compact

    def project(self, v: Tensor) -> Tensor:
        return self._chart.project(v.view(self._shape)).ravel()

    def tangent(self, v: Tensor) -> Tensor:
        return self._chart.tangent(v.view(self._shape)).ravel()

    def coordinates(self, u: Tensor) -> Tensor:
        return self._chart.coordinates(u.view(self._shape)).ravel()

    def pull(self, gradient: Tensor) -> Tensor:
        return self._chart.pull(gradient.view(self._shape)).ravel()

    def move(self, v: Tensor) -> Tensor:
        return self._chart.move(v.view(self._shape)).ravel()

    def hessian(self, gradient: Tensor) -> Hessian:
        hessian, shape = self._chart.hessian(gradient.view(self._shape)), self._shape
        return lambda v, product: hessian(v.view(shape), product.view(shape)).ravel()


def along(a: Tensor, b: Tensor) -> Tensor:
    """Return the real inner product over the last dimension, which is kept."""
    return torch.linalg.vecdot(a, b).real.unsqueeze(-1)
