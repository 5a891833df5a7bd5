"""Adam's diagonal metric, in which minibatch DRSOM takes its descent direction."""

import math

import torch
from torch import Tensor

SQUARE_DECAY = 0.99  # Adam's β₂
EPSILON = 1e-5  # Adam's ε, relative to a typical gradient entry so that the loss has no scale


def average_weight(count: int) -> float:
    """Return the weight of the newest term that makes an exponential average unbiased."""
    return (1 - SQUARE_DECAY) / (1 - SQUARE_DECAY**count)


def update_epsilon(mean_square: float, present: float, step: int) -> tuple[float, float]:
    """Average in the `present` mean square of the gradient's entries. Return that average and ε."""
    mean_square += average_weight(step) * (present - mean_square)
    return mean_square, max(EPSILON * math.sqrt(mean_square), 1e-30)


def scaled(gradient: Tensor, squares: Tensor, epsilon: float, classic: bool) -> Tensor:
    """Return g/√(v + ε²), or the `classic` g/(√v + ε), which takes a CPU four times as long."""
    if classic:
        return gradient / squares.sqrt().add_(epsilon)
    return squares.add(max(epsilon**2, torch.finfo(squares.dtype).tiny)).rsqrt_().mul_(gradient)
