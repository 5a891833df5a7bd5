"""The quadratic models of a batch of smooth problems, and their trust-region steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, lengths, noise_like
from torchopt2.linalg.cg import MaskedCG
from torchopt2.linalg.stacks import Cholesky, diagonal, dots, most, shifted, times
from torchopt2.termination.tolerances import tolerances_for

_SECULAR_STEPS = 4
_MOST_CG = 250


class Steps(NamedTuple):
    """What a model offers for each problem.

    Attributes:
        step: The one to try, which the bounds may yet cut.
        newton, predicted: The step to the model's minimum, and its reduction or else infinity.
    """

    step: Tensor
    newton: Tensor
    predicted: Tensor


class HessianModel:
    """A model whose Hessians are matrices. The trust region is a ball in the variables `scale`·x.

    Args:
        eps: The rounding unit of the Hessians' entries.
        convex: They are known to have no negative eigenvalue.
    """

    def __init__(self, hessian: Tensor, scale: Tensor, eps: float, convex: bool) -> None:
        self._hessian, self.scale, self._eps, self._convex = hessian, scale, eps, convex

    def product(self, v: Tensor) -> Tensor:
        return times(self._hessian, v)

    def rates(self, sizes: Tensor) -> Tensor:
        """Return how fast each entry of the gradient changes, as all variables do by `sizes`."""
        return times(self._hessian.abs(), sizes)

    def steps(self, gradient: Tensor, free: Tensor, radius: Tensor) -> Steps:
        """Return the steps in the `free` variables. Negative curvature is mirrored."""
        weights = free / self.scale
        g, H = gradient * weights, self._hessian * weights[:, None] * weights[..., None]
        ridge = 4 * H.shape[1] * torch.finfo(H.dtype).eps
        H = shifted(H, ridge * diagonal(H).abs() + ridge**2 + ~free)
        factor, saddle, downhill = Cholesky(H), torch.zeros_like(free[:, :1]), None
        if len(indefinite := factor.failed[:, 0].nonzero()[:, 0]):
            downhill = torch.zeros_like(g)
            H[indefinite], saddle[indefinite], downhill[indefinite] = self._mirrored(
                H[indefinite], g[indefinite], ridge
            )
            factor = Cholesky(H)
        step = newton = factor.solve(-g)
        if len(far := (lengths(newton) > radius)[:, 0].nonzero()[:, 0]):
            step = newton.index_copy(0, far, _on_the_sphere(H[far], g[far], radius[far]))
        if downhill is not None:  # what is left of the radius goes along the negative curvature
            step = step + downhill * (radius - lengths(step)).clamp(min=0) * saddle
        return Steps(step * weights, newton * weights, -dots(g, newton) / 2)

    def correction(self, step: Tensor, slope: Tensor, error: Tensor, free: Tensor) -> Tensor:
        """Return the move that cancels an `error` in the gradient, at the damping of a step that
        ends with this `slope`. One that rivals the step would leave the trust region, and is zero.
        """
        weights, length = free / self.scale, lengths(self.scale * step)
        H = self._hessian * weights[:, None] * weights[..., None]
        damping = (-dots(step, slope) / length**2).clamp(min=0)
        ridge = 4 * H.shape[1] * torch.finfo(H.dtype).eps * diagonal(H)
        move = Cholesky(shifted(H, damping + ridge + ~free)).solve(-error * weights)
        return (move * weights).where(lengths(move) <= length / 2, 0.0)

    def _mirrored(self, H: Tensor, g: Tensor, ridge: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return |H|, whether H is clearly indefinite, and its lowest eigenvector, downhill."""
        values, vectors = torch.linalg.eigh(H.nan_to_num(0.0, 0.0, 0.0))
        spread = most(values.abs())
        saddle = (values[:, :1] < -tolerances_for(self._eps).curvature * spread) & (
            not self._convex
        )
        sizes = values.abs() + 8 * ridge * spread + ridge**2
        lowest = vectors[..., 0]
        downhill = torch.where(dots(lowest, g) > 0, -lowest, lowest)
        return (vectors * sizes[:, None]) @ vectors.mT, saddle, downhill


def _on_the_sphere(H: Tensor, g: Tensor, radius: Tensor) -> Tensor:
    """Return about the minimizer on the boundary, by Newton's method on the secular equation."""
    shift = (lengths(g) / radius - diagonal(H).sum(-1, keepdim=True)).clamp(min=0)
    for _ in range(_SECULAR_STEPS):
        factor = Cholesky(shifted(H, shift))
        length = lengths(step := factor.solve(-g))
        if not (length > 1.2 * radius).any():
            break
        slope = lengths(factor.half(step / length)).square()
        shift = (shift + (length / radius - 1) / slope).clamp(min=0)
    return step * (radius / length).clamp(max=1)


class ProductModel:
    """A model that has only products with its Hessians, and takes Steihaug's steps.

    Args:
        rtol: How exactly each problem's Newton system is to be solved.
    """

    def __init__(self, product: Operator, rtol: Tensor) -> None:
        self.product: Callable[[Tensor], Tensor] = product
        self._rtol, self.scale = rtol, torch.ones_like(rtol)

    def rates(self, sizes: Tensor) -> Tensor:
        """Return how fast each entry of the gradient changes, along two random directions."""
        changes = [self.product(sizes * noise_like(sizes[0], seed).sign()) for seed in (0, 1)]
        return torch.maximum(*map(torch.abs, changes))

    def steps(self, gradient: Tensor, free: Tensor, radius: Tensor) -> Steps:
        cg = MaskedCG(lambda v: free * self.product(v), -gradient * free, self._rtol, radius=radius)
        cg.finish(_MOST_CG)
        step, unknown = cg.x, cg.cut | cg.going
        return Steps(step, step, cg.decrease.masked_fill(unknown, math.inf))
