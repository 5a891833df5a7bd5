"""The base of every optimizer: argument checks, the closure protocol and versioned state."""

from __future__ import annotations

import inspect
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.calls import Closure
from torchopt2.closures.context import Context
from torchopt2.closures.objective import Objective
from torchopt2.compat.states import MIGRATIONS
from torchopt2.compat.versions import Migrations, migrated
from torchopt2.core import checks
from torchopt2.core.precision import at_full_precision
from torchopt2.core.vector import Space, Vector, working_dtype

NEEDS_CLOSURE = """\
{name} evaluates the loss itself, so step() needs a closure that returns it. Change

    loss = loss_fn(model(x), y); loss.backward(); opt.step()

to

    loss = opt.step(lambda: loss_fn(model(x), y))

On minibatches DRSOM, SemismoothNewton and PenaltySQP need none, unless an option asks for
curvature."""

NO_GRAD_SCALER = """\
{name} cannot take a closure through a GradScaler. Use bfloat16 autocast, which needs no scaler
(precision="bf16-mixed" in Lightning, mixed_precision="bf16" in Accelerate). For float16, drop
the scaler and multiply the loss by a constant, which leaves the steps as they are:

    loss = opt.step(lambda: 1024 * loss_fn(model(x), y))"""

_FOREIGN_KEYS = {"params", "param_names", "name", "group_name", "lr_scale"}
_FOREIGN_KEYS |= {"initial_lr", "max_lr", "min_lr", "swa_lr", "base_momentum", "max_momentum"}
_FOREIGN_KEYS |= {"optimizer", "format_version", "step", "memory"}
"""What torch, its schedulers, frameworks and another of our optimizers put in a group."""


