"""The dimension-reduced second-order method."""

from __future__ import annotations

import math
import warnings
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.core import checks
from torchopt2.core.closure import Objective
from torchopt2.core.curvature import METHODS
from torchopt2.core.optimizer import ClosureOptimizer, new_buffer
from torchopt2.optim import drsom_averaged, drsom_plain, schedules
from torchopt2.optim.subspace import StepInfo
from torchopt2.optim.update import Update, lr_factors


class DRSOM(ClosureOptimizer):
    """Chooses its own step sizes from a quadratic model of the loss on two directions.

    The directions are the gradient and the previous step. The model is minimized within a trust
    region, whose radius follows the ratio of actual to predicted decrease::

        opt = DRSOM(model.parameters(), total_steps=epochs * len(loader))
        for x, y in loader:
            loss = opt.step(lambda: loss_fn(model(x), y))

    Args:
        params: Tensors or parameter groups. A group may set its own `lr` and `weight_decay`.
        lr: A multiplier of the steps that DRSOM chooses. Leave it at 1, or let a scheduler
            move it.
        total_steps: The number of steps in the run. The steps shrink to zero over it. Without
            it they shrink as 1/√step, which suits any length but ends a little worse.
        weight_decay: Decoupled, on AdamW's scale.
        full_batch: The loss is the same function at every step. Selects the plain variant.
        variant: "averaged" measures curvature now and then, and averages it over batches.
            "plain" is the published method, which builds a new model at every step.
        curvature: "exact" (Hessian-vector products), "differences" (of gradients),
            "interpolation" (of loss values), or "auto" for one that works for the model.
        decay: False turns the built-in decay off, for use with a scheduler that decays.
        radius: The first trust-region radius. By default it follows the size of the model.
        momentum: Averaged variant: the inertia that the model then adjusts. Default 0.9.
        interval: Averaged variant: steps between measurements of curvature. Default 20. They
            come twice as often during the warmup.
        warmup: Averaged variant: steps over which the step size rises. Default 100, or a fifth
            of `total_steps` if that is less.
        trust_region: Plain variant: "radius" bounds the step, "regularized" penalizes it.
        process_group: The processes that train this model together, or None for this one
            alone. "auto" takes them from DDP or FSDP2.

    Attributes:
        last_step: The step sizes, ratio and radius of the last step, as a `StepInfo`.

    Reference: Zhang, Ge, Jiang and Ye, "DRSOM: A Dimension Reduced Second-Order Method".
    """

    last_step = StepInfo()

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
        trust_region: str = "radius",
        process_group: Any = "auto",
    ) -> None:
        if total_steps is not None:
            total_steps = checks.count("total_steps", total_steps)
        if variant is None:
            variant = "plain" if full_batch else "averaged"
        defaults: dict[str, Any] = {
            "lr": lr,
            "weight_decay": weight_decay,
            "total_steps": total_steps,
            "full_batch": checks.flag("full_batch", full_batch),
            "variant": checks.choice("variant", variant, ("averaged", "plain")),
            "curvature": checks.choice("curvature", curvature, METHODS),
            "decay": checks.flag("decay", decay),
            "radius": None if radius is None else checks.number("radius", radius, positive=True),
            "trust_region": checks.choice("trust_region", trust_region, ("radius", "regularized")),
        }
        memory: object
        if variant == "averaged":
            if full_batch or trust_region != "radius":
                name = "full_batch=True" if full_batch else f"trust_region={trust_region!r}"
                raise ValueError(f"{name} needs variant='plain'")
            warmup = schedules.warmup_steps(total_steps) if warmup is None else warmup
            defaults.update(
                momentum=0.9 if momentum is None else checks.number("momentum", momentum, below=1),
                interval=20 if interval is None else checks.count("interval", interval),
                warmup=checks.count("warmup", warmup, minimum=0),
            )
            memory = drsom_averaged.Memory()
        else:
            for name, value in {
                "momentum": momentum,
                "interval": interval,
                "warmup": warmup,
            }.items():
                if value is not None:
                    raise ValueError(f"{name} applies only to variant='averaged': leave it out")
            memory = drsom_plain.Memory()
        super().__init__(params, defaults, process_group)
        self.options.update(step=0, memory=vars(memory))

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group["full_batch"] and group["weight_decay"]:
            raise ValueError("weight_decay cannot be used with full_batch=True: add it to the loss")

    @property
    def _averaged(self) -> bool:
        return bool(self.options["variant"] == "averaged")

    def _new_state(self, param: Tensor) -> dict[str, Any]:
        state = {"step": 0, "direction": new_buffer(param)}
        if self._averaged:
            state["square_avg"] = new_buffer(param)
        return state

    def _will_probe(self) -> bool:
        options = self.options
        if not self._averaged:
            return True
        memory = drsom_averaged.Memory(**options["memory"])
        return memory.is_due(options["step"] + 1, options)

    def _multiplier(self, step: int) -> float:
        total_steps = self.options["total_steps"]
        if not self.options["decay"] or (total_steps is None and not self._averaged):
            return 1.0
        return schedules.decay(step, total_steps)

    def _step(self, objective: Objective, groups: list[dict[str, Any]]) -> None:
        options, taken = self.options, self.options["step"]
        states = [self._state_of(p) for p in objective.params]
        if not objective.finite:
            self.last_step = StepInfo()
            if self._averaged and taken and not math.isfinite(objective.value):
                factors = lr_factors(groups, self._multiplier(taken))
                drsom_averaged.retreat(objective, states, options, factors)
            return
        if options["decay"] and taken == options["total_steps"]:
            warnings.warn(
                f"DRSOM has taken its total_steps={taken} steps, and further ones are tiny. "
                "To train on, raise opt.param_groups[0]['total_steps'].",
                RuntimeWarning,
                stacklevel=2,
            )
        update = Update(self, objective, groups, states, self._multiplier(taken + 1))
        rule = drsom_averaged.AveragedStep if self._averaged else drsom_plain.PlainStep
        self.last_step = rule(objective, states, options, update).take()
