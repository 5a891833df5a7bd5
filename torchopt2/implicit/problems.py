"""The optimality conditions of problems that are given as functions, or as quadratic programs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.convergence import ratios
from torchopt2.core.devices import widest_float
from torchopt2.core.flat import Operator, lengths, noise_like
from torchopt2.core.layout import Layout
from torchopt2.core.result import Result
from torchopt2.implicit.conditions import MOST_DENSE, Conditions
from torchopt2.implicit.solution import differentiable
from torchopt2.linalg.stacks import most, times
from torchopt2.problems.autodiff import NoDoubleBackward, differentiate, require_differentiable
from torchopt2.problems.base import BaseProblem, Graph
from torchopt2.prox.base import Regularizer
from torchopt2.prox.composite import Composite
from torchopt2.prox.tracking import tracked

_MOST_ENTRIES = 10**8


def _is_negligible(values: Tensor, scales: Tensor, eps: float) -> Tensor:
    return values.abs() <= 100 * eps * (scales + 1e-3 * most(scales))


def _active(
    x: Tensor,
    values: Tensor,
    rows: Tensor,
    multipliers: Tensor,
    pull: Tensor,
    count: int,
    eps: float,
) -> tuple[Tensor, Tensor]:
    """Return which constraints are active, and whether one is so without a multiplier.

    The first `count` are inequalities. `pull` is the size of the terms of the objective's gradient.
    """
    sizes = rows.abs()
    reach = times(sizes, x.abs() + 1e-3 * most(x.abs()))
    tight = _is_negligible(values, reach, eps)
    level = pull + times(sizes.mT, multipliers.abs())
    share = multipliers.abs() * times(sizes, (1 / (level + 1e-3 * most(level))).nan_to_num())
    inequality = torch.arange(values.shape[1], device=x.device) < count
    weak = inequality & tight & ~(share > 100 * eps) & (sizes.sum(-1) > 0)
    violated = (values > 0) & ~tight & (multipliers == 0)
    # An interior-point method leaves every row both a slack and a multiplier.
    pressed = (multipliers > 0) & (
        tight | (values > 0) | (share > 1e-3 * ratios(values, reach).clamp(max=1))
    )
    return ~inequality | pressed | violated, weak.any(1, keepdim=True)


class Quadratic:
    """Minimize x·Px/2 + c·x where Ax <= b in the first `count` rows, and Ax = b in the others."""

    quadratic = True

    def __init__(self, P: Tensor, c: Tensor, A: Tensor, b: Tensor, count: int, eps: float) -> None:
        self._data, self._count, self.eps = (P, c, A, b), count, eps
        self._step: Tensor | None = None

    def takes_dependent(self, x: Tensor) -> bool:
        return not any(own.requires_grad for own in self._data[2:])

    def conditions(self, x: Tensor, multipliers: Tensor) -> Conditions:
        P, c, A, b = self._data
        hessian, rows, values = P.detach(), A.detach(), times(A, x) - b
        pull = times(hessian.abs(), x.abs()) + c.detach().abs()
        eps = max(self.eps / 30, 1e-14)  # only the data are rounded, and not the arithmetic
        active, kink = _active(x, values.detach(), rows, multipliers, pull, self._count, eps)
        gradient = times(P, x) + c + times(A.mT, multipliers * active)
        # The target is x less the gradient, so a step in the gradient's units must not swamp x.
        step = self._step = _step(x, pull) if self._step is None else self._step
        residual = torch.cat([step * gradient, values * active], 1)
        hessian = hessian * step[..., None]
        curvature = hessian if x.shape[1] <= MOST_DENSE else partial(times, hessian)
        target, rows = x - step * gradient.detach(), rows * active[..., None]
        return Conditions(residual, target, curvature, torch.ones_like(x), rows, active, step, kink)


def _step(x: Tensor, pull: Tensor) -> Tensor:
    """Return a t so short that t·g is no larger than x, for a gradient with terms of this size."""
    return (most(x.abs()) / most(pull)).nan_to_num(1.0, 1.0).where(most(x.abs()) > 0, 1.0)


class Functional:
    """Problems that autograd differentiates, with bounds, constraints or a regularizer.

    Args:
        function: Maps a row for each problem to its loss, and to its constraints' values.
        inequalities: How many of those come first and are inequalities.
        bounds: The lower and the upper ones, or nothing.
        regularizer: For a single problem.
    """

    quadratic = False

    def __init__(
        self,
        function: Callable[[Tensor], tuple[Tensor, Tensor]],
        dtype: torch.dtype,
        inequalities: int = 0,
        bounds: Sequence[Tensor] = (),
        regularizer: Composite | None = None,
    ) -> None:
        self._function, self._dtype, self._count = function, dtype, inequalities
        self._bounds, self._regularizer, self.eps = bounds, regularizer, torch.finfo(dtype).eps

    @torch.enable_grad()
    def takes_dependent(self, x: Tensor) -> bool:
        fixed = x.to(self._dtype).detach()
        data = [self._function(fixed)[1], *self._bounds]
        if self._regularizer is not None:
            data.append(self._regularizer.prox(x[0], 1.0))
        values = self._function(leaf := fixed.clone().requires_grad_())[1]
        rows = _gradient(values, leaf, noise_like(values, 0))
        curved = bool(_product(rows, leaf, noise_like(leaf, 1)).any())
        return not (curved or any(own.requires_grad for own in data))

    @torch.enable_grad()
    def conditions(self, x: Tensor, multipliers: Tensor) -> Conditions:
        leaf = x.to(self._dtype).detach().requires_grad_()
        loss, values = self._function(leaf)
        rows = _jacobian(values, leaf).to(x)
        slope = _gradient(loss, leaf, torch.ones_like(loss)).to(x)
        pull = slope.detach().abs() + _product(slope, leaf, x * noise_like(x[0], 0).sign()).abs()
        values = values.to(x)
        active, kink = _active(x, values.detach(), rows, multipliers, pull, self._count, self.eps)
        gradient = slope + _gradient(values, leaf, multipliers * active).to(x)
        require_differentiable([gradient])
        step: Tensor | float = _step(x, pull)
        if self._regularizer is None:
            first, mapping, at_kink = self._bounded(x, step * gradient, step * pull)
        else:
            first, mapping, at_kink = self._regularized(x, gradient, step := float(step))

        def curvature(v: Tensor) -> Tensor:
            return step * _product(gradient, leaf, v)

        hessian: Tensor | Operator = curvature
        if x.shape[1] <= MOST_DENSE:
            eye = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
            hessian = torch.stack([curvature(row.expand_as(x)) for row in eye], 1)
            hessian = (hessian + hessian.mT) / 2
        difference, target = first
        residual, rows = torch.cat([difference, values * active], 1), rows * active[..., None]
        return Conditions(residual, target, hessian, mapping, rows, active, step, kink | at_kink)

    def _bounded(
        self, x: Tensor, move: Tensor, pull: Tensor
    ) -> tuple[tuple[Tensor, Tensor], Tensor | Operator, Tensor]:
        """Return x - prox(x - move) and that prox, its Jacobian, and whether it is at a kink."""
        forward = x - move.detach()
        if not self._bounds:
            return (move, forward), torch.ones_like(x), torch.zeros_like(x[:, :1], dtype=torch.bool)
        lower, upper = (side.to(x) for side in self._bounds)
        low, high = forward <= lower, forward >= upper
        bound, held = torch.where(low, lower, upper), low | high
        gap = torch.minimum((x - lower).abs(), (x - upper).abs()).detach()
        weak = _is_negligible(gap, x.abs(), self.eps) & _is_negligible(move, pull, self.eps)
        first = torch.where(held, x - bound, move), torch.where(held, bound.detach(), forward)
        return first, (~held).to(x), (weak & (lower < upper)).any(1, keepdim=True)

    def _regularized(
        self, x: Tensor, gradient: Tensor, step: float
    ) -> tuple[tuple[Tensor, Tensor], Tensor | Operator, Tensor]:
        h, probe = self._regularizer, noise_like(x[0], 1)
        assert h is not None
        forward = (x - step * gradient)[0]
        target = h.prox(forward.detach(), step)[None]
        with torch.no_grad():
            D, *sides = (
                h.jacobian(forward.detach() * (1 + 100 * k * self.eps), step) for k in (0, -1, 1)
            )
            kink = (sides[0](probe) - sides[1](probe)).abs() > 0.01 * lengths(probe) / len(probe)
            mapping = D(torch.ones_like(probe))[None] if h.entrywise else None
        product = torch.no_grad()(lambda v: D(v[0])[None])
        target = target + _Linear.apply(forward[None], product)
        return (
            (x - target, target.detach()),
            product if mapping is None else mapping,
            kink.any()[None, None],
        )


class _Linear(torch.autograd.Function):
    """Zero, with the derivative of a symmetric operator."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, product: Operator) -> Tensor:
        ctx.product = product
        return torch.zeros_like(x)

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        return ctx.product(v), None


