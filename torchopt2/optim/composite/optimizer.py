"""Semismooth Newton as an optimizer, for a smooth loss plus a regularizer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.adapter import Adapter
from torchopt2.closures.calls import Closure
from torchopt2.closures.objective import Objective
from torchopt2.closures.problem import ClosureProblem
from torchopt2.core import checks
from torchopt2.core.flat import length, norm
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.ranks import is_sharded
from torchopt2.core.records import State
from torchopt2.core.scalars import read
from torchopt2.optim.base.optimizer import lr_factors
from torchopt2.optim.composite.proximal import SemismoothRule
from torchopt2.optim.composite.s4n import StochasticStep, is_quiet, is_still_quiet
from torchopt2.optim.composite.state import S4NPhase, S4NState
from torchopt2.optim.stochastic.optimizer import Groups, new_memory, step_options
from torchopt2.optim.stochastic.structured import StructuredOptimizer
from torchopt2.problems.smooth import Curvature
from torchopt2.prox import Regularizer
from torchopt2.prox.composite import checked


class SemismoothNewton(StructuredOptimizer):
    """Minimizes a smooth loss plus a regularizer. Its zeros are exact.

    In an ordinary loop it takes DRSOM's minibatch step, followed by the prox::

        opt = SemismoothNewton(model.parameters(), regularizer=to2.prox.L1(1e-3), total_steps=steps)
        opt.zero_grad(); loss_fn(model(x), y).backward(); opt.step()

    Given a closure that returns the smooth part, it takes the Newton steps of S4N where they
    pay: on a linear model, and on a network while its batches have hardly any noise.

    Args:
        params: Tensors or parameter groups. A group may set its own `regularizer`, and what it
            may for `DRSOM`. Parameters on manifolds go in a group that has none.
        lr: A multiplier of the step.
        regularizer: One from `to2.prox`, applied to each tensor, or None.
        full_batch: The loss is the same function at every step, and each step is an iteration of
            the deterministic method. That needs a closure.
        variant: Full batch: "newton", "proximal-gradient" or "fista".
        newton: "always" makes every step one of S4N, as published. So does the first use of
            `hessian_closure` or `whole`.
        variance_reduction: S4N: carry the gradient estimate from batch to batch, at the cost of a
            second gradient. Default True. Without it, noise keeps zeros from being exact.
        total_steps, decay: As for `DRSOM`.
        weight_decay, metric, momentum, warmup, initial_rate: As for `DRSOM`. S4N has none of them.
        max_rate, maximize, state_dtype: As for `DRSOM`. S4N has none of these either.
        cg_iterations: The most for a Newton system. Default 500, and 10 for S4N.
        curvature: "exact", "differences", or "auto" for the first until it fails.
        hessian: A function of the point that gives the Hessian, or a product with it.
        process_group: As for `DRSOM`.

    References: Xiao, Li, Wen and Zhang, "Semi-Smooth Second-order Type Methods for Composite
    Convex Programs". Milzarek, Xiao, Cen, Wen and Ulbrich, "A Stochastic Semismooth Newton Method
    for Nonsmooth Nonconvex Optimization". The step that needs no closure is from neither.
    """

    rule = SemismoothRule
    _later_keys = (*StructuredOptimizer._later_keys, "s4n")
    _hessian_closure: Closure | None = None
    _whole = _may_probe = False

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
        newton: str = "auto",
        weight_decay: float = 0.0,
        decay: bool = True,
        metric: str | None = None,
        momentum: float | None = None,
        warmup: int | None = None,
        initial_rate: float | None = None,
        max_rate: float | None = None,
        maximize: bool = False,
        state_dtype: torch.dtype | None = None,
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
        defaults = step_options(
            full_batch,
            total_steps=total_steps,
            weight_decay=weight_decay,
            decay=decay,
            metric=metric,
            momentum=momentum,
            warmup=warmup,
            initial_rate=initial_rate,
            max_rate=max_rate,
            maximize=maximize,
            state_dtype=state_dtype,
        )
        defaults.setdefault("total_steps", None)
        defaults.update(
            regularizer=checked(regularizer),
            full_batch=full_batch,
            newton=checks.choice("newton", newton, ("auto", "always")),
            variance_reduction=variance_reduction is None
            or checks.flag("variance_reduction", variance_reduction),
        )
        super().__init__(params, lr, rule, process_group, **defaults)
        if not full_batch:
            self.options["memory"] = new_memory()

    def step(
        self,
        closure: Closure | None = None,
        hessian_closure: Closure | None = None,
        *,
        whole: bool = False,
    ) -> Any:
        """Take one step, and return what the closure returned at the point before it.

        Args:
            closure: Computes the smooth part of the loss. Without one, the step is along the
                gradients.
            hessian_closure: S4N: the same on another, smaller batch, for the curvature.
            whole: S4N: this closure covers all the data, so its gradient is exact.
        """
        checks.function("hessian_closure", hessian_closure)
        if hessian_closure is not None and self.options["full_batch"]:
            raise ValueError("hessian_closure needs full_batch=False")
        self._hessian_closure, self._whole = hessian_closure, checks.flag("whole", whole)
        try:
            return self._run(closure)
        finally:
            self._hessian_closure, self._whole = None, False  # the closure holds a batch

    @property
    def _record(self) -> S4NState:
        return S4NState(self.state.get(self._all_params()[0], {}).get("s4n"))

    @property
    def _insists(self) -> bool:
        """Whether the user has asked for Newton steps."""
        asked = self._whole or self._hessian_closure is not None
        return asked or self.options["newton"] == "always" or self._record.was_asked_for

    @property
    def _takes_gradients(self) -> bool:
        return self._takes_minibatch_step and not self._insists

    @property
    def _is_one_layer(self) -> bool:
        return sum(p.dim() > 1 and p.requires_grad for p in self._all_params()) <= 1

    def _obstacle(self) -> str | None:
        """Return what Newton steps could not honour, if anything."""
        for option in ("weight_decay", "maximize"):
            if any(group[option] for group in self.param_groups):
                return option
        if self._is_curved:
            return "parameters on manifolds"
        return "sharded parameters" if any(map(is_sharded, self._all_params())) else None

    def _refuse_obstacle(self) -> None:
        if obstacle := self._obstacle():
            raise ValueError(
                f"Newton steps cannot take {obstacle}: leave out newton='always', "
                "hessian_closure and whole"
            )

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group["newton"] == "always" and not group["full_batch"]:
            self._refuse_obstacle()

    def _begin(self, closure: Closure | None) -> Closure | None:
        if not self._takes_minibatch_step:
            self._may_probe = True
        elif self._insists:
            self._refuse_obstacle()
            self._may_probe = True
        else:
            number = self.options["step"] + 1
            is_due = self._is_one_layer or self._record.saved or _is_power_of_four(number)
            self._may_probe = bool(closure is not None and is_due and not self._obstacle())
        if closure is not None and self._may_probe:
            closure = Adapter[Any](closure, self._context, "the loss")
        return super()._begin(closure)

    def _will_probe(self) -> bool:
        return self._may_probe

    _will_read = _will_probe

    def _rule(self, params: Sequence[Tensor] = ()) -> SemismoothRule:
        rule = super()._rule()
        assert isinstance(rule, SemismoothRule)
        regularizers = {
            p: group["regularizer"] for group in self.param_groups for p in group["params"]
        }
        return replace(rule, regularizer=[regularizers[p] for p in params])

    def _step(self, objective: Objective, groups: Groups) -> None:
        if not self._takes_minibatch_step:
            return super()._step(objective, groups)
        self._warn_of_schedule()
        may_probe = self._may_probe and objective.has_closure
        if self._insists or (may_probe and self._newton_pays(objective)):
            total = self.options["total_steps"]
            factors = lr_factors(groups, self._multiplier(self.options["step"] + 1) if total else 1)
            if any(factors):  # also where the loss is not finite, which takes the last step back
                self._iterate(objective, factors)
            return None
        if (step := self._prepare(objective, groups, may_defer=not may_probe)) is None:
            return None
        record = S4NState()
        if may_probe and _is_power_of_four(step.number):
            start = ClosureProblem(objective).start
            record.sample_x, record.sample_gradient = start.x, start.gradient
            record.saved.update(params=self._positions(objective.params), size=len(start.x))
        with uninterrupted():
            self._take_proximal(step, edited=self._record.phase is not S4NPhase.START)
            self._keep_memory(record.saved)
        return None

    def _newton_pays(self, objective: Objective) -> bool:
        """Return whether a batch's noise is small, or one that variance reduction removes.

        It does remove that of a linear model. A network's noise changes too much with each step.
        """
        if self._is_one_layer:
            return True
        record = self._record
        if record.saved.get("params") != self._positions(objective.params):
            return False
        problem = ClosureProblem(objective)
        if record.phase is not S4NPhase.START:
            return is_still_quiet(record, problem.eps)
        if not (objective.finite and hasattr(record, "sample_x")):
            return False
        quiet = is_quiet(record, problem, self._rule(objective.params).composite(problem))
        objective.come_back()
        return quiet

    def _saved_memory(self) -> State:
        return self._record.saved if self._takes_minibatch_step else super()._saved_memory()

    def _keep_memory(self, state: State) -> None:
        if not self._takes_minibatch_step:
            return super()._keep_memory(state)
        first = self._all_params()[0]
        if state:
            self.state[first]["s4n"] = state
        else:
            self.state.get(first, {}).pop("s4n", None)
        return None

    def _commit(self, problem: Any, params: list[Tensor], x: Tensor, state: State) -> None:
        with uninterrupted():
            super()._commit(problem, params, x, state)
            self._make_template(
                {p: g for g in self.param_groups for p in g["params"] if p.requires_grad}
            )

    def _restored(self, param: Tensor, state: dict[str, Any]) -> dict[str, Any]:
        rest = super()._restored(param, {key: state[key] for key in state if key != "s4n"})
        if "s4n" in state:
            rest["s4n"] = super()._restored(param, state["s4n"])
        return rest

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

        memory.was_asked_for = self._insists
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
        del memory.sample_x, memory.sample_gradient
        x = problem.layout.between(here.x, x, [factor / max(factors) for factor in factors])
        moved = 0.0 if memory.phase is S4NPhase.START else length(x - memory.previous_x)
        finite, memory.length = read([x.isfinite().all(), moved])
        return x if finite else None


def _is_power_of_four(number: int) -> bool:
    return number.bit_count() == 1 and number.bit_length() % 2 == 1
