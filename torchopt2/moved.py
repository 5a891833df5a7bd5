"""The modules that released pickles name, and where their classes are now."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "core.constraints": "problems.constraints",
    "optim.arnt": "optim.riemannian.arnt",
    "optim.augmented_lagrangian": "optim.pdal.optimizer",
    "optim.batches": "optim.composite.batches",
    "optim.bfgs": "optim.smooth.bfgs",
    "optim.block_coordinate": "optim.smooth.block_coordinate",
    "optim.cubic_newton": "optim.smooth.cubic_newton",
    "optim.gradient_descent": "optim.smooth.gradient_descent",
    "optim.lbfgs": "optim.smooth.lbfgs",
    "optim.levenberg_marquardt": "optim.smooth.levenberg_marquardt",
    "optim.linear_loss": "problems.linear_loss",
    "optim.newton": "optim.smooth.newton",
    "optim.nonlinear_cg": "optim.smooth.nonlinear_cg",
    "optim.penalty_sqp": "optim.sqp.optimizer",
    "optim.riemannian_drsom": "optim.riemannian.drsom",
    "optim.riemannian_lbfgs": "optim.riemannian.lbfgs",
    "optim.semismooth_newton": "optim.composite.optimizer",
    "optim.subspace": "optim.drsom.subspace",
    "optim.trpo": "optim.policy.trpo",
    "optim.trust_region": "optim.smooth.trust_region",
    "phase_retrieval": "applications.phase_retrieval",
}


class _Former(ModuleType):
    """Stands for a present module, which it imports when a name is first asked of it."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools ask every loaded module for its file and the like
            raise AttributeError(name)
        present = MOVED[self.__name__.removeprefix("torchopt2.")]
        return getattr(import_module(f"torchopt2.{present}"), name)


def register() -> None:
    """Make each former name lead to the present module."""
    for former in MOVED:
        sys.modules[f"torchopt2.{former}"] = _Former(f"torchopt2.{former}")
