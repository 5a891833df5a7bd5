"""Adam's diagonal preconditioner, in which minibatch DRSOM takes its descent direction."""

import torch
from torch import Tensor

from torchopt2.core.scalars import Scalar, maximum

SQUARE_DECAY = 0.99  # Adam's β₂
EPSILON = 1e-5  # Adam's ε, relative to a typical gradient entry so that the loss has no scale


def average_weight(count: int) -> float:
    """Return the weight of the newest term that makes an exponential average unbiased."""
    return (1 - SQUARE_DECAY) / (1 - SQUARE_DECAY**count)


def update_epsilon(mean_square: Scalar, present: Scalar, step: int) -> tuple[Scalar, Scalar]:
    """Average in the `present` mean square of the gradient's entries. Return that average and ε."""
    mean_square = mean_square + average_weight(step) * (present - mean_square)
    return mean_square, maximum(EPSILON * mean_square**0.5, 1e-30)


def scaled(gradient: Tensor, squares: Tensor, epsilon: Scalar) -> Tensor:
    """Return g/√(v + ε²), which takes a CPU a quarter of the time of Adam's g/(√v + ε)."""
    floor = maximum(epsilon**2, torch.finfo(squares.dtype).tiny)
    return squares.add(floor).rsqrt_().mul_(gradient)
