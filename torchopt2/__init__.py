"""Second-order optimizers for PyTorch that are as easy to use as Adam."""

from torchopt2.optim import DRSOM, StepInfo

__all__ = ["DRSOM", "StepInfo"]
__version__ = "0.1.0"
