"""Second-order optimizers for PyTorch that are as easy to use as Adam."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from torchopt2.compat import moved

if TYPE_CHECKING:
    from torchopt2 import conic, manifolds, prox
    from torchopt2.api.admm import admm
    from torchopt2.api.linear_system import cg
    from torchopt2.api.linprog import linprog, quadprog
    from torchopt2.api.minimize import least_squares, minimize
    from torchopt2.applications.lasso import lasso
    from torchopt2.applications.phase_retrieval import CodedDiffraction, phase_retrieval
    from torchopt2.applications.preconditioner import optimal_preconditioner
    from torchopt2.applications.svm import svm
    from torchopt2.conic import ConicProblem, LinearProgram
    from torchopt2.conic.conflict import Conflict, conflict
    from torchopt2.conic.prepared import Prepared, prepare
    from torchopt2.conic.result import ConicResult, LinearResult
    from torchopt2.conic.solve import solve
    from torchopt2.core.result import (
        Iterate,
        LeastSquaresResult,
        MinimizeResult,
        Multipliers,
        Result,
        SplittingResult,
        Status,
    )
    from torchopt2.formats.libsvm import read_libsvm
    from torchopt2.formats.read import read
    from torchopt2.formats.sdpa import write_sdpa
    from torchopt2.interop.scipy import scipy_method
    from torchopt2.linalg.sparse import SparseMatrix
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
    from torchopt2.problems.constraints import Constrained
    from torchopt2.problems.linear_loss import LogisticLoss, SquaredLoss

# Each name is imported at its first use, since torch and SciPy take seconds. Any other is in optim.
_HOMES = {
    "api.admm": ["admm"],
    "api.linear_system": ["cg"],
    "api.linprog": ["linprog", "quadprog"],
    "api.minimize": ["least_squares", "minimize"],
    "applications.lasso": ["lasso"],
    "applications.phase_retrieval": ["CodedDiffraction", "phase_retrieval"],
    "applications.preconditioner": ["optimal_preconditioner"],
    "applications.svm": ["svm"],
    "conic": ["ConicProblem", "LinearProgram"],
    "conic.conflict": ["Conflict", "conflict"],
    "conic.prepared": ["Prepared", "prepare"],
    "conic.result": ["ConicResult", "LinearResult"],
    "conic.solve": ["solve"],
    "core.result": [
        "Iterate",
        "LeastSquaresResult",
        "MinimizeResult",
        "Multipliers",
        "Result",
        "SplittingResult",
        "Status",
    ],
    "formats.libsvm": ["read_libsvm"],
    "formats.read": ["read"],
    "formats.sdpa": ["write_sdpa"],
    "interop.scipy": ["scipy_method"],
    "linalg.sparse": ["SparseMatrix"],
    "optim.composite.batches": ["GrowingBatches"],
    "optim.policy.policy_gradient": ["policy_gradient_loss"],
    "problems.constraints": ["Constrained"],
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
    "Conflict",
    "ConicProblem",
    "ConicResult",
    "Constrained",
    "CubicNewton",
    "GradientDescent",
    "GrowingBatches",
    "Iterate",
    "LeastSquaresResult",
    "LevenbergMarquardt",
    "LinearProgram",
    "LinearResult",
    "LogisticLoss",
    "MinimizeResult",
    "Multipliers",
    "Newton",
    "NonlinearCG",
    "PenaltySQP",
    "Prepared",
    "Result",
    "RiemannianDRSOM",
    "RiemannianLBFGS",
    "SemismoothNewton",
    "SparseMatrix",
    "SplittingResult",
    "SquaredLoss",
    "Status",
    "StepInfo",
    "TrustRegion",
    "admm",
    "cg",
    "conflict",
    "conic",
    "lasso",
    "least_squares",
    "linprog",
    "manifolds",
    "minimize",
    "optimal_preconditioner",
    "phase_retrieval",
    "policy_gradient_loss",
    "prepare",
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


def __getattr__(name: str) -> Any:
    home = next((home for home, names in _HOMES.items() if name in names), None)
    if home is None and name.isidentifier() and find_spec(f"{__name__}.{name}"):
        if name == "interop":
            import_module(f"{__name__}.interop.scipy")
        return import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{home or 'optim'}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})


moved.register()
