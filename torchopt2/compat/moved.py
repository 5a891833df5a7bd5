"""The modules that released programs and pickles name, and where their contents are now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "admm": "api.admm",
    "conic.linear_result": "conic.result",
    "conic.linprog": "api.linprog",
    "core.constraints": "problems.constraints",
    "families": "api.families",
    "linear_system": "api.linear_system",
    "minimize": "api.minimize",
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
        name = f"torchopt2.{former}"
        sys.modules[name] = _Former(name)
        sys.modules[name].__spec__ = ModuleSpec(name, None)
