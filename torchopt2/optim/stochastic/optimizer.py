"""What an optimizer needs in order to take the minibatch step: options, state and checkpoints."""

from __future__ import annotations

import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchopt2.closures.calls import Closure
from torchopt2.closures.context import distributed
from torchopt2.closures.objective import Objective
from torchopt2.compat import distributed as checkpoints
from torchopt2.compat.states import inherited_rate
from torchopt2.core import checks
from torchopt2.core.ranks import is_sharded, local
from torchopt2.core.vector import Vector, working_dtype
from torchopt2.optim.base import schedules
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.base.optimizer import lr_factors
from torchopt2.optim.stochastic import plan, preconditioners
from torchopt2.optim.stochastic.buckets import BUFFERS
from torchopt2.optim.stochastic.deferred import MOST_DEFERRED, DeferredSteps, read_memory
from torchopt2.optim.stochastic.rates import History, averages
from torchopt2.optim.stochastic.step import Step, Taken

Groups = list[dict[str, Any]]
GROUP_OPTIONS = {"initial_rate": None, "max_rate": None, "maximize": False, "state_dtype": None}
"""The options that a group may set besides `lr` and `weight_decay`, with their defaults."""
_UNSET = {"weight_decay": 0.0, "decay": True, "maximize": False}


def new_memory() -> dict[str, Any]:
    """Return the step's numbers that belong to no single parameter."""
    return {"mean_square": 0.0, **checkpoints.RESERVED}


def shared_options(
    total_steps: int | None, metric: str | None, momentum: float | None, warmup: int | None
) -> dict[str, Any]:
    """Return the checked options of the step that hold for every group."""
    warmup = schedules.warmup_steps(total_steps) if warmup is None else warmup
    return {
        "metric": checks.choice(
            "metric", "auto" if metric is None else metric, preconditioners.METRICS
        ),
        "momentum": None if momentum is None else checks.number("momentum", momentum, below=1),
        "warmup": checks.count("warmup", warmup, minimum=0),
    }


def step_options(full_batch: bool, **given: Any) -> dict[str, Any]:
    """Return the step's checked options, for an optimizer that takes it unless `full_batch`."""
    if full_batch:
        for name, value in given.items():
            if value != _UNSET.get(name):
                raise ValueError(
                    f"{name} and the other options of minibatches need full_batch=False"
                )
        return {}
    if (total_steps := given["total_steps"]) is not None:
        total_steps = checks.count("total_steps", total_steps)
    shared = shared_options(total_steps, given["metric"], given["momentum"], given["warmup"])
    return (
        given | shared | {"total_steps": total_steps, "decay": checks.flag("decay", given["decay"])}
    )


