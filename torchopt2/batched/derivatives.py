"""Values, gradients and curvature of a batch.

The problems are independent, so one backward pass through their sum serves them all.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, lengths
from torchopt2.linalg.stacks import dots
from torchopt2.problems.autodiff import NoDoubleBackward, pulled, require_differentiable


class Expansion:
    """The function around a point of each problem, with every result in the dtype `wide`.

    Args:
        function: Maps the points to losses, or to residuals if `fitting`.
        fitting: The value is half the squared norm, and the curvature that of Gauss-Newton.
        exact: Second derivatives can be had from autograd. Otherwise they are differences.

    Attributes:
        value, gradient: Of each problem.
    """

    def __init__(
        self, function: Operator, x: Tensor, fitting: bool, wide: torch.dtype, exact: bool = True
    ) -> None:
        self._function, self._fitting, self._wide, self._exact = function, fitting, wide, exact
        self._x = x.detach().requires_grad_()
        with torch.enable_grad():
            self._output = output = function(self._x)
            # For a fit this is Jᵀr as a function of r, whose derivative is the Jacobian.
            self._weights = output.detach().requires_grad_() if fitting else torch.ones_like(output)
            (self._slope,) = torch.autograd.grad(
                output, self._x, self._weights, create_graph=exact, retain_graph=True
            )
        values = output.detach().to(wide)
        self.value = dots(values, values) / 2 if fitting else values
        self.gradient = self._slope.detach().to(wide)

    def is_twice_differentiable(self) -> bool:
        try:
            require_differentiable([self._slope])
            self._change(torch.ones_like(self._x))
        except NoDoubleBackward:
            return False
        return self._slope.requires_grad

    def jacobian(self) -> Tensor:
        """Return the Jacobians of a fit."""
        return self._columns().mT

    def pull_residual_at(self, x: Tensor) -> Tensor:
        """Return Jᵀr for the Jacobian here, and the residual of a fit at another point."""
        residual = self._function(x.to(self._x.dtype)).detach()
        return pulled(self._output, self._x, residual).to(self._wide)

    def hessian(self) -> Tensor:
        """Return the curvature as matrices, with zeros for what is not finite."""
        columns = self._columns().to(self._wide)
        matrices = columns @ columns.mT if self._fitting else (columns + columns.mT) / 2
        return matrices.nan_to_num(0.0, 0.0, 0.0)

    def true_hessian(self) -> Tensor:
        """Return the Hessians, which for a fit have the residuals' own curvature too."""
        if not self._fitting:
            return self.hessian()

        def half_square(x: Tensor) -> Tensor:
            residual = self._function(x)
            return dots(residual, residual) / 2

        try:
            return Expansion(half_square, self._x, False, self._wide, self._exact).hessian()
        except NoDoubleBackward:
            return Expansion(half_square, self._x, False, self._wide, exact=False).hessian()

    def product(self, v: Tensor) -> Tensor:
        """Return the curvature times a vector for each problem."""
        change = self._change(v.to(self._x.dtype))
        if self._fitting:
            change = pulled(self._output, self._x, change)
        return change.to(self._wide).nan_to_num(0.0, 0.0, 0.0)

    def _columns(self) -> Tensor:
        x = self._x
        eye = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        return torch.stack([self._change(row.expand_as(x)) for row in eye], 1)

    def _change(self, v: Tensor) -> Tensor:
        """Return the derivative of the residual, or else of the gradient, along v."""
        if self._exact:
            return pulled(self._slope, self._weights if self._fitting else self._x, v)
        x, length = self._x.detach(), lengths(v).clamp(min=torch.finfo(v.dtype).tiny)
        size = dots(x.abs(), v.abs()) / length
        h = torch.finfo(x.dtype).eps ** (1 / 3) * torch.where(size > 0, size, 1.0) / length
        return (self._first_order(x + h * v) - self._first_order(x - h * v)) / (2 * h)

    def _first_order(self, x: Tensor) -> Tensor:
        if self._fitting:
            return self._function(x).detach()
        return Expansion(self._function, x, False, x.dtype, exact=False).gradient
