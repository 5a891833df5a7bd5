"""The `torch.optim.Optimizer` subclasses. Each loads on first use, since some need SciPy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchopt2.optim.composite.optimizer import SemismoothNewton
    from torchopt2.optim.drsom.optimizer import DRSOM
    from torchopt2.optim.drsom.subspace import StepInfo
    from torchopt2.optim.pdal.optimizer import AugmentedLagrangian
    from torchopt2.optim.policy.trpo import TRPO
    from torchopt2.optim.riemannian.arnt import ARNT
    from torchopt2.optim.riemannian.drsom import RiemannianDRSOM
    from torchopt2.optim.riemannian.lbfgs import RiemannianLBFGS
    from torchopt2.optim.smooth.bfgs import BFGS
    from torchopt2.optim.smooth.block_coordinate import BlockCoordinateDescent
    from torchopt2.optim.smooth.cubic_newton import CubicNewton
    from torchopt2.optim.smooth.gradient_descent import GradientDescent
    from torchopt2.optim.smooth.lbfgs import LBFGS
    from torchopt2.optim.smooth.levenberg_marquardt import LevenbergMarquardt
    from torchopt2.optim.smooth.newton import Newton
    from torchopt2.optim.smooth.nonlinear_cg import NonlinearCG
    from torchopt2.optim.smooth.trust_region import TrustRegion
    from torchopt2.optim.sqp.optimizer import PenaltySQP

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
_HOMES = {
    "SemismoothNewton": "composite.optimizer",
    "DRSOM": "drsom.optimizer",
    "StepInfo": "drsom.subspace",
    "AugmentedLagrangian": "pdal.optimizer",
    "TRPO": "policy.trpo",
    "ARNT": "riemannian.arnt",
    "RiemannianDRSOM": "riemannian.drsom",
    "RiemannianLBFGS": "riemannian.lbfgs",
    "BFGS": "smooth.bfgs",
    "BlockCoordinateDescent": "smooth.block_coordinate",
    "CubicNewton": "smooth.cubic_newton",
    "GradientDescent": "smooth.gradient_descent",
    "LBFGS": "smooth.lbfgs",
    "LevenbergMarquardt": "smooth.levenberg_marquardt",
    "Newton": "smooth.newton",
    "NonlinearCG": "smooth.nonlinear_cg",
    "TrustRegion": "smooth.trust_region",
    "PenaltySQP": "sqp.optimizer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})
