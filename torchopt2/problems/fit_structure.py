"""The sparse Jacobian of a residual, and the system that gives its Gauss-Newton steps."""

from __future__ import annotations

from typing import Any

import torch
from scipy.sparse import csr_array

from torchopt2.derivatives.assembly import SparseDerivative, check_shape
from torchopt2.derivatives.pattern import SPARSE_FRACTION, find_pattern
from torchopt2.linalg.saddle import SaddleSystem, Systems
from torchopt2.problems.base import Graph
from torchopt2.problems.function import ResidualProblem
from torchopt2.problems.smooth import Point
from torchopt2.problems.units import nudge


class FitStructure:
    """Evaluates the Jacobian where the problem's tensors are, and assembles it on the host."""

    def __init__(self, problem: Any, pattern: csr_array) -> None:
        self._problem, self.derivative = problem, SparseDerivative(pattern)
        self._systems = Systems(problem.budget.check_time)
        self._last: tuple[Graph, csr_array] | None = None

    @classmethod
    def find(cls, problem: Any, point: Point, always: bool) -> FitStructure | None:
        """Return that of a residual. Unless told `always`, a dense one has none."""
        graph, pattern = problem.residual_graph(point), getattr(problem, "sparsity", None)
        if pattern is not None:
            check_shape(pattern, len(graph.output), problem.size)
        elif isinstance(problem, ResidualProblem):  # a start of zeros hides entries
            graph = problem.evaluate(point.x + nudge(point.x, problem.eps, 0)).graph or graph
        if pattern is None:
            pattern = find_pattern(problem.products(graph), 1.0 if always else SPARSE_FRACTION)
        return None if pattern is None else cls(problem, pattern)

    @property
    def system(self) -> SaddleSystem:
        """The system for the pattern so far."""
        return self._systems.of(None, self.derivative.pattern)

    def jacobian(self, point: Point) -> csr_array:
        """Return the Jacobian. Raises `NotSparse` if it or its factor is too large."""
        graph = self._problem.residual_graph(point)
        if self._last is None or self._last[0] is not graph:
            self._last = graph, self.derivative.at(self._problem.products(graph))
            self._problem.finite(torch.from_numpy(self._last[1].data))
            self._systems.of(None, self.derivative.pattern)
        return self._last[1]
