"""Our optimizers and their peers behind one interface."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

import torchopt2 as to2
from experiments import InputError
from experiments.runner import settings
from experiments.runner.muon import Muon

_PEERS = {
    "riemannian-adam": ("geoopt.optim", "RiemannianAdam"),
    "prodigy": ("prodigyopt", "Prodigy"),
    "schedulefree": ("schedulefree", "AdamWScheduleFree"),
}


class Stepper:
    """The optimizer that `spec` describes, with its learning-rate schedule over `total_steps`."""

    def __init__(
        self,
        spec: settings.PolicyOptimizer | settings.ImageOptimizer,
        params: Iterable[Any],
        total_steps: int,
    ) -> None:
        self.optimizer: Any
        self.scheduler: Any = None
        self._total_steps = total_steps
        self._takes_closure = isinstance(spec, settings.DRSOM) and spec.closure
        if isinstance(spec, settings.TRPO):
            self.optimizer = to2.TRPO(params, **spec.arguments())
            return
        if isinstance(spec, settings.DRSOM):
            horizon = total_steps if spec.known_horizon else None
            kind = to2.DRSOM if spec.name == "drsom" else to2.RiemannianDRSOM
            self.optimizer = kind(params, total_steps=horizon, **spec.arguments())
            return
        if isinstance(spec, settings.Sparse | settings.Fair):
            own = to2.SemismoothNewton if isinstance(spec, settings.Sparse) else to2.PenaltySQP
            self.optimizer = own(
                params, full_batch=False, total_steps=total_steps, weight_decay=spec.weight_decay
            )
            return
        arguments = spec.model_dump(exclude={"name", "schedule"}, exclude_none=True)
        if spec.name == "schedulefree":  # its authors call for a warmup in place of a schedule
            arguments["warmup_steps"] = total_steps // 20
        if spec.name == "muon":  # the last matrix is the head
            params = list(params)
            arguments["apart"] = [p for p in params if p.dim() > 1][-1:]
        self.optimizer = peer_class(spec.name)(params, **arguments)
        if spec.schedule == "cosine":
            self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, total_steps)
        elif spec.schedule == "warmup":
            self.scheduler = warmup_and_decay(self.optimizer, total_steps)
        self.set_training(True)

    def step(self, loss_fn: Callable[[], Tensor]) -> Tensor:
        """Take one step on the loss that `loss_fn` computes, and return that loss."""
        if self._takes_closure:
            return self.optimizer.step(loss_fn).detach()
        self.optimizer.zero_grad()
        loss = loss_fn()
        loss.backward()
        self.optimizer.step()
        if self.scheduler is not None:
            self.scheduler.step()
        return loss.detach()

    @property
    def averages(self) -> bool:
        """Whether it tests with other weights than it trains with, as schedule-free AdamW does."""
        return hasattr(self.optimizer, "eval")

    def set_training(self, training: bool) -> None:
        if self.averages:
            (self.optimizer.train if training else self.optimizer.eval)()

    def diagnostics(self) -> dict[str, float]:
        """Return figures of the last step, as columns for the metrics file."""
        if isinstance(self.optimizer, to2.TRPO):
            return {"kl": self.optimizer.last_step.kl}
        if isinstance(self.optimizer, to2.PenaltySQP):
            return {"violation": self.optimizer.violation}
        if not isinstance(self.optimizer, to2.DRSOM):
            return {}
        info = self.optimizer.last_step
        step_size, inertia = info.step_sizes
        return {
            "step_size": step_size,
            "inertia": inertia,
            "ratio": info.ratio,
            "radius": info.radius,
        }

    def state_dict(self) -> dict[str, Any]:
        scheduler = self.scheduler.state_dict() if self.scheduler else None
        return {"optimizer": self.optimizer.state_dict(), "scheduler": scheduler}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(state["scheduler"])
        self._stretch()

    def _stretch(self) -> None:
        """Go on where the schedule of this run would be, in case the saved run was shorter."""
        schedule, steps = self.scheduler, self._total_steps
        for k, group in enumerate(self.optimizer.param_groups):
            if group.get("total_steps"):
                group["total_steps"] = steps
            if hasattr(schedule, "lr_lambdas"):
                group["lr"] = schedule.base_lrs[k] * schedule.lr_lambdas[k](schedule.last_epoch)
            elif schedule is not None and schedule.T_max != steps:
                fraction = (1 + math.cos(math.pi * schedule.last_epoch / steps)) / 2
                group["lr"] = schedule.base_lrs[k] * fraction
        if hasattr(schedule, "T_max"):
            schedule.T_max = steps


def warmup_and_decay(optimizer: Any, steps: int) -> Any:
    """Return a schedule that rises over a tenth of the run, and then falls linearly to zero."""
    return torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda k: min((k + 1) / math.ceil(steps / 10), (steps - k) / (0.9 * steps))
    )


def peer_class(name: str) -> Any:
    """Return the class of an optimizer from another package, by its name in a config."""
    if name == "muon" and not hasattr(torch.optim, "Muon"):
        raise InputError("the optimizer 'muon' needs torch 2.9 or later")
    if name not in _PEERS:
        return {"muon": Muon, "adam": torch.optim.AdamW, "sgd": torch.optim.SGD}[name]
    package, attribute = _PEERS[name]
    try:
        return getattr(importlib.import_module(package), attribute)
    except ImportError:
        raise InputError(f'the optimizer {name!r} needs: pip install ".[bench]"') from None
