"""The optimality conditions of problems that are given as functions."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchopt2.closures.switches import eager
from torchopt2.core.devices import widest_float
from torchopt2.core.flat import Operator, lengths, noise_like
from torchopt2.core.layout import Layout
from torchopt2.core.result import Result
from torchopt2.implicit import active
from torchopt2.implicit.conditions import (
    MOST_DENSE,
    Conditions,
    FactorizedConditions,
    HostMatrix,
    times,
)
from torchopt2.implicit.solution import differentiable, within
from torchopt2.implicit.sparse import SparseConditions, SparseDerivatives
from torchopt2.linalg.saddle import NotSparse
from torchopt2.linalg.stacks import most
from torchopt2.problems.autodiff import (
    NoDoubleBackward,
    has_own_backward,
    pulled,
    require_differentiable,
)
from torchopt2.problems.base import BaseProblem, Graph
from torchopt2.prox.base import Regularizer
from torchopt2.prox.composite import Composite
from torchopt2.prox.tracking import tracked

_MOST_ENTRIES = 10**8
_NOT_TWICE = "differentiable=True needs the function's second derivatives"


class _Prox(NamedTuple):
    """x - prox(x - tg) with its graph, that prox, its Jacobian, and whether it is at a kink."""

    residual: Tensor
    target: Tensor
    mapping: Tensor | Operator
    kink: Tensor


R = TypeVar("R", bound=Result)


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
        eps: float,
        inequalities: int = 0,
        bounds: Sequence[Tensor] = (),
        regularizer: Composite | None = None,
    ) -> None:
        self._given, self._dtype, self.eps, self._count = function, dtype, eps, inequalities
        self.bounds, self._regularizer, self._checked = bounds, regularizer, False
        self._sparse = SparseDerivatives(eps) if regularizer is None else None

    def _function(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # Compiled code has no second derivatives. Without dynamo, which is slow to load, none runs.
        with eager() if "torch._dynamo" in sys.modules else nullcontext():
            return self._given(x)

    @torch.enable_grad()
    def takes_dependent(self, x: Tensor, rows: Tensor) -> Tensor:
        fixed = x.to(self._dtype).detach()
        data = [self._function(fixed)[1], *self.bounds]
        if self._regularizer is not None:
            data.append(self._regularizer.prox(x[0], 1.0))
        values = self._function(leaf := fixed.clone().requires_grad_())[1]
        slope = _gradient(values, leaf, noise_like(values, 0) * rows)
        straight = ~_product(slope, leaf, noise_like(leaf, 1)).any(1, keepdim=True)
        return straight & (not any(tensor.requires_grad for tensor in data))

    def factorized(self, at: Conditions) -> FactorizedConditions:
        if self._sparse is not None and isinstance(at.hessian, HostMatrix):
            return SparseConditions(at, self.eps, self._sparse.systems)
        return FactorizedConditions(at, self.eps)

    def conditions(self, x: Tensor, multipliers: Tensor) -> Conditions:
        if self._sparse is not None and len(x) == 1 and x.shape[1] > MOST_DENSE:
            try:
                return self._conditions(x, multipliers, self._sparse)
            except (NotSparse, NoDoubleBackward):
                self._sparse = None
        return self._conditions(x, multipliers, None)

    @torch.enable_grad()
    def _conditions(
        self, x: Tensor, multipliers: Tensor, sparse: SparseDerivatives | None
    ) -> Conditions:
        leaf = x.to(self._dtype).detach().requires_grad_()
        loss, values = self._function(leaf)
        rows: Any = sparse.of(values, leaf, False) if sparse else _jacobian(values, leaf).to(x)
        values = values.to(x)
        slope = _gradient(loss, leaf, torch.ones_like(loss)).to(x)
        signs = noise_like(x[0], 0).sign()
        stiffness = _product(slope, leaf, signs.expand_as(x)).abs()
        terms = slope.detach().abs() + _product(slope, leaf, x * signs).abs()
        # A variable near zero is measured by how far the other terms could move it.
        reach = terms / stiffness + (loss.detach().abs() / stiffness).sqrt()
        # One that the objective lacks has only the other terms of its constraints.
        shared = times(rows.abs().mT, times(rows.abs(), x.abs()))
        shared = shared / times(rows.square().mT, torch.ones_like(values))
        reach = reach.where(reach.isfinite(), shared)
        scales = active.Scales(x.abs() + 1e-3 * reach.nan_to_num(0.0, 0.0), terms, self.eps)
        chosen, kink = active.of_constraints(
            values.detach(), rows, multipliers, self._count, scales
        )
        weights, rows = multipliers * chosen, rows * chosen[..., None]
        gradient = slope + _gradient(values, leaf, weights).to(x)
        if not self._checked:
            self._check(leaf, gradient, weights, scales, has_own_backward([loss, values]))
        # t is so short that tg swamps no variable.
        step = torch.fmin(1 / most(stiffness), most(scales.sizes) / most(terms))
        step = step.where((step > 0) & step.isfinite(), 1.0)
        if self._regularizer is not None:
            prox = self._regularized(x, gradient, float(step))
        else:
            terms = terms + times(rows.abs().mT, weights.abs())
            prox = self._bounded(x, gradient, step, scales._replace(pull=terms))

        def curvature(v: Tensor) -> Tensor:
            return step * _product(gradient, leaf, v)

        hessian: Tensor | Operator = curvature
        if sparse:
            hessian = H = sparse.of(gradient, leaf, True) * step.expand_as(x)
            sparse.systems.of(H.matrix, rows.matrix)  # refuses a factor that is too large
        elif x.shape[1] <= MOST_DENSE:
            eye = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
            hessian = torch.stack([curvature(row.expand_as(x)) for row in eye], 1)
            hessian = (hessian + hessian.mT) / 2
        residual, kink = torch.cat([prox.residual, values * chosen], 1), kink | prox.kink
        return Conditions(
            residual, prox.target, hessian, prox.mapping, rows, chosen, step, scales.sizes, kink
        )

    def _check(
        self, leaf: Tensor, gradient: Tensor, weights: Tensor, scales: active.Scales, custom: bool
    ) -> None:
        """Refuse a backward function that autograd cannot follow. A user's `custom` one may not say
        so."""
        self._checked = True
        try:
            require_differentiable([gradient])
        except NoDoubleBackward as error:
            raise ValueError(_NOT_TWICE) from error
        if not custom:
            return
        sizes = scales.sizes.where(scales.sizes > 0, 1.0)
        move = self.eps ** (1 / 3) * sizes * noise_like(sizes[0], 3)
        loss, values = self._function(moved := (leaf + move).to(leaf).detach().requires_grad_())
        total = loss + (values * weights).sum(1, keepdim=True)
        change = (_gradient(total, moved, torch.ones_like(total)) - gradient).detach()
        missed = lengths(sizes * (change - _product(gradient, leaf, move)))
        allowed = lengths(sizes * (0.1 * change.abs() + 1e3 * self.eps * scales.pull))
        if (missed > allowed).sum() > len(leaf) / 2:
            raise ValueError(f"{_NOT_TWICE}: write each autograd.Function's backward with torch")

    def _bounded(self, x: Tensor, gradient: Tensor, step: Tensor, scales: active.Scales) -> _Prox:
        move = step * gradient
        if not self.bounds:
            never = torch.zeros_like(step, dtype=torch.bool)
            return _Prox(move, x - move.detach(), torch.ones_like(x), never)
        lower, upper = (side.to(x) for side in self.bounds)
        fixed, bound, kink = active.of_bounds(x, gradient.detach(), lower, upper, scales)
        target = torch.where(fixed, bound, x - move).detach()
        return _Prox(torch.where(fixed, x - bound, move), target, (~fixed).to(x), kink)

    def _regularized(self, x: Tensor, gradient: Tensor, step: float) -> _Prox:
        h, probe, forward = self._regularizer, noise_like(x[0], 1), (x - step * gradient)[0]
        assert h is not None
        with torch.no_grad():
            sides = [h.jacobian(forward.detach() * (1 + k * self.eps), step) for k in (-100, 100)]
            inner, outer = (side(probe) for side in sides)
            kink = ((inner - outer).abs() > 0.01 * lengths(probe) / len(probe)).any()
            # At a kink the freer side counts, since it shows whether the solution is unique.
            D = sides[int(outer.dot(probe) > inner.dot(probe))]
        product = torch.no_grad()(lambda v: D(v[0])[None])
        target = h.prox(forward.detach(), step)[None] + _Linear.apply(forward[None], product)
        mapping = product(torch.ones_like(x)) if h.entrywise else product
        return _Prox(x - target, target.detach(), mapping, kink[None, None])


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
    result: R, problem: Functional, layout: Layout, x0: Any, multipliers: Tensor | None = None
) -> R:
    """Return the result of a single solve, with an x that has the gradient of this problem."""
    wide = widest_float(layout.device)
    x, sizes = (layout.flatten(point).detach().to(wide)[None] for point in (result.x, x0))
    y = x[:, :0] if multipliers is None else multipliers.to(x)[None]
    solved = torch.full((1,), result.success, device=x.device)
    x, regular = differentiable(problem, x, y, solved, sizes.abs())
    x = within(x, *problem.bounds)
    return replace(result, x=layout.assemble(layout.split(x[0])), has_gradient=bool(regular))


def _gradient(output: Tensor, leaf: Tensor, weights: Tensor) -> Tensor:
    return pulled(output, leaf, weights, create_graph=True)


def _product(gradient: Tensor, leaf: Tensor, v: Tensor) -> Tensor:
    try:
        return pulled(gradient, leaf, v).to(v)
    except NoDoubleBackward as error:
        raise ValueError(_NOT_TWICE) from error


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