class ClosureOptimizer(torch.optim.Optimizer):
    """An optimizer that takes one step for all its parameters together, from a closure.

    Tensors live in `self.state`, per parameter. Options, the format version and the numbers that
    belong to no single parameter live in the first parameter group, the one place that every
    checkpointing tool carries over unchanged.

    A subclass does all that can fail first, and then writes inside `uninterrupted()`.
    """

    format_version: ClassVar[int] = 1
    migrations: ClassVar[Migrations] = {}
    """The library's classes get these two from `compat.states`."""
    variant_options: ClassVar[tuple[str, ...]] = ()
    """The options that decide which other options there are."""
    group_options: ClassVar[tuple[str, ...]] = ("lr", "weight_decay")
    """The options that may differ between groups. Each is a number, at least 0."""
    group_objects: ClassVar[tuple[str, ...]] = ()
    """Those that are not numbers, which `_check_group` has to check."""
    takes_manifolds: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls is cls._library_class():
            cls.migrations = MIGRATIONS.get(cls.__name__, {})
            cls.format_version = 1 + len(cls.migrations)

    def __new__(cls, *args: Any, **options: Any) -> Self:
        # Python's own error for an unknown keyword would not list the options.
        if options and cls is cls._library_class():
            checks.known_options(cls.__name__, options, inspect.signature(cls).parameters)
        return super().__new__(cls)

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], process_group: Any = "auto"
    ) -> None:
        explicit = dist.is_available() and isinstance(process_group, dist.ProcessGroup)
        if not explicit and process_group not in (None, "auto"):
            raise TypeError(
                f"process_group must be 'auto', None or a ProcessGroup, got {process_group!r}"
            )
        super().__init__(params, defaults)
        self.options.update(optimizer=self._format_name(), format_version=self.format_version)
        self._context = Context(process_group)

    @property
    def options(self) -> dict[str, Any]:
        """The first parameter group, which holds what all groups share."""
        return self.param_groups[0]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        shared = self.options if self.param_groups else self.defaults
        if isinstance(param_group, dict):
            self._check_keys(param_group)
            for key in self.defaults:
                if key in self.group_objects:
                    continue
                if key in self.group_options:
                    value = param_group.get(key, self.defaults[key])
                    checks.number(key, value.item() if isinstance(value, Tensor) else value)
                elif param_group.setdefault(key, shared[key]) != shared[key]:
                    raise ValueError(
                        f"{key} cannot differ between parameter groups: pass it to "
                        f"{type(self).__name__}(). A group may set "
                        f"{', '.join(self.group_options + self.group_objects)}."
                    )
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _check_keys(self, group: dict[str, Any]) -> None:
        """Refuse the keys that nothing would read."""
        for key, value in group.items():
            is_off = key in ("weight_decay", "maximize") and not value
            if not (key in self.defaults or key in _FOREIGN_KEYS or is_off):
                own = [k for k in self.group_options + self.group_objects if k in self.defaults]
                raise ValueError(
                    f"{type(self).__name__} has no option {key!r} for a parameter group, and "
                    f"would ignore it. A group may set {', '.join(own)}."
                )

    def _check_group(self, group: dict[str, Any]) -> None:
        for key in self.group_options:  # NumPy scalars would not load with weights_only=True
            if key in self.defaults and not isinstance(group[key], Tensor):
                group[key] = float(group[key])
        for p in filter(is_curved, () if self.takes_manifolds else group["params"]):
            if p.requires_grad:
                raise ValueError(
                    f"{type(self).__name__} would move a parameter off the {p.manifold}: "
                    "use RiemannianDRSOM or ARNT"
                )

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return what the closure returned at the point before it.

        Args:
            closure: Computes the loss. It may call `zero_grad()` and `backward()` itself or
                leave them to the optimizer, and it may be called several times. The minibatch
                step does not need it: without one it goes along the gradients, as Adam's does.
        """
        return self._run(closure)

    # Apart from `step`, which torch wraps with hooks once for each class that defines it.
    # Dynamo must not trace it. The public decorator would import Dynamo, which takes seconds.
    @torch._disable_dynamo
    @torch.no_grad()
    @at_full_precision
    def _run(self, closure: Closure | None) -> Any:
        through_scaler, self._context.scaler_asked = self._context.scaler_asked, False
        if "found_inf" in vars(self):
            del self.found_inf, self.grad_scale  # type: ignore[attr-defined]
            raise ValueError(NO_GRAD_SCALER.format(name=type(self).__name__))
        if closure is not None and not callable(closure):
            raise TypeError(NEEDS_CLOSURE.format(name=type(self).__name__))
        closure = self._begin(closure)
        # A dict, because a tied parameter may be listed twice.
        groups = {p: g for g in self.param_groups for p in g["params"] if p.requires_grad}
        if not groups:
            raise ValueError("params has no tensor with requires_grad=True")
        if closure is None and not any(p.grad is not None and p.grad.requires_grad for p in groups):
            if not any(group["lr"] for group in self.param_groups):
                # torch.distributed.checkpoint steps like this to make the state that it loads into.
                self._make_template(groups)
                return None
            if not self._takes_gradients:
                raise ValueError(NEEDS_CLOSURE.format(name=type(self).__name__))
            if all(p.grad is None for p in groups):
                if any(self.state.values()):  # later on, that skips a batch
                    return None
                raise ValueError(
                    "no parameter has a gradient: call loss.backward() before step(), or give "
                    "step() a closure that returns the loss"
                )

        self._context.takes_gradients = self._takes_gradients and (
            closure is None or self._ignores_empty_closure
        )
        kind = self._objective_class()
        with kind(closure, list(groups), self._context, self._will_probe()) as objective:
            self._context.scaler_asked = False  # Lightning's closure asks too, before it clips
            if through_scaler and objective.has_closure:
                raise ValueError(NO_GRAD_SCALER.format(name=type(self).__name__))
            if objective.params:
                self._step(objective, [groups[p] for p in objective.params])
                if not objective.is_deferred:
                    self._note_skips(0 if objective.finite else self._context.skipped + 1)
            elif objective.returned is not None:
                raise ValueError("the closure's loss does not depend on any tensor in params")
            elif not any(self.state.values()):  # later on, None skips a batch
                self._refuse_none(closure, any(p.grad is not None for p in groups))
        return self._returned(objective)

    @property
    def probing(self) -> bool:
        """True inside the extra calls of a closure, which should not log or count anything."""
        return self._context.probing

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._context.zeroed = True
        super().zero_grad(set_to_none)

    def _refuse_none(self, closure: object, has_gradients: bool) -> None:
        name = type(self).__name__
        if has_gradients:  # Lightning's manual optimization passes a closure that does nothing
            raise ValueError(NEEDS_CLOSURE.format(name=name))
        # Lightning's training_step may skip any batch, the first included.
        if "lightning" not in getattr(getattr(closure, "func", None), "__module__", ""):
            raise TypeError("closure must return the loss, got None")

    def _note_skips(self, in_a_row: int) -> None:
        before, self._context.skipped = self._context.skipped, in_a_row
        if before < 20 <= in_a_row:
            warnings.warn(
                f"{type(self).__name__} has skipped 20 steps in a row, because the loss or its "
                "gradient was not finite.",
                RuntimeWarning,
                stacklevel=2,
            )

    @property
    def _takes_gradients(self) -> bool:
        """Whether a step can be taken from the `.grad`s alone."""
        return False

    @property
    def _ignores_empty_closure(self) -> bool:
        """Whether a closure that does nothing stands for none, and does not skip the batch."""
        return False

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """True makes GradScaler hand over its scale, so that `step` can refuse it. With False it
        unscales the gradients, and skips a step that overflowed. It reads this just before a
        step."""
        self._context.scaler_asked = True
        return not self._takes_gradients

    def _begin(self, closure: Closure | None) -> Closure | None:
        """Begin a step, and return a closure that gives the loss."""
        return closure

    def _objective_class(self) -> type[Objective]:
        return Objective

    def _returned(self, objective: Objective) -> Any:
        return objective.returned

    def _will_probe(self) -> bool:
        """Return whether the coming step means to evaluate the closure more than once."""
        return True

    def _step(self, objective: Objective, groups: list[dict[str, Any]]) -> None:
        """Move `objective.params`. `groups` holds the group of each."""
        raise NotImplementedError

    def _make_template(self, params: Iterable[Tensor]) -> None:
        self.state.update({p: self._state_of(p) for p in params})

    def _all_params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _new_state(self, param: Tensor) -> dict[str, Any]:
        return {}

    def _state_of(self, param: Tensor) -> dict[str, Any]:
        """Return a parameter's state. A new one is not stored until the step is sure to succeed."""
        return self.state.get(param) or self._new_state(param)

    def __getstate__(self) -> dict[str, Any]:
        # A process group cannot be pickled; the copy looks for one again.
        group = None if self._context.process_group is None else "auto"
        return {**super().__getstate__(), "_process_group": group}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_process_group" in state:
            self._context = Context(state.pop("_process_group"))
            state = self._upgraded(state, "the pickled optimizer")
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)  # torch adds it for its own optimizers

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state, options included. One that does not fit is refused and changes nothing."""
        saved: dict[Tensor, dict[str, Any]] = {}

        def check(_: object, final: dict[str, Any]) -> dict[str, Any]:
            final = self._upgraded(final, "state_dict")
            saved.update(self._check_state(final))
            return final

        def restore(_: object) -> None:
            # torch shares the saved tensors, and rounds them to the parameter's dtype.
            self.state.update(saved)

        # As hooks, so that the user's own hooks come before the check and after the copy.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _upgraded(self, saved: dict[str, Any], name: str) -> dict[str, Any]:
        """Return a copy of a state dict or a pickle's contents in today's format.

        An option that it lacks keeps this optimizer's value, or in a pickle gets its default.
        """
        groups = [dict(group) for group in saved.get("param_groups") or [{}]]
        version = groups[0].get("format_version")
        if groups[0].get("optimizer") != self._format_name() or version is None:
            raise ValueError(f"{name} was not saved by {self._format_name()}")
        state = {key: dict(entries) for key, entries in saved["state"].items()}
        saved = {**saved, "state": defaultdict(dict, state), "param_groups": groups}
        saved = migrated(saved, version, self.format_version, self.migrations, name)
        groups, present = saved["param_groups"], getattr(self, "param_groups", [])
        variant = {key: groups[0][key] for key in self.variant_options if key in groups[0]}
        fresh = self._library_class()([torch.zeros(1, device="cpu")], **variant)
        for i, group in enumerate(groups):
            current = present[i] if i < len(present) else {}
            for key, default in fresh.defaults.items():
                group.setdefault(key, current.get(key, default))
        groups[0] = fresh.options | groups[0] | {"format_version": self.format_version}
        if "defaults" in saved:
            saved["defaults"] = {key: groups[0][key] for key in fresh.defaults} | saved["defaults"]
        return saved

    def _check_state(self, state_dict: dict[str, Any]) -> dict[Tensor, dict[str, Any]]:
        groups = state_dict["param_groups"]
        sizes, present = ([len(g["params"]) for g in gs] for gs in (groups, self.param_groups))
        if sizes != present:
            raise ValueError(
                f"state_dict has groups of {sizes} parameters, the optimizer {present}"
            )
        matched = {}
        for saved_group, group in zip(groups, self.param_groups, strict=True):
            for key, p in zip(saved_group["params"], group["params"], strict=True):
                if state := state_dict["state"].get(key):
                    matched[p] = self._restored(p, state)
        return matched

    def _restored(self, param: Tensor, state: dict[str, Any]) -> dict[str, Any]:
        """Return a checked copy of one parameter's saved state."""
        for value in state.values():
            if isinstance(value, Tensor) and value.shape != param.shape:
                raise ValueError(
                    f"state_dict has shape {tuple(value.shape)} for a parameter of shape "
                    f"{tuple(param.shape)}: it belongs to another model"
                )
        return {
            key: new_buffer(param).copy_(value) if isinstance(value, Tensor) else value
            for key, value in state.items()
        }

    @classmethod
    def _library_class(cls) -> Any:
        """Return the library's class, so that a user's subclass has the same state format."""
        return next(c for c in cls.__mro__ if c.__module__.startswith("torchopt2."))

    @classmethod
    def _format_name(cls) -> str:
        return cls._library_class().__name__


def is_curved(tensor: Any) -> bool:
    """Return whether this is one of geoopt's tensors, on a manifold other than Euclidean space."""
    return getattr(getattr(tensor, "manifold", None), "name", "Euclidean") != "Euclidean"


def new_buffer(param: Tensor) -> Tensor:
    """Return zeros shaped and placed like a parameter, in at least single precision."""
    return torch.zeros_like(param, dtype=working_dtype(param.dtype))


def state_vector(space: Space, states: Sequence[dict[str, Any]], key: str) -> Vector:
    """Return one entry of each parameter's state, as a vector that shares its memory."""
    return space.vector(state[key] for state in states)


def lr_factors(groups: Sequence[dict[str, Any]], multiplier: float) -> list[float]:
    # A tensor `lr` is read once a group, since each read may synchronize.
    rates = {key: float(g["lr"]) for key, g in {id(g): g for g in groups}.items()}
    return [rates[id(group)] * multiplier for group in groups]
