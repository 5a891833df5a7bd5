"""The `torch.optim.Optimizer` subclasses."""

from torchopt2.optim.arnt import ARNT
from torchopt2.optim.augmented_lagrangian import AugmentedLagrangian
from torchopt2.optim.bfgs import BFGS
from torchopt2.optim.block_coordinate import BlockCoordinateDescent
from torchopt2.optim.cubic_newton import CubicNewton
from torchopt2.optim.drsom import DRSOM
from torchopt2.optim.gradient_descent import GradientDescent
from torchopt2.optim.lbfgs import LBFGS
from torchopt2.optim.levenberg_marquardt import LevenbergMarquardt
from torchopt2.optim.newton import Newton
from torchopt2.optim.nonlinear_cg import NonlinearCG
from torchopt2.optim.penalty_sqp import PenaltySQP
from torchopt2.optim.riemannian_drsom import RiemannianDRSOM
from torchopt2.optim.riemannian_lbfgs import RiemannianLBFGS
from torchopt2.optim.semismooth_newton import SemismoothNewton
from torchopt2.optim.subspace import StepInfo
from torchopt2.optim.trpo import TRPO
from torchopt2.optim.trust_region import TrustRegion

__all__ = [
    "ARNT",
    "BFGS",
    "DRSOM",
    "LBFGS",
    "TRPO",
    "AugmentedLagrangian",
    "BlockCoordinateDescent",
    "CubicNewton",
    "GradientDescent",
    "LevenbergMarquardt",
    "Newton",
    "NonlinearCG",
    "PenaltySQP",
    "RiemannianDRSOM",
    "RiemannianLBFGS",
    "SemismoothNewton",
    "StepInfo",
    "TrustRegion",
]
