"""The dimension-reduced second-order method, for minibatches and as published."""

from torchopt2.optim.drsom.optimizer import DRSOM

__all__ = ["DRSOM"]