class MinibatchOptimizer(RuleOptimizer):
    """An optimizer of which one variant takes the minibatch step. That one has a "memory" in its
    options, for the numbers that belong to no single parameter."""

    group_options = ("lr", "weight_decay")
    group_objects: ClassVar[tuple[str, ...]] = ("metric", *GROUP_OPTIONS)
    _later_keys = ("joined", "slopes", *(k for kind in preconditioners.KINDS for k in kind.keys))
    """The entries that a parameter's state gains only with its steps."""
    _deferred: DeferredSteps | None = None
    _planned: tuple[Any, plan.Plan] | None = None
    _rate_checked = False

    @property
    def rates(self) -> dict[Tensor, float]:
        """Each parameter's rate, on Adam's scale. Reading it waits for the device."""
        rows = {p: state["slopes"] for p, state in self.state.items() if "slopes" in state}
        return {p: History(*row.tolist()).rate for p, row in rows.items()}

    @property
    def _takes_minibatch_step(self) -> bool:
        return "memory" in self.options

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if "metric" not in group:
            return
        for key in ("initial_rate", "max_rate"):
            if group[key] is not None:
                group[key] = checks.number(key, group[key], positive=True)
        checks.choice("metric", group["metric"], preconditioners.METRICS)
        group["maximize"] = checks.flag("maximize", group["maximize"])
        if group["state_dtype"] not in (None, torch.bfloat16, "bfloat16"):
            raise ValueError(
                f"state_dtype must be None or torch.bfloat16, got {group['state_dtype']!r}"
            )
        group["state_dtype"] = group["state_dtype"] and "bfloat16"  # a checkpoint takes no dtype
        if group["metric"] == "kronecker" and any(map(is_sharded, group["params"])):
            warnings.warn(
                "metric='kronecker' needs whole matrices, so parameters that are sharded, as by "
                "FSDP2, get the default metric.",
                UserWarning,
                stacklevel=2,
            )

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # `load_state_dict` ends here too
        self._deferred = self._planned = None

    def state_dict(self) -> dict[str, Any]:
        """Return the state, with the options. It loads with `weights_only=True`."""
        self._settle()
        state = super().state_dict()
        if not self._takes_minibatch_step:
            return state
        return checkpoints.folded(state, self._later_keys)

    def _upgraded(self, state: dict[str, Any], name: str) -> dict[str, Any]:
        return super()._upgraded(checkpoints.unfolded(state), name)

    def _restored(self, param: Tensor, state: dict[str, Any]) -> dict[str, Any]:
        if "square_avg" not in state:
            return super()._restored(param, state)
        kind = preconditioners.kind_of(state)
        own = {key: state[key] for key in (*kind.keys, "slopes") if key in state}
        rest = super()._restored(param, {key: state[key] for key in state if key not in own})
        if state["direction"].dtype is torch.bfloat16:
            rest.update({key: rest[key].bfloat16() for key in BUFFERS})
        for key, value in own.items():
            if key != "slopes" and not kind.fits(param, key, value):
                raise ValueError(
                    f"state_dict has {key} of shape {tuple(value.shape)} for a parameter of shape "
                    f"{tuple(param.shape)}: it belongs to another model"
                )
        if is_sharded(param) and not kind.keeps_rows_apart:
            return rest | {"step": 0}  # its squares belong to the bases, and so begin anew
        like = local(rest["direction"])
        for key, value in own.items():
            wide = working_dtype(like.dtype) if value.itemsize > 2 else value.dtype
            dtype = value.dtype if key == "slopes" and not like.is_mps else wide
            rest[key] = value.to(like.device, dtype, copy=True)
        return rest

    def _new_state(self, param: Tensor) -> dict[str, Any]:
        if not self._takes_minibatch_step:
            return {}
        dtype = working_dtype(param.dtype)
        if dtype is torch.float32:
            group = next(g for g in self.param_groups if any(p is param for p in g["params"]))
            dtype = torch.bfloat16 if group["state_dtype"] else dtype
        form = {"dtype": dtype, "memory_format": torch.contiguous_format}
        buffers = {key: torch.zeros_like(param, **form) for key in BUFFERS}  # type: ignore[arg-type]
        return {"step": 0, **buffers}

    def _state_of(self, param: Tensor) -> dict[str, Any]:
        state = self.state.get(param, {})
        return state if "direction" in state else state | self._new_state(param)

    def _begin(self, closure: Closure | None) -> Closure | None:
        if self._deferred is not None and (
            self._will_read() or self.options["step"] % MOST_DEFERRED == 0
        ):
            self._settle(in_step=True)
        return closure

    def _will_read(self) -> bool:
        """Return whether the coming step is known to wait for the device."""
        return False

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

    def _multiplier(self, step: int) -> float:
        """Return the built-in decay."""
        options, minibatch = self.options, self._takes_minibatch_step
        if not options["decay"] or (options["total_steps"] is None and not minibatch):
            return 1.0
        return schedules.decay(step, options["total_steps"], minibatch and averages(options))

    def _warn_of_schedule(self) -> None:
        """Warn past the last step, and if `lr` looks like Adam's. A scheduler's warmup does not."""
        name, taken = type(self).__name__, self.options["step"]
        if self.options["decay"] and taken == self.options["total_steps"]:
            warnings.warn(
                f"{name} has taken its total_steps={taken} steps, and further ones are tiny. "
                "To train on, raise opt.param_groups[0]['total_steps'].",
                RuntimeWarning,
                stacklevel=3,
            )
        if taken or self._rate_checked:
            return
        self._rate_checked, keys = True, ("lr", "initial_lr", "max_lr")
        lr = max(float(group.get(key, 0)) for group in self.param_groups for key in keys)
        if 0 < lr <= 0.01:
            warnings.warn(
                f"{name} finds its own learning rate, and lr only multiplies it, so "
                f"with lr={lr:g} it will hardly learn. Leave lr out, or set it to 1.0 where a "
                "framework passes one (learning_rate=1.0).",
                UserWarning,
                stacklevel=3,
            )

    def _prepare(self, objective: Objective, groups: Groups, may_defer: bool) -> Step | None:
        """Return the step on the objective's gradient, or None if that is not finite.

        With `may_defer` an accelerator takes an ordinary step on its own, and decides that itself.
        """
        states = [self._state_of(p) for p in objective.params]
        on_device = may_defer and self._stays_on_device(objective, states)
        if not on_device:
            self._settle(in_step=True)
            if not objective.finite:
                return None
        options = self.options
        factors = lr_factors(groups, self._multiplier(options["step"] + 1))
        own = self._plan(objective, groups, states)
        step = Step(objective, groups, states, own, options, factors, on_device)
        if on_device:
            self._deferred = self._deferred or DeferredSteps(states)
            self._deferred.add(step.valid)
        return step

    def _take(self, step: Step, fraction: float = 1.0, record: Vector | None = None) -> Taken:
        """Take the step and store its states. Call this inside `uninterrupted()`."""
        params = step.objective.params
        sharers = self._context.sharers(self._all_params, step.objective.space.ranks)
        taken = step.take(sharers, fraction, record)
        self.state.update(zip(params, step.states, strict=True))
        return taken

    def _stays_on_device(self, objective: Objective, states: Groups) -> bool:
        if not objective.is_deferred or type(objective) is not Objective or self._context.skipped:
            return False
        if self._deferred is not None:
            return self._deferred.covers(states)
        together = all(p.device == objective.space.device for p in objective.params)
        return together and all(state["step"] and "slopes" in state for state in states)

    def _moves_every_row(self, param: Tensor, group: dict[str, Any]) -> bool:
        """Return whether a sparse gradient of this parameter has to be taken as a dense one."""
        return False

    def _plan(self, objective: Objective, groups: Groups, states: Groups) -> plan.Plan:
        options = self.options
        for i, (p, state) in enumerate(zip(objective.params, states, strict=True)):
            if not state["step"]:
                metric = "diagonal" if i in objective.rows else groups[i]["metric"]
                matrices = preconditioners.new_matrices(p, metric, local(state["direction"]))
                state.update(matrices, joined=options["step"])
        sparse = [i for i in objective.rows if not preconditioners.kind_of(states[i]).keys]
        sparse = [i for i in sparse if not self._moves_every_row(objective.params[i], groups[i])]
        known, own = self._planned or (None, None)
        if own is None or known != plan.signature(groups, states, sparse, options["step"]):
            self._planned = None
            own = plan.Plan(objective.params, groups, states, objective.space, sparse)
            own.rates.start(objective, inherited_rate(options["memory"]))
            self._planned = plan.signature(groups, states, sparse, options["step"]), own
        return own
