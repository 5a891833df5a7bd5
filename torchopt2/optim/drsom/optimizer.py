"""The dimension-reduced second-order method."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from torchopt2.closures.calls import Closure
from torchopt2.closures.objective import Objective
from torchopt2.core import checks
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.vector import Vector, real_size, real_view
from torchopt2.optim.base.optimizer import lr_factors
from torchopt2.optim.drsom import averaged
from torchopt2.optim.drsom.averaged import AveragedModel
from torchopt2.optim.drsom.plain import DRSOMRule
from torchopt2.optim.drsom.subspace import StepInfo
from torchopt2.optim.stochastic.optimizer import (
    GROUP_OPTIONS,
    Groups,
    MinibatchOptimizer,
    new_memory,
    shared_options,
)
from torchopt2.optim.stochastic.step import Step


class DRSOM(MinibatchOptimizer):
    """Trains with no learning rate to tune, from the gradient and the previous step::

        opt = DRSOM(model.parameters(), total_steps=epochs * len(loader))
        for x, y in loader:
            opt.zero_grad()
            loss_fn(model(x), y).backward()
            opt.step()

    In this loop each block of parameters gets a rate from the slopes of the loss along those two
    directions. Given a closure, as in `opt.step(lambda: loss_fn(model(x), y))`, DRSOM also
    measures the curvature on them, which brackets the rates. `step` then returns what the
    closure returned at the point before it. The plain variant, `curvature` and `radius` need one.

    Args:
        params: Tensors or parameter groups. A group may set its own `lr`, `weight_decay`,
            `initial_rate`, `max_rate`, `maximize` and `state_dtype`.
        lr: A multiplier of the steps that DRSOM chooses. Leave it at 1, or let a scheduler
            move it.
        total_steps: The number of steps in the run. The steps shrink to zero over it. Without
            it the iterates are averaged, which suits any length but ends a little worse.
        weight_decay: Averaged variant: decoupled, on AdamW's scale.
        full_batch: The loss is the same function at every step. Selects the plain variant.
        variant: "averaged" measures curvature now and then, and averages it over batches.
            "plain" is the published method, which builds a new model at every step.
        curvature: "exact" (Hessian-vector products), "differences" (of gradients),
            "interpolation" (of loss values), or "auto" for one that works for the model.
        decay: False turns the built-in decay off, for use with a scheduler that decays.
        radius: The first trust-region radius. By default it follows the size of the model.
        momentum: Averaged variant: the weight of the earlier steps. By default it rises from 0.5
            to 0.9 over 800 steps.
        interval: Averaged variant: steps between measurements of curvature. Default 20. They
            come twice as often during the warmup.
        warmup: Averaged variant: steps over which the step size rises. Default 100, or a fifth
            of `total_steps` if that is less.
        trust_region: Plain variant: "radius" (the default) adapts a bound on the step, "fixed"
            keeps `radius`, and "regularized" penalizes the step. `radius=math.inf` sets no bound.
        directions: Plain variant: the gradient and this many less one earlier steps. Default 2.
        extra_directions: Plain variant: a function of the point that gives more directions.
        krylov_interval: Plain variant: steps between expansions of the subspace by Lanczos, or
            0 for none. Default 10 with `full_batch` and a finite radius, otherwise 0.
        hessian: Plain variant: a function of the point that gives the Hessian, or a product
            with it.
        metric: Averaged variant: the preconditioner. "auto", the default, decorrelates the inputs
            of matrices and convolutions, and is diagonal for tables and vectors. "diagonal"
            scales the gradient as Adam does. "kronecker" does so in the eigenbases of both sides
            of each matrix, which takes slower steps.
        initial_rate: Averaged variant: the rate to start from, on Adam's scale. By default it
            follows the size of the weights.
        max_rate: Averaged variant: a rate that is never exceeded.
        maximize: Averaged variant: go up the gradient. No curvature is measured then.
        state_dtype: Averaged variant: `torch.bfloat16` halves the state of float32 and
            half-precision parameters.
        preconditioner: Only for the plain variant of `RiemannianDRSOM`, and as for `ARNT`.
        process_group: The processes that train this model together, or None for this one
            alone. "auto" takes them from DDP or FSDP2.

    After Zhang, Ge, Jiang and Ye, "DRSOM: A Dimension Reduced Second-Order Method". The
    averaged variant and the step without a closure are this library's own.
    """

    rule = DRSOMRule
    variant_options = ("variant",)
    _last_step = StepInfo()
    _last_move: tuple[list[int], Vector] | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        total_steps: int | None = None,
        weight_decay: float = 0.0,
        full_batch: bool = False,
        variant: str | None = None,
        curvature: str = "auto",
        decay: bool = True,
        radius: float | None = None,
        momentum: float | None = None,
        interval: int | None = None,
        warmup: int | None = None,
        trust_region: str | None = None,
        directions: int | None = None,
        extra_directions: Callable[[Any], Sequence[Any]] | None = None,
        krylov_interval: int | None = None,
        hessian: Callable[[Any], Any] | None = None,
        metric: str | None = None,
        preconditioner: Callable[[Any, Any], Any] | None = None,
        initial_rate: float | None = None,
        max_rate: float | None = None,
        maximize: bool = False,
        state_dtype: torch.dtype | None = None,
        process_group: Any = "auto",
    ) -> None:
        if total_steps is not None:
            total_steps = checks.count("total_steps", total_steps)
        if variant is None:
            variant = "plain" if full_batch else "averaged"
        checks.choice("variant", variant, ("averaged", "plain"))
        by_variant: dict[str, dict[str, Any]] = {
            "averaged": {
                "metric": metric,
                "momentum": momentum,
                "interval": interval,
                "warmup": warmup,
                "initial_rate": initial_rate,
                "max_rate": max_rate,
                "maximize": checks.flag("maximize", maximize) or None,
                "state_dtype": state_dtype,
            },
            "plain": {
                "full_batch": checks.flag("full_batch", full_batch) or None,
                "trust_region": trust_region,
                "directions": directions,
                "extra_directions": extra_directions,
                "krylov_interval": krylov_interval,
                "hessian": hessian,
                "preconditioner": preconditioner,
            },
        }
        given = {
            name: value for name, value in by_variant.pop(variant).items() if value is not None
        }
        for other, options in by_variant.items():
            for name, value in options.items():
                if value is not None:
                    raise ValueError(f"{name} needs variant={other!r}")

        rule, defaults = None, dict[str, Any]()
        if variant == "plain":
            if not given.pop("full_batch", False):  # a Newton step on one batch only overfits it
                given.setdefault("krylov_interval", 0)
            given.update(curvature=curvature, radius=radius)
            rule = self.rule.build(type(self).__name__, given)
        else:
            defaults = {
                "curvature": checks.choice("curvature", curvature, DRSOMRule.curvatures),
                "radius": None
                if radius is None
                else checks.number("radius", radius, positive=True),
                "interval": checks.count("interval", given.get("interval", 20)),
                **shared_options(total_steps, metric, momentum, warmup),
                **{key: given.get(key, default) for key, default in GROUP_OPTIONS.items()},
            }
        defaults.update(
            weight_decay=weight_decay,
            total_steps=total_steps,
            variant=variant,
            decay=checks.flag("decay", decay),
        )
        super().__init__(params, lr, rule, process_group, **defaults)
        if variant == "averaged":
            self.options["memory"] = vars(AveragedModel()) | new_memory()

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group["variant"] == "plain" and group["weight_decay"]:
            raise ValueError("weight_decay needs variant='averaged': add a penalty to the loss")
        if group.get("maximize") and (group["curvature"] != "auto" or group["radius"]):
            raise ValueError(
                "maximize goes by the slopes alone, so it cannot be combined with curvature or "
                "radius: negate the loss instead"
            )

    @property
    def last_step(self) -> StepInfo:
        """The step sizes, ratio and radius of the last step. Reading it waits for the device."""
        self._last_step = self._last_step.on_host()
        return self._last_step

    @last_step.setter
    def last_step(self, info: StepInfo) -> None:
        self._last_step = info

    @property
    def _takes_gradients(self) -> bool:
        options = self.options
        free = options["curvature"] == "auto" and options["radius"] is None
        return self._takes_minibatch_step and free

    @property
    def _ignores_empty_closure(self) -> bool:
        return not self.options["memory"]["measurements"]

    @property
    def _maximizes(self) -> bool:
        return any(group["maximize"] for group in self.param_groups)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._last_move = None

    def _begin(self, closure: Closure | None) -> Closure | None:
        self.last_step = DRSOM._last_step
        return super()._begin(closure)

    def _will_probe(self) -> bool:
        if not self._takes_minibatch_step:
            return True
        return averaged.is_due(self.options) and not self._maximizes

    def _will_read(self) -> bool:
        return bool(self.options["memory"]["measurements"]) and self._will_probe()

    def _step(self, objective: Objective, groups: Groups) -> None:
        self._warn_of_schedule()
        if not self._takes_minibatch_step:
            multiplier = self._multiplier(self.options["step"] + 1)
            factors = lr_factors(groups, multiplier)
            state = self._iterate(objective, factors) if objective.finite else None
            self.last_step = self._plain_info(state, multiplier)
            return
        has_model = (objective.has_closure or objective.has_graph) and not self._maximizes
        step = self._prepare(objective, groups, may_defer=not (has_model and self._will_probe()))
        if step is not None:
            self.last_step = self._modelled_step(step) if has_model else self._gradient_step(step)
        elif has_model and self.options["step"] and not math.isfinite(objective.value):
            self._retreat(objective, groups)

    def _gradient_step(self, step: Step) -> StepInfo:
        self._last_move, self._context.moved_untried = None, []
        with uninterrupted():
            rate, sizes, length = self._take(step)
            self.options["memory"]["measurements"] = 0  # a closure would start a new model
        return StepInfo(step.valid, sizes, self._multiplier(step.number), length, rate=rate)

    def _modelled_step(self, step: Step) -> StepInfo:
        objective, model = step.objective, AveragedModel.of(self.options["memory"])
        step.bracket, method, fraction = model.bracket, None, 1.0
        if self._will_probe() and objective.gradient_norm > 0:
            outcome = model.measure(step)
            objective.release()
            if outcome is None:
                return StepInfo()
            method, fraction = outcome
        with uninterrupted():
            rate, sizes, length = self._take(step, fraction, self._cleared_move(step))
            self.options["memory"].update(vars(model))
        # Other ranks could not follow a retreat that only one of them sees the need for.
        self._context.moved_untried = [] if objective.space.ranks.groups else objective.params
        tested = objective.has_closure and model.measurements > 0
        multiplier, ratio = self._multiplier(step.number), model.ratio if tested else math.nan
        return StepInfo(step.valid, sizes, multiplier, length, ratio, model.radius, method, rate)

    def _cleared_move(self, step: Step) -> Vector | None:
        """Return the vector that is to keep this step, if the model is small and dense."""
        objective, own = step.objective, list(map(id, step.states))
        if objective.rows or real_size(objective.params) > averaged.KEPT_ENTRIES:
            self._last_move = None
            return None
        if self._last_move is None or self._last_move[0] != own:
            self._last_move = own, objective.gradient.scaled(0.0)
        move = self._last_move[1]
        # A skipped step leaves the one before it as the last.
        torch._foreach_mul_(move.tensors, 0.0 if step.valid is True else (~step.valid).float())
        return move

    def _retreat(self, objective: Objective, groups: Groups) -> None:
        """Take back part of the last step. If that was not kept, the momentum stands in for it."""
        states = [self._state_of(p) for p in objective.params]
        previous = Vector([real_view(state["direction"]) for state in states], objective.space)
        own, last = self._last_move or (None, previous)
        if own != list(map(id, states)):
            last = previous.scaled(lr_factors(groups, self._multiplier(self.options["step"])))
        averaged.retreat(objective, last, previous, self.options)

    def _plain_info(self, state: dict[str, Any] | None, multiplier: float) -> StepInfo:
        if state is None:
            first = self.state.get(self._all_params()[0], {})
            return StepInfo(radius=first.get("radius", math.nan))
        method = self.options["curvature"]
        if method == "auto":
            method = "differences" if state["differences"] else "exact"
        # A step off a saddle point has no model behind it, and so none of these.
        known = {key: state[key] for key in ("step_sizes", "ratio", "radius") if key in state}
        return StepInfo(
            True, multiplier=multiplier, length=state["length"], curvature=method, **known
        )
