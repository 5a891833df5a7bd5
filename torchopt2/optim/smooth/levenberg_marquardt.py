"""Levenberg-Marquardt as an optimizer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.adapter import Adapter
from torchopt2.closures.calls import Closure
from torchopt2.closures.objective import Objective
from torchopt2.core import checks
from torchopt2.core.records import State
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.smooth.least_squares.rule import LevenbergMarquardtRule
from torchopt2.problems.base import BaseProblem
from torchopt2.problems.function import flat_residual
from torchopt2.problems.network.samples import Samples

_WINDOW = 10  # steps, whose losses on fresh rows are compared with those of the ones before


class LevenbergMarquardt(RuleOptimizer):
    """Minimizes half the squared norm of the residual that the closure returns.

    The residual is a real or complex tensor, or a list or dict of them. The closure may take
    derivatives with `torch.autograd.grad(..., create_graph=True)`. It need not call `backward()`,
    and `step` returns the half squared norm.

    Args:
        params, lr, process_group: As for `LBFGS`.
        solver: "cholesky", "sparse", "dense", "cg" (matrix-free), or "auto". For more than 100
            variables that is the first if they are mostly the weights of two or more linear
            layers, and the second if the Jacobian is sparse. Otherwise it is dense for up to 500
            variables and a million entries of the Jacobian, or 30 variables and ten million. With
            several processes it is matrix-free.
        full_batch: False says that the rows are drawn anew for each step. The damping then also
            rises when the losses of new batches stop falling.

    After Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978), with an SVD
    in place of QR. "sparse" finds the step in a subspace, from a sparse factor on the host.
    "cholesky" damps all variables alike, and "cg" takes truncated steps. All but "cg" have
    Transtrum and Sethna's geodesic acceleration. Where the data dwarf the model at the start,
    "dense" first fits the linear variables alone.
    """

    rule = LevenbergMarquardtRule

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        solver: str = "auto",
        full_batch: bool = True,
        process_group: Any = "auto",
    ) -> None:
        rule, full_batch = self.rule(solver=solver), checks.flag("full_batch", full_batch)
        super().__init__(params, lr, rule, process_group, full_batch=full_batch)

    def _begin(self, closure: Closure | None) -> Closure:
        return Adapter(
            closure, self._context, "the residual", flat_residual, lambda r: r.dot(r) / 2
        )

    def _problem(self, objective: Objective, rule: Any) -> BaseProblem:
        problem = super()._problem(objective, rule)
        problem.samples = vars(self).setdefault("_samples", Samples())  # is found again, not saved
        return problem

    def _move(
        self, rule: Any, problem: Any, state: State, factors: Sequence[float]
    ) -> Tensor | None:
        radius, following = state.get("radius"), super()._move(rule, problem, state, factors)
        if not self.options["full_batch"] and following is not None and radius:
            removed = 1 - problem.lowest.value / problem.start.value
            if removed > _allowance(state, problem.start.value):
                state["radius"] = min(state.get("radius") or radius, radius / 2)
        return following


def _allowance(state: State, loss: float) -> float:
    """Return the fraction of a batch's loss that a step may remove.

    A step that fits its own batch proves little. But each batch is a held-out test of the steps
    before it, so the fraction falls when those losses no longer do.
    """
    allowance, logs = state.get("allowance", 1.0), (*state.get("logs", ()), math.log(loss))
    if len(logs) == 2 * _WINDOW:
        improved = sum(logs[_WINDOW:]) < sum(logs[:_WINDOW])
        allowance, logs = min(1.0, allowance * (1.3 if improved else 0.5)), logs[_WINDOW:]
    state.update(allowance=allowance, logs=logs)
    return allowance
