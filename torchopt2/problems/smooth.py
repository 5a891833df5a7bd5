"""A smooth function of a flat vector, as the full-batch methods see it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, norm
from torchopt2.core.layout import Layout
from torchopt2.problems.autodiff import NoDoubleBackward, require_differentiable
from torchopt2.problems.base import BaseProblem, Graph, identity_rows

DENSE_BY_DEFAULT = 100
"""Up to this many variables, forming the Hessian costs about as much as iterating on it."""
MOST_FACTORIZED = 1500


@dataclass(slots=True)
class Point:
    """A point with its value and gradient. Its tensors are never changed in place.

    Attributes:
        bound_multipliers: The part of the gradient that active bounds balance, which
            `gradient` lacks.
        residual: Of a least-squares problem, as the user's function gave it.
    """

    x: Tensor
    value: float
    gradient: Tensor
    optimality: float
    graph: Graph | None = None
    bound_multipliers: Tensor | None = None
    residual: Any = None

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.optimality)


class Lowest:
    """The lowest point among those that it has been offered."""

    x: Tensor
    value = math.inf

    def offer(self, point: Point) -> None:
        if point.value < self.value and point.finite:
            self.x, self.value = point.x, point.value


@dataclass(frozen=True)
class Curvature:
    """The product with a Hessian, and what else is known of it."""

    product: Operator
    matrix: Tensor | None = None
    diagonal: Tensor | None = None

    @classmethod
    def of(cls, matrix: Tensor) -> Curvature:
        return cls(matrix.mv, matrix, matrix.diagonal())


class Problem(BaseProblem):
    """A smooth function without constraints: its values, gradients and curvature.

    A point's `optimality` is in the user's units, whatever `units` is.

    Attributes:
        user_hessian: A function of the point that gives a matrix, or a product with one.
        wants_curvature: Curvature will be asked for at most points, so graphs are worth keeping.
        preconditioner: The product with an approximate inverse Hessian, if one is known.
        lowest: The lowest point of the objective that has been evaluated.
        is_objective: Every evaluation counts for that. It does not if a regularizer has yet to be
            added, or if differences may leave a manifold.
    """

    preconditioner: Operator | None = None

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.user_hessian: Callable[[Any], Any] | None = None
        self.wants_curvature = False
        self.lowest, self.is_objective = Lowest(), True
        self._checked = False
        self._jacobian: tuple[Graph, Tensor] | None = None

    def evaluate(self, x: Tensor) -> Point:
        self.budget.spend()
        point = self._evaluate(x)
        self.undefined_gradient |= math.isfinite(point.value) and not point.finite
        if self.is_objective:
            self.lowest.offer(point)
        return point

    def value(self, x: Tensor) -> float:
        return self.evaluate(x).value

    def hessian(self, point: Point) -> Operator:
        """Return the function that multiplies a vector by the Hessian."""
        given = self._given_hessian(point)

        def product(vector: Tensor) -> Tensor:
            self.budget.check_time()
            if given is not None:
                result = given @ vector if isinstance(given, Tensor) else given(vector)
                return self.finite(result)
            exact = self._from_graph(point, lambda graph: self.pull(graph, vector))
            return self._difference(point, vector) if exact is None else exact

        return product

    def dense_hessian(self, point: Point) -> Tensor:
        matrix = self._given_hessian(point)
        if matrix is None:
            matrix = self._from_graph(point, self.jacobian)
        if not isinstance(matrix, Tensor):
            product = self.hessian(point)
            matrix = torch.stack([product(row) for row in identity_rows(point.x, 0, self.size)])
        matrix = self.finite(matrix.to_dense())
        return (matrix + matrix.T) / 2

    def hessian_among(self, point: Point, index: Tensor | None, effort: int = 0) -> Curvature:
        """Return the Hessian by some variables, as a matrix if `effort` products can form it."""
        full = self.hessian(point)

        def product(v: Tensor) -> Tensor:
            if index is None:
                return full(v)
            return full(v.new_zeros(self.size).index_copy_(0, index, v))[index]

        like = point.x if index is None else point.x[index]
        if len(like) > min(effort, MOST_FACTORIZED):
            return Curvature(product)
        matrix = torch.stack([product(row) for row in identity_rows(like, 0, len(like))])
        return Curvature.of((matrix + matrix.T) / 2)

    def jacobian_of(self, graph: Graph) -> Tensor:
        """Return a residual's Jacobian. The last is kept, since a test and a step both ask for
        it."""
        if self._jacobian is None or self._jacobian[0] is not graph:
            self._jacobian = graph, self.finite(self.cheapest_jacobian(graph))
        return self._jacobian[1]

    def _evaluate(self, x: Tensor) -> Point:
        raise NotImplementedError

    def _gradient_graph(self, point: Point) -> Graph:
        raise NoDoubleBackward("the function has no autograd graph")

    def _from_graph(self, point: Point, compute: Callable[[Graph], Tensor]) -> Tensor | None:
        """Differentiate the gradient by autograd, or return None if differences must serve."""

        def attempt() -> Tensor | None:
            graph = self._gradient_graph(point)
            if not graph.output.requires_grad:  # linear, or with a backward pass outside autograd
                return None
            if not self._checked:
                require_differentiable([graph.output])
                self._checked = True
            return self.average(compute(graph))

        # Autograd's NaNs show in any product, and on an accelerator each test is a wait.
        trusted = not point.x.is_cpu and point.graph is not None and point.graph.finite
        result = self.exactly(attempt, test=not trusted)
        if point.graph is not None:
            point.graph.finite = result is not None
        return result

    def _difference(self, point: Point, vector: Tensor) -> Tensor:
        def change(x: Tensor) -> Tensor | None:
            nearby = self.evaluate(x)
            return nearby.gradient - point.gradient if nearby.finite else None

        if norm(vector) == 0:
            return vector
        step = self.difference_step(point.x, vector)
        return self.difference_quotient(change, point.x, vector, step)

    def _given_hessian(self, point: Point) -> Tensor | Operator | None:
        if self.user_hessian is None:
            return None
        with torch.enable_grad():
            given = self.user_hessian(self.unflatten(point.x))
        if callable(given):
            product = torch.enable_grad()(given)
            return lambda v: self.gather(self.layout.parts(product(self.unflatten(v)))).detach()
        if not isinstance(given, Tensor) or given.numel() != self.size**2:
            raise ValueError(
                f"hessian must return a {self.size} by {self.size} tensor, "
                "or a function that multiplies by it"
            )
        given = given.detach().to(point.x.device, point.x.dtype)
        if given.layout is torch.strided:
            return self.outward(self.outward(given.reshape(self.size, self.size)).T).T
        return given if self.units is None else lambda v: self.outward(given @ self.outward(v))
