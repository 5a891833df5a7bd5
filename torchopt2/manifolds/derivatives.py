"""The Riemannian Hessian of a function written with torch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.flat import Operator
from torchopt2.core.layout import Layout
from torchopt2.manifolds.problem import ManifoldSpace
from torchopt2.problems.function import FunctionProblem


@torch.no_grad()
def hessian(fun: Callable[[Tensor], Tensor], x: Tensor, manifold: Any) -> Operator:
    """Return the Riemannian Hessian of `fun` at x, as a function of a tangent vector.

    Args:
        fun: Maps a tensor to a scalar, and is written with torch.
        x: A point on the manifold.
        manifold: One from geoopt or `to2.manifolds`, whose metric the Hessian is taken in.
    """
    layout = Layout(x, "x")
    space = ManifoldSpace(FunctionProblem(fun, layout), [manifold])
    flat = layout.flatten(x).detach()
    space.check(flat, "x")
    site = space.site(space.problem.evaluate(flat))
    if not site.finite:
        raise ValueError("fun or its gradient is not finite at x")
    chart, product = site.chart, space.hessian(site)

    @torch.no_grad()
    def apply(u: Tensor) -> Tensor:
        return layout.unflatten(chart.tangent(product(chart.coordinates(layout.flatten(u)))))

    return apply
