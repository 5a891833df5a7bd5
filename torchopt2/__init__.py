"""Second-order optimizers for PyTorch that are as easy to use as Adam."""

from torchopt2 import manifolds, prox
from torchopt2.core.constraints import Constrained, Multipliers
from torchopt2.core.result import Iterate, Result, Status
from torchopt2.formats.libsvm import read_libsvm
from torchopt2.interop.scipy import scipy_method
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.minimize import least_squares, minimize
from torchopt2.optim import (
    ARNT,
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
    RiemannianDRSOM,
    RiemannianLBFGS,
    SemismoothNewton,
    StepInfo,
    TrustRegion,
)
from torchopt2.optim.batches import GrowingBatches
from torchopt2.optim.linear_loss import LogisticLoss, SquaredLoss
from torchopt2.phase_retrieval import CodedDiffraction, phase_retrieval

__all__ = [
    "ARNT",
    "BFGS",
    "DRSOM",
    "LBFGS",
    "AugmentedLagrangian",
    "BlockCoordinateDescent",
    "CodedDiffraction",
    "Constrained",
    "CubicNewton",
    "GradientDescent",
    "GrowingBatches",
    "Iterate",
    "LevenbergMarquardt",
    "LogisticLoss",
    "Multipliers",
    "Newton",
    "NonlinearCG",
    "PenaltySQP",
    "Result",
    "RiemannianDRSOM",
    "RiemannianLBFGS",
    "SemismoothNewton",
    "SparseMatrix",
    "SquaredLoss",
    "Status",
    "StepInfo",
    "TrustRegion",
    "least_squares",
    "manifolds",
    "minimize",
    "phase_retrieval",
    "prox",
    "read_libsvm",
    "scipy_method",
]
__version__ = "0.1.0"
