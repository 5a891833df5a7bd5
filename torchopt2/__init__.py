"""Second-order optimizers for PyTorch that are as easy to use as Adam."""

from torchopt2.core.constraints import Constrained, Multipliers
from torchopt2.core.result import Iterate, Result, Status
from torchopt2.interop.scipy import scipy_method
from torchopt2.minimize import least_squares, minimize
from torchopt2.optim import (
    BFGS,
    DRSOM,
    LBFGS,
    AugmentedLagrangian,
    BlockCoordinateDescent,
    CubicNewton,
    GradientDescent,
    LevenbergMarquardt,
    Newton,
    NonlinearCG,
    PenaltySQP,
    StepInfo,
    TrustRegion,
)
from torchopt2.phase_retrieval import CodedDiffraction, phase_retrieval

__all__ = [
    "BFGS",
    "DRSOM",
    "LBFGS",
    "AugmentedLagrangian",
    "BlockCoordinateDescent",
    "CodedDiffraction",
    "Constrained",
    "CubicNewton",
    "GradientDescent",
    "Iterate",
    "LevenbergMarquardt",
    "Multipliers",
    "Newton",
    "NonlinearCG",
    "PenaltySQP",
    "Result",
    "Status",
    "StepInfo",
    "TrustRegion",
    "least_squares",
    "minimize",
    "phase_retrieval",
    "scipy_method",
]
__version__ = "0.1.0"
