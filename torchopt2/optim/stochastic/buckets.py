"""The parameters' state, regrouped into buckets that a step can work through quickly.

A step makes a dozen passes over each tensor. Small tensors would spend their time in the calls, so
they are packed together. Large ones would spend it waiting for a CPU's memory, so they are cut into
buckets that stay in the cache, which also bounds the memory that a step works in.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.core.vector import real_view
from torchopt2.optim.stochastic.preconditioners.diagonal import Diagonal
from torchopt2.optim.stochastic.rounding import Rounder

BUFFERS = ("direction", "square_avg")
"""The keys of the momentum and of the squares in a parameter's state."""


class Stack(NamedTuple):
    """Tensors of one shape, or some rows of one tensor, with their preconditioner.

    Attributes:
        members: The positions of the tensors among the parameters.
        shape: The real shape of what it has of each.
    """

    members: list[int]
    shape: torch.Size
    preconditioner: Diagonal


class Bucket:
    """Stacks that lie one after the other in flat tensors, and share a group and a step count.

    Args:
        stacks: Those with a diagonal preconditioner come last.
        rows: The rows that it has of a single tensor, or None for whole ones.
        stored: Its part of the momentum and of the squares, flat.
        work: Four rows of working memory, which all buckets share.

    Attributes:
        gradient, step, spare: Flat working memory.
        direction, squares: The state in the working precision, between `load` and `store`.
        rates: A factor for each member, for `scale_`.
        slopes: The products of each member's gradient with its step and its direction.
    """

    def __init__(
        self, stacks: Sequence[Stack], rows: Any, stored: Sequence[Tensor], work: Tensor
    ) -> None:
        self.members, self._rows = [i for stack in stacks for i in stack.members], rows
        self._stored, (self.direction, self.squares) = stored, stored
        work = work[:, : len(self.direction)]
        self.gradient, self.step, self.spare, self._other = work
        self.rates = work.new_empty(len(self.members))
        self.slopes = work.new_empty(2, len(self.members))
        counts = [len(stack.members) for stack in stacks]
        spans = work.split([len(s.members) * s.shape.numel() for s in stacks], 1)
        shaped = [
            span.view(4, count, *stack.shape)
            for span, count, stack in zip(spans, counts, stacks, strict=True)
        ]
        self._gradients, self._steps, self._spares = (
            [tensor for part in shaped for tensor in part[row]] for row in range(3)
        )
        self._preconditioned = [
            (stack.preconditioner, part[0], part[1])
            for stack, part in zip(stacks, shaped, strict=True)
            if stack.preconditioner.matrices
        ]
        start = sum(gradients.numel() for _, gradients, _ in self._preconditioned)
        self._diagonal_part = self.gradient[start:], self.step[start:]
        flat = [part.view(4, len(part[0]), part[0, 0].numel()) for part in shaped]
        self._sums = list(zip([f[2:] for f in flat], self.slopes.split(counts, 1), strict=True))
        rates = self.rates[:, None].split(counts)
        self._scaled = [(f[1], f[2], own) for f, own in zip(flat, rates, strict=True)]

    def load(self, gradients: Sequence[Tensor]) -> None:
        """Read this bucket's gradients, out of those of all parameters, and its state."""
        torch._foreach_copy_(self._gradients, self._gradient_parts(gradients))
        if self._stored[0].dtype is not self.step.dtype:
            self.direction, self.squares = (part.to(self.step.dtype) for part in self._stored)

    def store(self, rounder: Rounder) -> None:
        """Write the state back, if it is kept in a lower precision."""
        if self.direction is not self._stored[0]:
            for stored, exact in zip(self._stored, (self.direction, self.squares), strict=True):
                stored.copy_(rounder.round_(exact, stored.dtype))
            self.discard()

    def discard(self) -> None:
        """Free a copy of the state in the working precision."""
        self.direction, self.squares = self._stored

    def transformed(self) -> Tensor:
        """Return the gradient in the coordinates of the preconditioners."""
        if not self._preconditioned:
            return self.gradient
        for preconditioner, gradients, out in self._preconditioned:
            preconditioner.transform(gradients, out)
        self._diagonal_part[1].copy_(self._diagonal_part[0])
        return self.step

    def transform_back(self) -> None:
        for preconditioner, _, steps in self._preconditioned:
            preconditioner.transform_back_(steps)

    def measure_slopes(self) -> None:
        """Set `slopes`."""
        if len(self.members) == 1:
            torch.stack(
                [self.gradient.dot(self.step), self.gradient.dot(self.direction)],
                out=self.slopes[:, 0],
            )
            return
        torch.mul(self.gradient, self.step, out=self.spare)
        torch.mul(self.gradient, self.direction, out=self._other)
        for products, slopes in self._sums:
            torch.sum(products, 2, out=slopes)

    def scale_step(self) -> None:
        """Multiply each member's step by its rate."""
        for steps, _, rates in self._scaled:
            steps.mul_(rates)

    def add_weights(self, weights: Sequence[Tensor]) -> None:
        """Add each member's weights, times its rate, to its step."""
        torch._foreach_copy_(self._spares, self._parts(weights))
        for steps, spare, rates in self._scaled:
            steps.addcmul_(spare, rates)

    def add_to(self, tensors: Sequence[Tensor], factor: float, rounder: Rounder) -> None:
        """Add `factor` times the step to this bucket's part of a tensor for each parameter."""
        self._add(self._parts(tensors), factor, rounder)

    def _add(self, parts: list[Tensor], factor: float, rounder: Rounder) -> None:
        if parts[0].itemsize > 2:
            torch._foreach_add_(parts, self._steps, alpha=factor)
            return
        torch._foreach_copy_(self._spares, parts)
        rounder.round_(self.spare.add_(self.step, alpha=factor), parts[0].dtype)
        torch._foreach_copy_(parts, self._spares)

    def _gradient_parts(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        return self._parts(gradients)

    def _parts(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        if self._rows is None:
            return [tensors[i] for i in self.members]
        return [tensors[self.members[0]][self._rows]]


class SparseBucket(Bucket):
    """The rows that a sparse gradient touches. The others keep their state, and do not move."""

    def __init__(self, stack: Stack, rows: Tensor, state: dict[str, Any], values: Tensor) -> None:
        self._tables = [real_view(state[key]) for key in BUFFERS]
        stored = [table.index_select(0, rows).view(-1) for table in self._tables]
        stack = stack._replace(shape=values.shape)
        super().__init__([stack], rows, stored, values.new_empty(4, values.numel()))

    def _gradient_parts(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        return [gradients[self.members[0]]]  # it has only these rows

    def store(self, rounder: Rounder) -> None:
        super().store(rounder)
        for table, part in zip(self._tables, self._stored, strict=True):
            table.index_copy_(0, self._rows, part.view_as(self._steps[0]))

    def add_to(self, tensors: Sequence[Tensor], factor: float, rounder: Rounder) -> None:
        self._add(parts := self._parts(tensors), factor, rounder)
        tensors[self.members[0]].index_copy_(0, self._rows, parts[0])

    def _parts(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensors[self.members[0]].index_select(0, self._rows)]
