"""Penalty SQP with BFGS, for constrained problems that need not be smooth."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.calls import Closure, as_loss
from torchopt2.closures.constrained import LagrangianClosure
from torchopt2.closures.objective import Objective
from torchopt2.compat.states import adam_states
from torchopt2.core import checks
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.ranks import Ranks
from torchopt2.core.records import State
from torchopt2.core.result import Multipliers
from torchopt2.core.vector import real_view
from torchopt2.optim.base.optimizer import is_curved
from torchopt2.optim.constrained.optimizer import ConstrainedOptimizer
from torchopt2.optim.constrained.rule import Iteration
from torchopt2.optim.sqp.iteration import SQPIteration
from torchopt2.optim.sqp.minibatch import Lagrangian
from torchopt2.optim.sqp.multipliers import dual_rate
from torchopt2.optim.sqp.options import SQPOptions
from torchopt2.optim.sqp.state import SQPState
from torchopt2.optim.sqp.terms import Term, terms
from torchopt2.optim.stochastic.optimizer import Groups, new_memory, step_options
from torchopt2.optim.stochastic.preconditioners import new_matrices
from torchopt2.optim.stochastic.structured import StructuredOptimizer
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.prox import Regularizer
from torchopt2.prox.sets import bounded


class PenaltySQPRule(SQPOptions):
    def begin(self, problem: ConstrainedProblem, sample: Sample, state: State) -> Iteration:
        return SQPIteration(self, problem, sample, SQPState(state))


class PenaltySQP(ConstrainedOptimizer, StructuredOptimizer):
    """Sequential quadratic programming on an exact penalty function, with BFGS.

    The objective and the constraints may have kinks, as norms, maxima and ReLU networks do.
    `step(closure)` takes one iteration. The closure returns `to2.Constrained(loss, ineq, eq)`, and
    `step` returns what it returned at the point before the step.

    With `full_batch=False` it trains under constraints that are to hold on average::

        opt = PenaltySQP(model.parameters(), full_batch=False, total_steps=steps)
        for x, y in loader:
            opt.zero_grad()
            opt.lagrangian(loss, ineq={"parity": gap - 0.03}).backward()
            opt.step()

    Args:
        params, lr, process_group: As for `LBFGS`.
        bounds: `(lower, upper)`. Each is None, a number, or a list with a number, tensor or None
            for each parameter. They are not part of the state dict.
        tol: Steps stop once the KKT residual is within this. By default as for `minimize`.
        history: Use L-BFGS with this many pairs. By default dense BFGS up to 1,000 variables.
        fold: Fold each tensor of constraints into one number. By default only when they are many.
        mu: The first weight of the objective against the violation.
        steering, mu_factor: `mu` is multiplied by `mu_factor` until the direction earns the
            fraction `steering` of the possible reduction in violation.
        sampling_radius: How near gradients are sampled at a kink, relative to the largest
            variable or 1. By default `tol`, or else 1e-6, and 1e-4 in float32.
        rescale: Scale the objective and each constraint by its gradient.
        starts, start_iterations: Try this many starts for this many iterations each, and go on
            from the best. The first is the given point.
        spread, seed: Of the normal noise that is added to it for the others. By default the
            root mean square of the given point, or 1 if that is zero.
        full_batch: False takes DRSOM's minibatch step on an augmented Lagrangian. It has the
            options below, and of those above none from `tol` on. It takes parameters on manifolds.
        total_steps, weight_decay, decay, metric, momentum, warmup, initial_rate: As for `DRSOM`.
        max_rate, state_dtype: As for `DRSOM`.
        regularizer: As for `SemismoothNewton`.
        step_size: Sets both `initial_rate` and `max_rate`.

    Reference: Curtis, Mitchell and Overton, "A BFGS-SQP Method for Nonsmooth, Nonconvex,
    Constrained Optimization and its Evaluation using Relative Minimization Profiles", 2017. Here
    BFGS learns from the Lagrangian instead of the penalty function, and a restoration phase is
    added. The minibatch step is not from that paper.
    """

    rule: ClassVar[type[PenaltySQPRule]] = PenaltySQPRule
    _closure: LagrangianClosure | None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        bounds: Any = None,
        tol: float | None = None,
        full_batch: bool = True,
        step_size: float | None = None,
        total_steps: int | None = None,
        history: int | None = None,
        fold: bool | None = None,
        mu: float = 1.0,
        steering: float = 0.5,
        mu_factor: float = 0.5,
        sampling_radius: float | None = None,
        rescale: bool = True,
        starts: int = 1,
        start_iterations: int = 20,
        spread: float | None = None,
        seed: int = 0,
        regularizer: Regularizer | None = None,
        weight_decay: float = 0.0,
        decay: bool = True,
        metric: str | None = None,
        momentum: float | None = None,
        warmup: int | None = None,
        initial_rate: float | None = None,
        max_rate: float | None = None,
        state_dtype: torch.dtype | None = None,
        process_group: Any = "auto",
    ) -> None:
        rule = self.rule(
            history=history,
            fold=fold,
            mu=mu,
            steering=steering,
            mu_factor=mu_factor,
            sampling_radius=sampling_radius,
            rescale=rescale,
            starts=starts,
            start_iterations=start_iterations,
            spread=spread,
            seed=seed,
        )
        if not checks.flag("full_batch", full_batch):
            changed = [f.name for f in fields(rule) if getattr(rule, f.name) != f.default]
            if unused := changed + ["tol"] * (tol is not None):
                raise ValueError(f"{unused[0]} cannot be honoured with full_batch=False")
        if step_size is not None:
            step_size = checks.number("step_size", step_size, positive=True)
        defaults = step_options(
            full_batch,
            step_size=step_size,
            total_steps=total_steps,
            regularizer=regularizer,
            weight_decay=weight_decay,
            decay=decay,
            metric=metric,
            momentum=momentum,
            warmup=warmup,
            initial_rate=step_size if initial_rate is None else initial_rate,
            max_rate=step_size if max_rate is None else max_rate,
            maximize=False,
            state_dtype=state_dtype,
        )
        defaults.pop("step_size", None)
        self._lagrangian, self._closure = Lagrangian(), None
        self._bounded: dict[Tensor, tuple[Regularizer | None, Regularizer | None]] = {}
        super().__init__(
            params, lr, rule, process_group, bounds, tol, full_batch=full_batch, **defaults
        )
        self.options.update(step_size=step_size, total_steps=defaults.get("total_steps"))
        if not full_batch:
            self.options["memory"] = new_memory()
            for group in self.param_groups:
                self._regularizers(group["params"], [group] * len(group["params"]))

    @torch._disable_dynamo
    def lagrangian(
        self,
        loss: Tensor,
        ineq: Any = None,
        eq: Any = None,
        ineq_index: Any = None,
        eq_index: Any = None,
    ) -> Tensor:
        """Return the loss plus the constraints times their multipliers, to call `backward()` on.

        The next `step()` moves the multipliers by all the calls since the last. One under
        `torch.no_grad()` does not count.

        Args:
            loss: The loss on a batch.
            ineq, eq: Values whose means over the data are to be at most zero, and zero. Each is a
                tensor, or a dict or list of them, in which every entry is a constraint. One that
                is None, absent or NaN is left out of this batch, and keeps its multiplier.
            ineq_index, eq_index: For each entry, the number of the constraint that it is a sample
                of, such as that of its example or its group. Each has the form of its values.
        """
        if not self._takes_minibatch_step:
            raise ValueError("lagrangian() needs PenaltySQP(params, full_batch=False)")
        if self._closure is not None:
            self._closure.uses_lagrangian()
        present = [*terms("ineq", ineq, ineq_index), *terms("eq", eq, eq_index)]
        return self._weighted(loss, present, Ranks())  # others may not be making this call

    def _closures_lagrangian(self, loss: Tensor, ineq: Any, eq: Any) -> Tensor:
        known = self._context.find_ranks(self._all_params(), warn=False)
        ranks = self._context.sharers(self._all_params, known)
        return self._weighted(loss, [*terms("ineq", ineq, None), *terms("eq", eq, None)], ranks)

    def _weighted(self, loss: Tensor, present: Sequence[Term], ranks: Ranks) -> Tensor:
        record = torch.is_grad_enabled() and not self.probing
        loss = as_loss(loss, self.options["params"][0])
        return self._lagrangian(loss, present, record, ranks)

    @property
    def violation(self) -> float:
        """The largest violation of a constraint, at the point before the last step. On
        minibatches it is that of a mean over about ten steps."""
        recent = self._lagrangian.violation
        return super().violation if math.isnan(recent) else recent

    @property
    def multipliers(self) -> Multipliers | None:
        """The multipliers, in the form of the constraints. None until a step has been taken."""
        return self._lagrangian.multipliers or super().multipliers

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the options. It loads with `weights_only=True`."""
        hook: Any = PenaltySQP._with_multipliers
        with self.register_state_dict_post_hook(hook, prepend=True):
            return super().state_dict()

    def __getstate__(self) -> dict[str, Any]:
        return self._with_multipliers(super().__getstate__())

    def _with_multipliers(self, state: dict[str, Any]) -> dict[str, Any]:
        if not self._takes_minibatch_step:
            return state
        first, *others = state["param_groups"]
        first = first | {"memory": first["memory"] | self._lagrangian.saved()}
        return state | {"param_groups": [first, *others]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._lagrangian, self._closure, self._bounded = Lagrangian(), None, {}
        if "constraints" in (memory := self.options.get("memory", {})):
            self.options["memory"] = memory = dict(memory)
            saved = memory.pop("constraints"), memory.pop("multipliers")
            self._lagrangian = Lagrangian.restored(*saved)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group.get("maximize"):
            raise ValueError("maximize would reward the violations too: negate the loss instead")

    def _will_probe(self) -> bool:
        return not self._takes_minibatch_step

    @property
    def _ignores_empty_closure(self) -> bool:
        return self._takes_minibatch_step and bool(self._lagrangian.pending)

    def _run(self, closure: Closure | None) -> Any:
        try:
            return super()._run(closure)
        finally:
            self._lagrangian.pending, self._closure = [], None

    def _begin(self, closure: Closure | None) -> Closure | None:
        if not self._takes_minibatch_step:
            return super()._begin(closure)
        if closure is not None:
            self._closure = LagrangianClosure(closure, self._context, self._closures_lagrangian)
        return StructuredOptimizer._begin(self, self._closure)

    def _returned(self, objective: Objective) -> Any:
        if not self._takes_minibatch_step:
            return super()._returned(objective)
        return self._closure and self._closure.first

    def _regularizers(self, params: Sequence[Tensor], groups: Groups) -> list[Regularizer | None]:
        own = super()._regularizers(params, groups)
        if self._bounds is None:
            return own
        for p, regularizer in zip(params, own, strict=True):
            if p not in self._bounded or self._bounded[p][0] is not regularizer:
                lower, upper = (s[0] if isinstance(s, list) else s for s in self._bounds_for([p]))
                self._bounded[p] = regularizer, bounded(regularizer, lower, upper, p)
                if self._bounded[p][1] and is_curved(p):
                    raise ValueError("bounds would move a parameter off its manifold")
        return [self._bounded[p][1] for p in params]

    def _step(self, objective: Objective, groups: Groups) -> None:
        if not self._takes_minibatch_step:
            return super()._step(objective, groups)
        self._warn_of_schedule()
        inherited = self._take_over()
        if (step := self._prepare(objective, groups, may_defer=True)) is None:
            return None
        options, total_steps = self.options, self.options["total_steps"]
        tick, rate = min(1.0, max(step.factors)), dual_rate(total_steps)
        ranks = self._context.sharers(self._all_params, objective.space.ranks)
        with uninterrupted():
            self._take_proximal(step)
            self._lagrangian.learn(tick, rate, ranks)
            if inherited is not None:
                self._lagrangian.inherit(inherited)
        if options["step"] == total_steps:
            self._lagrangian.warn_of_violations()
        return None

    def _take_over(self) -> Tensor | None:
        """Share out the flat state of format versions 1 and 2, and return its multipliers."""
        first = self.options["params"][0]
        if "estimates" not in self.state.get(first, {}):
            return None
        flat, every = self.state.pop(first), self._all_params()
        params = [every[i] for i in flat["params"]]
        for p, old in zip(
            params, adam_states(flat, params, self.options["step_size"]), strict=True
        ):
            self.state[p] = state = self._new_state(p)
            state.update(
                new_matrices(p, "auto", state["direction"]), step=old.pop("step"), joined=0
            )
            for key, values in old.items():
                real_view(state[key]).view(-1).copy_(values)
        return flat["estimates"]
