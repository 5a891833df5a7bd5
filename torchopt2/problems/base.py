"""What every differentiable problem has: units, a budget, and ways to take derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, norm
from torchopt2.core.layout import Layout
from torchopt2.core.precision import users_modes
from torchopt2.core.result import Status, Stop
from torchopt2.core.vector import Array, host
from torchopt2.derivatives.products import Products
from torchopt2.problems.autodiff import (
    NoDoubleBackward,
    differentiate,
    has_tf32,
    require_differentiable,
)
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.differences import FiniteDifferences, announce
from torchopt2.problems.domain import DomainGuard
from torchopt2.termination.budget import Budget
from torchopt2.termination.measures import relative
from torchopt2.termination.tolerances import tolerances_for

_BATCH = 32
T = TypeVar("T")


@dataclass(slots=True)
class Graph:
    """A flat `output` with the autograd graph that leads to it from `inputs`.

    It is known to be `finite` once a derivative through it has been.
    """

    inputs: Sequence[Tensor]
    output: Tensor
    finite: bool = False


class BaseProblem:
    """The variables of a problem as one flat vector, and derivatives by that vector.

    Attributes:
        curvature: "exact" or "differences", or "auto" for the first until it fails.
        noise_floor: Changes of the value below this are not to be trusted.
        shared: The function is a mean over several processes.
        units: What each variable of a flat vector is measured in, or None for the user's units.
        undefined_gradient: A point was met whose value is finite and whose gradient is not.
        differences: Gives the gradients, if autograd does not.
        foreign_differences: Gives them inside the function, if that is written for NumPy.
        given_bounds: The variables' bounds in the user's units, if they have any.
        structure: Gives sparse derivatives, if the method has `searched` for them and found some.
        samples: Gives the Jacobian of a network's residual.
        tf32: The function may round to TF32, or None before its first call.
    """

    takes_units = takes_differences = False
    structure: Any = None
    samples: Any = None
    searched = False
    given_bounds: Bounds | None = None
    foreign_differences: FiniteDifferences | None = None

    def __init__(self, layout: Layout) -> None:
        self.layout, self.size, self.eps = layout, layout.size, layout.eps
        self.budget = Budget()
        self.curvature = "auto"
        self.noise_floor = 0.0
        self.shared = False
        self.units: Tensor | None = None
        self.undefined_gradient = False
        self.differences: FiniteDifferences | None = None
        self.tf32: bool | None = None
        self._transposes = False
        self._has_right: bool | None = None
        self._guard = None if layout.device.type == "cpu" else DomainGuard()

    def call(self, function: Callable[[Any], T], point: Any) -> T:
        """Call a user's function, in their own modes and safe from an accelerator's asserts."""
        with users_modes(), self._guard or nullcontext():
            returned = function(point)
        if self._guard and not self._guard.needed:
            self._guard = None
        return returned

    def note_precision(self, *outputs: Tensor) -> None:
        """Take note of how coarsely the function's outputs are rounded."""
        self.eps = max(self.eps, torch.finfo(outputs[0].dtype).eps)
        if self.tf32 is None:
            self.tf32 = has_tf32(outputs)

    def outward(self, x: Tensor) -> Tensor:
        """Return a point or a step in the user's units, or a user's gradient in ours."""
        return x if self.units is None else x * self.units

    def inward(self, x: Tensor) -> Tensor:
        """Return a user's point or step in our units, or a gradient in the user's."""
        return x if self.units is None else x / self.units

    def unflatten(self, x: Tensor) -> Any:
        """Return a copy of a point as the user has it."""
        return self.layout.unflatten(self.outward(x))

    def gather(self, gradients: Sequence[Tensor | None], rows: tuple[int, ...] = ()) -> Tensor:
        """Join the derivatives by the user's tensors into those by the flat vector."""
        return self.outward(self.layout.join(gradients, rows))

    @property
    def has_differences(self) -> bool:
        """Whether the gradients come from finite differences."""
        return (self.differences or self.foreign_differences) is not None

    def use_differences(self, x: Tensor) -> bool:
        """From now on take gradients by differences, if that can be done and is not yet."""
        if not self.takes_differences or self.differences is not None:
            return False
        announce(self.size)
        self.differences = FiniteDifferences(self.layout, self.outward(x), self.given_bounds)
        self.curvature = "differences"
        return True

    def linearized(self, function: Operator, inputs: Sequence[Tensor], values: Tensor) -> Tensor:
        """Return `values` with a graph from differences of `function`, all in the user's units."""
        if self.differences is None or not bool(values.isfinite().all()):
            return values
        x, values = self.layout.join(inputs), values.detach().reshape(-1)

        def counted(nearby: Array) -> Array:
            self.budget.spend()
            return host(function(x.new_tensor(nearby)).detach())

        J = self.differences.jacobian(counted, host(x.detach()), host(values), self.eps)
        return values + values.new_tensor(J) @ (x - x.detach()).to(values.dtype)

    def noise(self, value: float) -> float:
        """Return the rounding error to expect in a difference of values of this size."""
        return max(self.noise_floor, tolerances_for(self.eps).value_rounding * abs(value))

    def pull(self, graph: Graph, vector: Tensor) -> Tensor:
        """Return vectorᵀ times the derivative of the graph's output."""
        return self.gather(differentiate([graph.output], graph.inputs, [vector]))

    def pull_each(self, graph: Graph, rows: Tensor, layout: Layout | None = None) -> Tensor:
        """Return `pull` of each row. `layout` describes inputs that are not the variables."""
        join = layout.join if layout else self.gather
        if not graph.output.requires_grad:
            return rows.new_zeros((len(rows), (layout or self).size))
        if len(rows) > 2:
            with suppress(NoDoubleBackward):  # not every backward function can be vectorized
                parts = differentiate([graph.output], graph.inputs, [rows], batched=True)
                return join(parts, (len(rows),))
        each = (differentiate([graph.output], graph.inputs, [row]) for row in rows)
        return torch.stack([join(parts) for parts in each])

    def jacobian(self, graph: Graph, layout: Layout | None = None) -> Tensor:
        """Return the derivative of the graph's output by its inputs, which `layout` describes."""
        blocks, size = [], len(graph.output)
        for first in range(0, size, _BATCH):
            self.budget.check_time()
            rows = identity_rows(graph.output, first, min(size, first + _BATCH))
            blocks.append(self.pull_each(graph, rows, layout))
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def products(self, graph: Graph) -> Products:
        """Return those with that derivative. From the right they need a double backward pass."""
        output, transposed = graph.output, cache(lambda: self.transposed(graph))

        def right(vectors: Tensor) -> Tensor:
            return self.pull_each(transposed(), vectors, Layout(output, "output"))

        def left(vectors: Tensor) -> Tensor:
            return self.pull_each(graph, vectors.to(output.dtype))

        like = output.new_zeros(0, dtype=self.layout.dtype)
        if self._has_right is None:
            self._has_right = False
            with suppress(NoDoubleBackward):
                self._has_right = (
                    output.requires_grad and right(like.new_zeros((1, self.size))) is not None
                )
        shape, check = (len(output), self.size), self.budget.check_time
        return Products(shape, right if self._has_right else None, left, like, self.eps, check)

    def transposed(self, graph: Graph) -> Graph:
        """Return the map u → Jᵀu with its graph. Differentiating it gives products with J."""
        with torch.enable_grad():
            weights = torch.zeros_like(graph.output, requires_grad=True)
            parts = differentiate([graph.output], graph.inputs, [weights], create_graph=True)
            output = self.gather(parts)
        if not output.requires_grad:
            raise NoDoubleBackward("the function's backward pass is outside autograd")
        if not self._transposes:
            require_differentiable([output])
            self._transposes = True
        return Graph([weights], output)

    def cheapest_jacobian(self, graph: Graph) -> Tensor:
        """Return the Jacobian by rows, or by columns if that is cheaper and autograd allows it."""
        if len(graph.output) > min(2 * self.size + 8, max(self.size, _BATCH)):
            with suppress(NoDoubleBackward):
                return self.jacobian(self.transposed(graph), Layout(graph.output, "output")).T
        return self.jacobian(graph)

    def exactly(self, compute: Callable[[], T | None], test: bool = True) -> T | None:
        """Return what needs a double backward pass, or None if differences must serve instead.

        A function that has no such pass switches `curvature` from "auto" to "differences".
        Unless told not to `test`, a tensor that is not finite gives None too.
        """
        if self.curvature not in ("auto", "exact"):
            return None
        try:
            result = compute()
        except NoDoubleBackward:
            if self.curvature == "exact":
                raise
            self.curvature = "differences"
            return None
        # Autograd gives NaN where, say, a norm is taken at zero.
        undefined = test and isinstance(result, Tensor) and not math.isfinite(result.sum())
        return None if undefined else result

    def difference_quotient(
        self, change: Callable[[Tensor], Tensor | None], x: Tensor, vector: Tensor, step: float
    ) -> Tensor:
        """Return the derivative of something along a vector, by a one-sided difference.

        `change` gives its difference between a point and x, or None outside the domain. The other
        side is then tried, and after that a shorter step.
        """
        for h in (step, -step, step / 100, -step / 100):
            if (difference := change(x.add(vector, alpha=h))) is not None:
                return self.finite(difference / h)
        return self.finite(x * math.nan)

    def difference_step(self, x: Tensor, vector: Tensor) -> float:
        """Return a step for differences, scaled to only the coordinates that the vector moves."""
        if (inexact := self.differences or self.foreign_differences) is not None:
            # Its steps suit the function, and the usual one would be lost in its gradients' error.
            return 1 / (relative(vector, self.inward(x.new_tensor(inexact.steps))) or 1.0)
        length = norm(vector)
        return math.sqrt(self.eps) * (1 + float(x.abs().dot(vector.abs())) / length) / length

    def average(self, tensor: Tensor) -> Tensor:
        """Return the mean over the processes that share the problem."""
        return tensor

    def finite(self, curvature: Tensor) -> Tensor:
        if not math.isfinite(curvature.sum()):
            raise Stop(Status.numerical_error, "The curvature is not finite at this point.")
        return curvature


def identity_rows(like: Tensor, first: int, last: int) -> Tensor:
    """Return these rows of the identity matrix whose size is the length of `like`."""
    rows = like.new_zeros((last - first, len(like)))
    rows.diagonal(first).fill_(1)
    return rows
