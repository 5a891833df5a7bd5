"""The curvature of the loss within a subspace, Q = DᵀHD, measured in one of three ways.

For m directions, exact products cost a gradient and m double-backward passes, and keep the
backward graph in memory. Gradient differences cost m gradients. Interpolation costs m(m+1)/2
forward passes. The last two need no second derivatives, so they work for every model.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchopt2.core.closure import Objective
from torchopt2.core.ranks import is_sharded
from torchopt2.core.replay import eager
from torchopt2.core.vector import Array, Vector, inner

METHODS = ("auto", "exact", "differences", "interpolation")


class NoDoubleBackward(ValueError):
    """The model cannot be differentiated twice."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"Exact curvature needs a second derivative, but {cause}. "
            "Pass a closure to step() and use curvature='auto' or 'differences'."
        )


class Hessian:
    """Exact Hessian-vector products at the objective's point, from one retained graph.

    Under DDP they are those of this rank's batch; inner products then average them.
    """

    def __init__(self, objective: Objective) -> None:
        self._params, self._space = objective.params, objective.space
        if any(map(is_sharded, self._params)):
            raise NoDoubleBackward("sharded parameters have none")
        gradients: Sequence[Tensor | None] = [p.grad for p in self._params]
        if objective.has_closure:
            # Neither compiled graphs nor fused attention kernels have a double backward.
            with eager(), sdpa_kernel(SDPBackend.MATH):
                loss = objective.graph()
                if loss is None:
                    raise NoDoubleBackward("the closure keeps no autograd graph")
                gradients = self._differentiate([loss], None, create_graph=True)
        # A gradient without a graph is a constant.
        self._gradients = {
            i: g for i, g in enumerate(gradients) if g is not None and g.requires_grad
        }
        if _has_error_node(list(self._gradients.values())):
            raise NoDoubleBackward("the model has a function that is only once differentiable")

    def __call__(self, direction: Vector) -> Vector:
        weights = []
        for i, gradient in self._gradients.items():
            part = direction.tensors[i]
            part = torch.view_as_complex(part) if gradient.is_complex() else part
            weights.append(part.to(gradient.dtype))
        products = self._differentiate(list(self._gradients.values()), weights)
        pairs = zip(self._params, products, strict=True)
        return self._space.vector(torch.zeros_like(p) if h is None else h for p, h in pairs)

    def _differentiate(
        self, outputs: list[Tensor], weights: list[Tensor] | None, create_graph: bool = False
    ) -> Sequence[Tensor | None]:
        if not outputs:
            return [None] * len(self._params)
        try:
            return torch.autograd.grad(
                outputs,
                self._params,
                weights,
                retain_graph=True,
                create_graph=create_graph,
                allow_unused=True,
            )
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise NoDoubleBackward(f"torch reports: {str(error).splitlines()[0]}") from error


def _has_error_node(tensors: Sequence[Tensor]) -> bool:
    """`once_differentiable` leaves a node that autograd.grad would skip without a word."""
    pending = [t.grad_fn for t in tensors]
    seen = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            if node.name() == "torch::autograd::Error":
                return True
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return False


def exact(objective: Objective, directions: Sequence[Vector]) -> Array:
    """Q from exact Hessian-vector products."""
    hessian = Hessian(objective)
    return _symmetric([inner(directions, hessian(d)) for d in directions])


def differences(objective: Objective, directions: Sequence[Vector], spacing: Array) -> Array:
    """Q from the change in the gradient over spacing[i] times each direction."""
    rows = []
    for h, direction in zip(spacing.tolist(), directions, strict=True):
        change = objective.gradient_at([(h, direction)]).add_(objective.true_gradient, -1.0)
        rows.append(inner(directions, change) / h)
        del change  # before the next gradient is allocated
    return _symmetric(rows)


def interpolation(
    objective: Objective, directions: Sequence[Vector], spacing: Array, slopes: Array
) -> Array:
    """Q of the quadratic with the given slopes that matches the loss at m(m+1)/2 points."""

    def bend(*chosen: int) -> float:
        value = objective.value_at([(float(spacing[i]), directions[i]) for i in chosen])
        return value - objective.value - sum(float(spacing[i] * slopes[i]) for i in chosen)

    bends = [bend(i) for i in range(len(directions))]
    scaled = np.diag([2 * b for b in bends])
    for i, j in combinations(range(len(directions)), 2):
        scaled[i, j] = scaled[j, i] = bend(i, j) - bends[i] - bends[j]
    return scaled / np.outer(spacing, spacing)


def values_resolve(objective: Objective, change: float) -> bool:
    """Whether interpolation can see the curvature behind a first-order change of this size."""
    rounding = objective.resolution * abs(objective.value)
    return not objective.half_precision and abs(change) > 1e3 * rounding


def _symmetric(rows: Sequence[Array]) -> Array:
    matrix = np.array(rows)
    with np.errstate(invalid="ignore"):  # callers test the result for finiteness
        return (matrix + matrix.T) / 2