def penalty(parts: Sequence[Regularizer | None], layout: Layout) -> Composite:
    """Return the sum of the regularizers in the widest dtype, with gradients by their weights."""
    layout = copy(layout)
    layout.dtype = widest_float(layout.device)
    return Composite([*map(tracked, parts)], layout)


def attach(
    result: Result, problem: Functional, layout: Layout, x0: Any, multipliers: Tensor | None = None
) -> Result:
    """Return the result of a single solve, with an x that has the gradient of this problem."""
    wide = widest_float(layout.device)
    x, sizes = (layout.flatten(own).detach().to(wide)[None] for own in (result.x, x0))
    y = x[:, :0] if multipliers is None else multipliers.to(x)[None]
    solved = torch.full((1,), result.success, device=x.device)
    x, regular = differentiable(problem, x, y, solved, sizes.abs())
    return replace(result, x=layout.assemble(layout.split(x[0])), has_gradient=bool(regular))


def _gradient(output: Tensor, leaf: Tensor, weights: Tensor) -> Tensor:
    found = None
    if output.requires_grad and output.numel():
        (found,) = differentiate([output], [leaf], [weights], create_graph=True)
    return torch.zeros_like(leaf) if found is None else found


def _product(gradient: Tensor, leaf: Tensor, v: Tensor) -> Tensor:
    try:
        found = differentiate([gradient], [leaf], [v])[0] if gradient.requires_grad else None
    except NoDoubleBackward as error:
        raise ValueError("differentiable=True needs the function's second derivatives") from error
    return torch.zeros_like(v) if found is None else found.to(v)


def _jacobian(values: Tensor, leaf: Tensor) -> Tensor:
    """Return the constraints' Jacobian. Only a single problem has any."""
    if not values.shape[1] or not values.requires_grad:
        return leaf.new_zeros((*values.shape, leaf.shape[1]))
    if values.numel() * max(leaf.numel(), values.numel()) > _MOST_ENTRIES:
        raise ValueError(
            f"differentiable=True forms the constraints' Jacobian, and {values.numel():,} rows of "
            f"{leaf.numel():,} are too many: state simple limits as bounds"
        )
    return BaseProblem(Layout(leaf, "x")).jacobian(Graph([leaf], values[0]))[None]
