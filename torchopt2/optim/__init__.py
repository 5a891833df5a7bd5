"""The `torch.optim.Optimizer` subclasses."""

from torchopt2.optim.drsom import DRSOM
from torchopt2.optim.subspace import StepInfo

__all__ = ["DRSOM", "StepInfo"]
