"""Semismooth Newton as an optimizer, for a smooth loss plus a regularizer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.adapter import Adapter
from torchopt2.closures.calls import Closure
from torchopt2.closures.objective import Objective
from torchopt2.closures.problem import ClosureProblem
from torchopt2.core import checks
from torchopt2.core.flat import length, norm
from torchopt2.core.records import State
from torchopt2.core.scalars import read
from torchopt2.optim.base import schedules
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.base.optimizer import lr_factors
from torchopt2.optim.composite.proximal import SemismoothRule
from torchopt2.optim.composite.s4n import StochasticStep
from torchopt2.optim.composite.state import S4NPhase, S4NState
from torchopt2.problems.smooth import Curvature
from torchopt2.prox import Regularizer, saving
from torchopt2.prox.composite import checked


class SemismoothNewton(RuleOptimizer):
    """Newton's method on the proximal-gradient residual. Its zeros are exact.

    The closure returns the smooth part of the loss, and `step` returns that at the point before
    the step::

        opt = SemismoothNewton(model.parameters(), regularizer=to2.prox.L1(1e-3))
        loss = opt.step(lambda: loss_fn(model(x), y))

    Args:
        params: Tensors or parameter groups. A group may set its own `lr` and `regularizer`.
        lr: A multiplier of the step.
        regularizer: One from `to2.prox`, applied to each tensor, or None.
        full_batch: The loss is the same function at every step. False selects S4N, the
            sub-sampled semismooth Newton method, for minibatches.
        variant: Full batch: "newton", "proximal-gradient" or "fista".
        variance_reduction: S4N: carry the gradient estimate from batch to batch, at the cost of a
            second gradient. Default True. Without it, noise keeps zeros from being exact.
        total_steps: S4N: steps shrink to zero over this many, as for `DRSOM`.
        cg_iterations: The most for a Newton system. Default 500, and 10 for S4N.
        curvature: "exact", "differences", or "auto" for the first until it fails.
        hessian: A function of the point that gives the Hessian, or a product with it.
        process_group: As for `DRSOM`.

    References: Xiao, Li, Wen and Zhang, "Semi-Smooth Second-order Type Methods for Composite
    Convex Programs". Milzarek, Xiao, Cen, Wen and Ulbrich, "A Stochastic Semismooth Newton Method
    for Nonsmooth Nonconvex Optimization".
    """

    rule = SemismoothRule
    group_objects = ("regularizer",)

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        regularizer: Regularizer | None = None,
        full_batch: bool = False,
        variance_reduction: bool | None = None,
        total_steps: int | None = None,
        variant: str = "newton",
        cg_iterations: int | None = None,
        curvature: str = "auto",
        hessian: Callable[[Any], Any] | None = None,
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(
            variant=variant, cg_iterations=cg_iterations, curvature=curvature, hessian=hessian
        )
        full_batch = checks.flag("full_batch", full_batch) or rule.variant != "newton"
        if full_batch and (variance_reduction, total_steps) != (None, None):
            raise ValueError(
                "variance_reduction and total_steps need full_batch=False and variant='newton'"
            )
        defaults = {
            "regularizer": checked(regularizer),
            "full_batch": full_batch,
            "variance_reduction": variance_reduction is None
            or checks.flag("variance_reduction", variance_reduction),
            "total_steps": None
            if total_steps is None
            else checks.count("total_steps", total_steps),
        }
        super().__init__(params, lr, rule, process_group, **defaults)

    def step(
        self,
        closure: Closure | None = None,
        hessian_closure: Closure | None = None,
        *,
        whole: bool = False,
    ) -> Any:
        """Take one step, and return what the closure returned at the point before it.

        Args:
            closure: Computes the smooth part of the loss.
            hessian_closure: S4N: the same on another, smaller batch, for the curvature.
            whole: S4N: this closure covers all the data, so its gradient is exact.
        """
        checks.function("hessian_closure", hessian_closure)
        if hessian_closure is not None and self.options["full_batch"]:
            raise ValueError("hessian_closure needs full_batch=False")
        self._hessian_closure, self._whole = hessian_closure, checks.flag("whole", whole)
        try:
            adapted = (
                Adapter[Any](closure, self._context, "the loss") if callable(closure) else None
            )
            return self._run(adapted or closure)
        finally:
            self._hessian_closure = None  # it holds a batch

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if regularizer := checked(group["regularizer"]):
            for p in group["params"]:
                regularizer.check(p)

    def _rule(self, params: Sequence[Tensor] = ()) -> SemismoothRule:
        rule = super()._rule()
        assert isinstance(rule, SemismoothRule)
        regularizers = {
            p: group["regularizer"] for group in self.param_groups for p in group["params"]
        }
        return replace(rule, regularizer=[regularizers[p] for p in params])

    def _step(self, objective: Objective, groups: list[dict[str, Any]]) -> None:
        if self.options["full_batch"]:
            return super()._step(objective, groups)
        taken, total = self.options["step"], self.options["total_steps"]
        factors = lr_factors(groups, schedules.decay(taken + 1, total) if total else 1.0)
        if any(factors):  # also where the loss is not finite, which takes the last step back
            self._iterate(objective, factors)

    def _move(
        self, rule: SemismoothRule, problem: ClosureProblem, state: State, factors: Sequence[float]
    ) -> Tensor | None:
        if self.options["full_batch"]:
            return super()._move(rule, problem, state, factors)
        h, here, memory = rule.composite(problem), problem.start, S4NState(state)

        def curvature(index: Tensor | None) -> Curvature:
            if self._hessian_closure is not None:
                problem.turn_to(self._hessian_closure)
            return problem.hessian_among(here, index)

        # The last step is not to be taken back if someone has moved the parameters since.
        if memory.phase is not S4NPhase.START:
            distance = norm(here.x - memory.previous_x)
            if abs(distance - memory.length) > 1e-3 * memory.length:
                memory.restart()
        x: Tensor | None = h.enter(here.x) if memory.phase is S4NPhase.START else here.x
        if x is not None and (x is here.x or x.equal(here.x)):
            settings = self.options["variance_reduction"], rule.cg_iterations or 10, max(factors)
            x = StochasticStep(problem, h, curvature, memory, self._whole, *settings).take(here)
        if x is None:
            return None
        x = problem.layout.between(here.x, x, [factor / max(factors) for factor in factors])
        moved = 0.0 if memory.phase is S4NPhase.START else length(x - memory.previous_x)
        finite, memory.length = read([x.isfinite().all(), moved])
        return x if finite else None

    def state_dict(self) -> dict[str, Any]:
        def encode(_: object, state: dict[str, Any]) -> None:
            for group in state["param_groups"]:
                group["regularizer"] = saving.encode(group["regularizer"])

        with self.register_state_dict_post_hook(encode, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = self._upgraded(state_dict, "state_dict")
        self._check_state(state_dict)
        pairs = zip(state_dict["param_groups"], self.param_groups, strict=True)
        regularizers = [saving.decode(a["regularizer"], b["regularizer"]) for a, b in pairs]
        super().load_state_dict(state_dict)
        for group, regularizer in zip(self.param_groups, regularizers, strict=True):
            group["regularizer"] = regularizer
