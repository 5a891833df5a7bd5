"""The second derivatives of a constrained problem's Lagrangian."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchopt2.problems.autodiff import (
    NoDoubleBackward,
    differentiate,
    has_own_backward,
    require_differentiable,
)
from torchopt2.problems.base import Graph
from torchopt2.problems.constrained import ConstrainedProblem, Sample


class LagrangianHessian:
    """The Hessian of weight·f + multipliers·c at a sample. Calling it multiplies a vector by it."""

    def __init__(
        self, problem: ConstrainedProblem, sample: Sample, weight: float, multipliers: Tensor
    ) -> None:
        self._problem, self._sample = problem, sample
        self._weight, self._multipliers = weight, multipliers
        self._kept: tuple[tuple[Graph, Graph], Graph] | None = None

    def __call__(self, vector: Tensor) -> Tensor:
        problem = self._problem
        problem.budget.check_time()
        exact = self._exactly(lambda graph: problem.pull(graph, vector), vector.shape)
        if exact is None:
            return problem.derivative_along(self._sample, vector, self._gradient)
        return exact

    def times(self, vectors: Tensor) -> Tensor:
        """Return the product with each row."""
        exact = self._exactly(lambda graph: self._problem.pull_each(graph, vectors), vectors.shape)
        return torch.stack([self(row) for row in vectors]) if exact is None else exact

    def dense(self) -> Tensor:
        """Return the Hessian as a symmetric matrix."""
        x = self._sample.x
        matrix = self._exactly(self._problem.jacobian, (len(x), len(x)))
        if matrix is None:
            matrix = torch.stack([self(row) for row in torch.diag(torch.ones_like(x))])
        return (matrix + matrix.T) / 2

    def _gradient(self, at: Sample) -> Tensor:
        combined = self._problem.combine(at, self._multipliers)
        return combined.add(self._problem.gradient(at), alpha=self._weight)

    def _exactly(self, compute: Callable[[Graph], Tensor], shape: tuple[int, ...]) -> Tensor | None:
        def attempt() -> Tensor:
            graph = self._gradient_graph()
            if not graph.output.requires_grad:
                if has_own_backward([graph.output for graph in self._problem.graphs(self._sample)]):
                    raise NoDoubleBackward("a function's backward pass is outside autograd")
                return self._sample.x.new_zeros(shape)
            return self._problem.average(compute(graph))

        return self._problem.exactly(attempt)

    def _gradient_graph(self) -> Graph:
        """Return the Lagrangian's gradient with its graph, which lasts as long as the sample's."""
        graphs = loss, constraints = self._problem.graphs(self._sample)
        if self._kept is None or self._kept[0] is not graphs:
            with torch.enable_grad():
                total = constraints.output.dot(self._multipliers)
                total = total + self._weight * loss.output[0] if self._weight else total
                parts = differentiate(
                    [total] if total.requires_grad else [], loss.inputs, create_graph=True
                )
                output = self._problem.gather(parts)
            require_differentiable([output])
            self._kept = graphs, Graph(loss.inputs, output)
        return self._kept[1]
