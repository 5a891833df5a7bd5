"""Adam's diagonal preconditioner, which is also the interface of the others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchopt2.core.scalars import Scalar, maximum, where

DECAY = 0.99  # of every running mean of squared gradients, in one step
EPSILON = 1e-5  # Adam's ε, relative to a typical gradient entry so that the loss has no scale


class Root(NamedTuple):
    """Covariance matrices whose inverse roots are due, with the tensor that receives those."""

    covariances: Tensor
    roots: Tensor


class Diagonal:
    """The preconditioner of several tensors of one shape. Their gradients come stacked.

    A subclass changes to other coordinates before the entries are normalized. It keeps its
    matrices in the parameters' states, under its `keys`.

    Attributes:
        keeps_rows_apart: It treats each row by itself, so it may be given a few at a time.
    """

    keys: ClassVar[tuple[str, ...]] = ()
    keeps_rows_apart: ClassVar[bool] = True

    def __init__(self, params: Sequence[Tensor], states: Sequence[dict[str, Any]]) -> None:
        self.shape = params[0].shape
        self.matrices = {key: stacked(states, key) for key in self.keys if key in states[0]}

    @classmethod
    def new_matrices(cls, param: Tensor, like: Tensor) -> dict[str, Tensor]:
        """Return the matrices of a parameter that has taken no step, or none if it cannot have
        this preconditioner."""
        return {}

    @classmethod
    def fits(cls, param: Tensor, key: str, matrix: Tensor) -> bool:
        """Return whether a saved matrix can be that of this parameter."""
        return False

    def samples(self, count: int) -> bool:
        """Return whether the gradient of step `count` is to be observed."""
        return False

    def observe(self, gradients: Tensor, count: int, valid: Scalar, total: Any) -> list[Root]:
        """Take in the gradients of step `count`, and return the roots that are then due.

        The gradients of a step that is not `valid` are zero, and must change nothing. `total`
        adds a tensor up over the processes that hold the parameters' rows.
        """
        return []

    def transform(self, gradients: Tensor, out: Tensor) -> None:
        """Write the gradients to `out`, in the coordinates in which they are normalized."""
        out.copy_(gradients)

    def transform_back_(self, directions: Tensor) -> None:
        """Turn the normalized gradients into directions of the parameters."""


def average_weight(count: int) -> float:
    """Return the weight of the newest term that makes an exponential average unbiased."""
    return (1 - DECAY) / (1 - DECAY**count)


def normalize(
    gradient: Tensor, squares: Tensor, count: int, mean_square: Scalar, valid: Scalar, out: Tensor
) -> Tensor:
    """Average the gradient into its `squares`, and return the factors that normalize it.

    They are 1/√(v + ε²), which takes a CPU a quarter of the time of Adam's 1/(√v + ε).
    """
    weight = average_weight(count)
    squares.mul_(where(valid, 1 - weight, 1.0)).addcmul_(gradient, gradient, value=weight)
    floor = maximum(EPSILON**2 * mean_square, torch.finfo(squares.dtype).tiny)
    return torch.add(squares, floor, out=out).rsqrt_()


def refresh_interval(count: int) -> int:
    """Return the steps between two decompositions. Statistics settle as they grow older."""
    return 1 << (min(count, int(4 * count**0.5), 128).bit_length() - 1)


def sampling_interval(count: int) -> int:
    """Return the steps between two gradients that enter the statistics."""
    return max(min(2, refresh_interval(count) // 2), refresh_interval(count) // 8, 1)


def stacked(states: Sequence[dict[str, Any]], key: str) -> Tensor:
    """Move one tensor of each state into a new stack, and return that."""
    stack = torch.stack([state[key] for state in states])
    for state, part in zip(states, stack, strict=True):
        state[key] = part
    return stack
