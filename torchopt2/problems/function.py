"""Problems given as a function of the variables, as `minimize` and `least_squares` take them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.layout import Layout
from torchopt2.problems.autodiff import NoDoubleBackward, differentiate, has_own_backward
from torchopt2.problems.base import Graph
from torchopt2.problems.smooth import Point, Problem
from torchopt2.problems.stencil import Stencil


class FunctionProblem(Problem):
    takes_units = takes_differences = True

    def __init__(self, function: Callable[[Any], Any], layout: Layout) -> None:
        super().__init__(layout)
        self._function = function

    def value(self, x: Tensor) -> float:
        self.budget.spend()
        with torch.enable_grad():
            return self._output(self._leaves(x)).item()

    def _evaluate(self, x: Tensor) -> Point:
        return self._differentiate(x, self.wants_curvature and self.curvature in ("auto", "exact"))

    def _gradient_graph(self, point: Point) -> Graph:
        if point.graph is None:
            self.budget.spend()
            point.graph = self._differentiate(point.x, True).graph
        return point.graph or super()._gradient_graph(point)

    def _differentiate(self, x: Tensor, keep_graph: bool) -> Point:
        leaves = self._leaves(x)
        with torch.enable_grad():
            loss = self._differentiable(leaves)
            value = loss.item()
            if not math.isfinite(value):
                return Point(x, value, x, math.nan)
            if keep_graph:
                try:
                    parts = differentiate([loss], leaves, create_graph=True)
                except ValueError:
                    keep_graph = False
            if not keep_graph:
                parts = torch.autograd.grad(loss, leaves, allow_unused=True)
            gradient = self._join(parts)
        if keep_graph:
            return self._point(x, value, gradient.detach(), Graph(leaves, gradient))
        return self._point(x, value, gradient, None)

    def _point(self, x: Tensor, value: float, gradient: Tensor, graph: Graph | None) -> Point:
        return Point(x, value, gradient, self.layout.largest(self.inward(gradient)), graph)

    def _leaves(self, x: Tensor) -> list[Tensor]:
        return [part.detach().requires_grad_() for part in self.layout.split(self.outward(x))]

    def _join(self, gradients: Sequence[Tensor | None]) -> Tensor:
        if all(g is None for g in gradients):
            raise ValueError("the function's result does not depend on its argument")
        return self.gather(gradients)

    def _differentiable(self, leaves: Sequence[Tensor]) -> Tensor:
        """Return the output, with a graph that stands on differences if those are in use."""
        if self.differences is None:
            return self._output(leaves)
        return self.linearized(
            lambda x: self._output(self._leaves(self.inward(x))).reshape(-1),
            leaves,
            self._output(leaves),
        )

    def _output(self, leaves: Sequence[Tensor]) -> Tensor:
        loss = checked_loss(self.call(self._function, self.layout.assemble(leaves)), leaves[0])
        self.note_precision(loss)
        return loss


class ResidualProblem(FunctionProblem):
    """Half the squared norm of a residual. A point's graph is that of the residual.

    Attributes:
        shrink: Is applied to each tensor of the residual, for a robust loss.
        sparsity: Where the user expects the Jacobian's entries.
    """

    sparsity: Any = None
    shrink: Callable[[Tensor], Tensor] | None = None
    _residuals: list[Any]
    _stencil: Stencil | None = None
    _last_gradient: tuple[Point, Graph] | None = None

    def value(self, x: Tensor) -> float:
        residual = self.residual_at(x)
        return float(residual.dot(residual)) / 2

    def residual_at(self, x: Tensor) -> Tensor:
        """Return the flat residual, without derivatives."""
        self.budget.spend()
        with torch.enable_grad():
            return self._output(self._leaves(x)).detach()

    def residual_of(self, point: Point) -> Tensor:
        return self.residual_graph(point).output.detach()

    def residual_graph(self, point: Point) -> Graph:
        assert point.graph is not None
        return point.graph

    def _gradient_graph(self, point: Point) -> Graph:
        if self._last_gradient is None or self._last_gradient[0] is not point:
            graph = point.graph or self.residual_graph(self.evaluate(point.x))
            if has_own_backward([graph.output]):  # autograd might see only the linear part
                raise NoDoubleBackward("the residual has a backward pass of its own")
            with torch.enable_grad():
                parts = differentiate(
                    [graph.output], graph.inputs, [graph.output], create_graph=True
                )
                self._last_gradient = point, Graph(graph.inputs, self.gather(parts))
        return self._last_gradient[1]

    def _evaluate(self, x: Tensor) -> Point:
        leaves, self._residuals = self._leaves(x), []
        with torch.enable_grad():
            residual = self._differentiable(leaves)
        require_graph("residual", residual)
        values = residual.detach()
        value = float(values.dot(values)) / 2
        if not math.isfinite(value):
            return Point(x, value, x, math.nan)
        residual = self._shortened(leaves, residual)
        parts = torch.autograd.grad(residual, leaves, values, retain_graph=True, allow_unused=True)
        point = self._point(x, value, self._join(parts), Graph(leaves, residual))
        point.residual = self._residuals[0]
        return point

    def _shortened(self, leaves: list[Tensor], residual: Tensor) -> Tensor:
        """Return the residual with a graph of one product, if its own is far slower."""
        self._stencil = self._stencil or Stencil(self.size, residual)
        if not self._stencil.pays or self.has_differences or self.layout.eps > 1e-10:
            return residual

        def function(x: Tensor) -> Tensor:
            given = self.call(self._function, self.layout.assemble(self.layout.split(x)))
            return flat_residual(given, self.shrink)

        with torch.enable_grad():
            x = self.layout.join(leaves)
            if self.budget.evaluations >= self.budget.max_evaluations:
                return residual
            self.budget.evaluations += 1
            if (J := self._stencil.jacobian(function, x.detach(), self.given_bounds)) is None:
                return residual
            self.curvature = "differences"
            return residual.detach() + J @ (x - x.detach())

    def _output(self, leaves: Sequence[Tensor]) -> Tensor:
        given = self.call(self._function, self.layout.assemble(leaves))
        rows = Layout(given, "the residual")
        if not self._residuals:  # later calls are for differences
            self._residuals.append(rows.assemble([part.detach() for part in rows.parts(given)]))
        residual = flat_residual(given, self.shrink, rows)
        self.note_precision(residual)
        return residual


def checked_loss(loss: Any, like: Tensor, *, constant: bool = False) -> Tensor:
    """Return what `fun` gave as a checked loss. With `constant`, 0 may stand for no objective."""
    # `return math.inf` off the domain
    if isinstance(loss, int | float) and (not math.isfinite(loss) or (constant and loss == 0)):
        return like.new_full((), loss).real
    loss = one_number(loss)
    if not (constant and loss.item() == 0):
        require_graph("fun", loss)
    return loss


def one_number(loss: Any) -> Tensor:
    """Return what `fun` gave, after checking that it is one real number in a tensor."""
    if not isinstance(loss, Tensor) or not loss.is_floating_point():
        kind = loss.dtype if isinstance(loss, Tensor) else type(loss).__name__
        mend = ": name method='pdal' or 'sqp' for that" * (kind == "Constrained")
        raise TypeError(f"fun must return a real floating-point tensor, got {kind}" + mend)
    if loss.numel() != 1:
        raise ValueError(
            f"fun must return one number, got shape {tuple(loss.shape)}: "
            "reduce it with .sum(), or use least_squares"
        )
    return loss


def flat_residual(
    residual: Any, shrink: Callable[[Tensor], Tensor] | None = None, rows: Layout | None = None
) -> Tensor:
    """Return a user's residual as one real vector, with each tensor shrunk for a robust loss."""
    rows = rows or Layout(residual, "the residual")
    return rows.join([part if shrink is None else shrink(part) for part in rows.parts(residual)])


def require_graph(name: str, result: Tensor) -> None:
    if not result.requires_grad and bool(result.isfinite().all()):
        raise ValueError(
            f"{name} returned a tensor without a gradient: compute it from the argument with "
            "torch operations, and with no .item(), .detach() or .numpy()"
        )
