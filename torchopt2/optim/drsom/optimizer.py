"""The dimension-reduced second-order method."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.calls import Closure
from torchopt2.closures.context import distributed
from torchopt2.closures.objective import Objective
from torchopt2.compat import distributed as checkpoints
from torchopt2.core import checks
from torchopt2.core.ranks import is_sharded
from torchopt2.optim.base import schedules
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.base.optimizer import lr_factors, new_buffer
from torchopt2.optim.drsom import averaged, kronecker
from torchopt2.optim.drsom.buckets import Buckets
from torchopt2.optim.drsom.deferred import MOST_DEFERRED, DeferredSteps, read_memory
from torchopt2.optim.drsom.memory import Memory
from torchopt2.optim.drsom.momentum import averages
from torchopt2.optim.drsom.no_closure import gradient_step
from torchopt2.optim.drsom.plain import DRSOMRule
from torchopt2.optim.drsom.subspace import StepInfo
from torchopt2.optim.drsom.update import Update


class DRSOM(RuleOptimizer):
    """Trains with no learning rate to tune, from the gradient and the previous step::

        opt = DRSOM(model.parameters(), total_steps=epochs * len(loader))
        for x, y in loader:
            opt.zero_grad()
            loss_fn(model(x), y).backward()
            opt.step()

    In this loop the rate follows the slopes of the loss along those two directions. Given a
    closure, as in `opt.step(lambda: loss_fn(model(x), y))`, DRSOM also measures the curvature on
    them, and minimizes that quadratic model within a trust region. `step` then returns what the
    closure returned at the point before it. The plain variant, `curvature` and `radius` need one.

    Args:
        params: Tensors or parameter groups. A group may set its own `lr` and `weight_decay`.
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
        momentum: Averaged variant: the inertia that the model then adjusts. Default 0.9.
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
        metric: Averaged variant: "diagonal" scales the gradient as Adam does. "kronecker" does
            so in the eigenbases of each weight matrix's gradient statistics, which takes fewer
            steps but slower ones. "auto", the default, chooses for each tensor by its shape.
        preconditioner: Only for the plain variant of `RiemannianDRSOM`, and as for `ARNT`.
        process_group: The processes that train this model together, or None for this one
            alone. "auto" takes them from DDP or FSDP2.

    After Zhang, Ge, Jiang and Ye, "DRSOM: A Dimension Reduced Second-Order Method". The
    averaged variant and the step without a closure are this library's own.
    """

    rule = DRSOMRule
    group_options = ("lr", "weight_decay")
    variant_options = ("variant",)
    _last_step = StepInfo()
    _deferred: DeferredSteps | None = None
    _rate_checked = False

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
            warmup = schedules.warmup_steps(total_steps) if warmup is None else warmup
            defaults = {
                "curvature": checks.choice("curvature", curvature, DRSOMRule.curvatures),
                "radius": None
                if radius is None
                else checks.number("radius", radius, positive=True),
                "metric": checks.choice("metric", given.get("metric", "auto"), kronecker.METRICS),
                "momentum": checks.number("momentum", given.get("momentum", 0.9), below=1),
                "interval": checks.count("interval", given.get("interval", 20)),
                "warmup": checks.count("warmup", warmup, minimum=0),
            }
        defaults.update(
            weight_decay=weight_decay,
            total_steps=total_steps,
            variant=variant,
            decay=checks.flag("decay", decay),
        )
        super().__init__(params, lr, rule, process_group, **defaults)
        if variant == "averaged":
            self.options["memory"] = vars(Memory())

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group["variant"] == "plain" and group["weight_decay"]:
            raise ValueError("weight_decay needs variant='averaged': add a penalty to the loss")
        if group.get("metric") == "kronecker" and any(map(is_sharded, group["params"])):
            warnings.warn(
                "metric='kronecker' needs whole matrices, so parameters that are sharded, as by "
                "FSDP2, get the diagonal metric.",
                UserWarning,
                stacklevel=2,
            )

    @property
    def last_step(self) -> StepInfo:
        """The step sizes, ratio and radius of the last step. Reading it waits for the device."""
        self._last_step = self._last_step.on_host()
        return self._last_step

    @last_step.setter
    def last_step(self, info: StepInfo) -> None:
        self._last_step = info

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        checkpoints.show_metric(self.param_groups, self.defaults)
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # `load_state_dict` ends here too
        self._deferred = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        checkpoints.show_metric(self.param_groups, self.defaults)
        super().add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the options. It loads with `weights_only=True`."""
        self._settle()
        state = super().state_dict()
        return checkpoints.folded(state, self.defaults) if self._averaged else state

    def _make_template(self, params: Iterable[Tensor]) -> None:
        super()._make_template(params)
        if self._averaged and not self.options["step"]:
            checkpoints.hide_metric(self.param_groups, self.defaults)

    def _upgraded(self, state: dict[str, Any], name: str) -> dict[str, Any]:
        return super()._upgraded(checkpoints.unfolded(state), name)

    def _restored(self, param: Tensor, state: dict[str, Any]) -> dict[str, Any]:
        rest, factors = kronecker.split_factors(param, state)
        rest = super()._restored(param, rest)
        return rest | {key: t.to(rest["direction"], copy=True) for key, t in factors.items()}

    @cached_property
    def _buckets(self) -> Buckets:
        return Buckets()

    @property
    def _averaged(self) -> bool:
        return bool(self.options["variant"] == "averaged")

    @property
    def _takes_gradients(self) -> bool:
        options = self.options
        return self._averaged and options["curvature"] == "auto" and options["radius"] is None

    @property
    def _ignores_empty_closure(self) -> bool:
        return not self.options["memory"]["measurements"]

    def _new_state(self, param: Tensor) -> dict[str, Any]:
        if not self._averaged:
            return {}
        return {"step": 0, "direction": new_buffer(param), "square_avg": new_buffer(param)}

    def _begin(self, closure: Closure | None) -> Closure | None:
        self.last_step = DRSOM._last_step
        checkpoints.show_metric(self.param_groups, self.defaults)
        if self._deferred is not None:
            measures = self.options["memory"]["measurements"] and self._will_probe()
            if measures or self.options["step"] % MOST_DEFERRED == 0:
                self._settle(in_step=True)
        return closure

    def _settle(self, in_step: bool = False) -> None:
        """Read what the device has decided since the last read."""
        if self._deferred is None:
            return
        # Ranks must count alike, and may not save alike. So there a skipped step stays counted.
        if in_step or not distributed():
            self._note_skips(self._deferred.settle(self.options, recount=not distributed()))
            self._deferred = None
        else:
            self.options["memory"] = read_memory(self.options["memory"])

    def _stays_on_device(self, objective: Objective, states: list[dict[str, Any]]) -> bool:
        """Return whether this is an ordinary step, which the device can take on its own."""
        if not objective.is_deferred or type(objective) is not Objective or self._context.skipped:
            return False
        memory, has_model = self.options["memory"], objective.has_closure or objective.has_graph
        if has_model != bool(memory["measurements"]) or (has_model and self._will_probe()):
            return False
        if self._deferred is not None:
            return self._deferred.covers(states)
        together = all(p.device == objective.space.device for p in objective.params)
        begun = memory["slopes"].get("weight_size") and all(state["step"] for state in states)
        return bool(together and begun)

    def _will_probe(self) -> bool:
        options = self.options
        if not self._averaged:
            return True
        memory = Memory(**options["memory"])
        return memory.is_due(options["step"] + 1, options)

    def _multiplier(self, step: int) -> float:
        total_steps = self.options["total_steps"]
        if not self.options["decay"] or (total_steps is None and not self._averaged):
            return 1.0
        return schedules.decay(step, total_steps, self._averaged and averages(self.options))

    def _step(self, objective: Objective, groups: list[dict[str, Any]]) -> None:
        options, taken = self.options, self.options["step"]
        if options["decay"] and taken == options["total_steps"]:
            warnings.warn(
                f"DRSOM has taken its total_steps={taken} steps, and further ones are tiny. "
                "To train on, raise opt.param_groups[0]['total_steps'].",
                RuntimeWarning,
                stacklevel=2,
            )
        if not taken and not self._rate_checked:
            self._check_rate()
        if not self._averaged:
            multiplier = self._multiplier(taken + 1)
            factors = lr_factors(groups, multiplier)
            state = self._iterate(objective, factors) if objective.finite else None
            self.last_step = self._plain_info(state, multiplier)
            return
        states = [self._state_of(p) for p in objective.params]
        if not (on_device := self._stays_on_device(objective, states)):
            self._settle(in_step=True)
            taken = options["step"]
        if on_device or objective.finite:
            update = Update(self, objective, groups, states, self._multiplier(taken + 1), on_device)
            if on_device:
                self._deferred = self._deferred or DeferredSteps(states)
                self._deferred.add(update.valid)
            if objective.has_closure or objective.has_graph:
                self.last_step = averaged.AveragedStep(update, options, self._buckets).take()
            else:
                self.last_step = gradient_step(update, options, self._buckets)
            return
        if taken and not math.isfinite(objective.value):
            last = Update(self, objective, groups, states, self._multiplier(taken))
            averaged.retreat(last, options, self._buckets)

    def _check_rate(self) -> None:
        """Warn if `lr` looks like Adam's. A scheduler's warmup does not count."""
        self._rate_checked, keys = True, ("lr", "initial_lr", "max_lr")
        lr = max(float(group.get(key, 0)) for group in self.param_groups for key in keys)
        if 0 < lr <= 0.01:
            warnings.warn(
                f"{type(self).__name__} finds its own learning rate, and lr only multiplies it, so "
                f"with lr={lr:g} it will hardly learn. Leave lr out, or set it to 1.0 where a "
                "framework passes one (learning_rate=1.0).",
                UserWarning,
                stacklevel=2,
            )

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
