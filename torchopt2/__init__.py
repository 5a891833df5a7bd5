"""Second-order optimizers for PyTorch that are as easy to use as Adam."""

import sys
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any

from torchopt2 import moved

if TYPE_CHECKING:
    from torchopt2 import conic, manifolds, prox
    from torchopt2.admm import admm
    from torchopt2.applications.lasso import lasso
    from torchopt2.applications.phase_retrieval import CodedDiffraction, phase_retrieval
    from torchopt2.applications.preconditioner import optimal_preconditioner
    from torchopt2.applications.svm import svm
    from torchopt2.conic import ConicProblem, LinearProgram
    from torchopt2.conic.linprog import linprog, quadprog
    from torchopt2.conic.solve import solve
    from torchopt2.core.result import Iterate, Result, Status
    from torchopt2.formats.libsvm import read_libsvm
    from torchopt2.formats.read import read
    from torchopt2.formats.sdpa import write_sdpa
    from torchopt2.interop.scipy import scipy_method
    from torchopt2.linalg.sparse import SparseMatrix
    from torchopt2.linear_system import cg
    from torchopt2.minimize import least_squares, minimize
    from torchopt2.optim import (
        ARNT,
        BFGS,
        DRSOM,
        LBFGS,
        TRPO,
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
    from torchopt2.optim.composite.batches import GrowingBatches
    from torchopt2.optim.policy.policy_gradient import policy_gradient_loss
    from torchopt2.problems.constraints import Constrained, Multipliers
    from torchopt2.problems.linear_loss import LogisticLoss, SquaredLoss

# Each name is imported at its first use, since torch and SciPy take seconds. Any other is in optim.
_HOMES = {
    "admm": ["admm"],
    "applications.lasso": ["lasso"],
    "applications.phase_retrieval": ["CodedDiffraction", "phase_retrieval"],
    "applications.preconditioner": ["optimal_preconditioner"],
    "applications.svm": ["svm"],
    "conic": ["ConicProblem", "LinearProgram"],
    "conic.linprog": ["linprog", "quadprog"],
    "conic.solve": ["solve"],
    "core.result": ["Iterate", "Result", "Status"],
    "formats.libsvm": ["read_libsvm"],
    "formats.read": ["read"],
    "formats.sdpa": ["write_sdpa"],
    "interop.scipy": ["scipy_method"],
    "linalg.sparse": ["SparseMatrix"],
    "linear_system": ["cg"],
    "minimize": ["least_squares", "minimize"],
    "optim.composite.batches": ["GrowingBatches"],
    "optim.policy.policy_gradient": ["policy_gradient_loss"],
    "problems.constraints": ["Constrained", "Multipliers"],
    "problems.linear_loss": ["LogisticLoss", "SquaredLoss"],
}

__all__ = [
    "ARNT",
    "BFGS",
    "DRSOM",
    "LBFGS",
    "TRPO",
    "AugmentedLagrangian",
    "BlockCoordinateDescent",
    "CodedDiffraction",
    "ConicProblem",
    "Constrained",
    "CubicNewton",
    "GradientDescent",
    "GrowingBatches",
    "Iterate",
    "LevenbergMarquardt",
    "LinearProgram",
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
    "admm",
    "cg",
    "conic",
    "lasso",
    "least_squares",
    "linprog",
    "manifolds",
    "minimize",
    "optimal_preconditioner",
    "phase_retrieval",
    "policy_gradient_loss",
    "prox",
    "quadprog",
    "read",
    "read_libsvm",
    "scipy_method",
    "solve",
    "svm",
    "write_sdpa",
]
__version__ = "0.1.0"


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home = next((home for home, names in _HOMES.items() if name in names), None)
        if home is None and name.isidentifier() and find_spec(f"{__name__}.{name}"):
            import_module(f"{__name__}.{'interop.scipy' if name == 'interop' else name}")
            return sys.modules[f"{__name__}.{name}"]
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        setattr(self, name, value := getattr(import_module(f"{__name__}.{home or 'optim'}"), name))
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module `minimize` must not hide the function of that name.
        if not (isinstance(value, ModuleType) and name in _HOMES.get(name, ())):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*__all__, *vars(self)})


sys.modules[__name__].__class__ = _Package
moved.register()
