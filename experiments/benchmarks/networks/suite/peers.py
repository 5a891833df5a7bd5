"""The optimizers that DRSOM is compared with, set up as their authors advise."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from experiments.benchmarks.networks.suite.base import Task
from experiments.benchmarks.networks.suite.runs import (
    Stepper,
    ordinary_loop,
    trainable,
)
from experiments.runner.optimizers import warmup_and_decay

_WEIGHT_DECAY = 0.01  # AdamW's default, which the baseline has
_SOAP_SIDE = 1024  # beyond this its decompositions take longer than the rest of a run here


def muon(model: nn.Module, task: Task) -> Stepper:
    """Return Muon on the hidden matrices and AdamW on the rest, at one rate.

    Muon takes only matrices, so it is given a view of each convolution as outputs by the rest.
    """
    tables = {module.weight for module in model.modules() if isinstance(module, nn.Embedding)}
    head = [module.weight for module in model.modules() if isinstance(module, nn.Linear)][-1:]
    params, apart = trainable(model), {*tables, *head}
    views = {p: _as_matrix(p.detach(), p) for p in params if p.dim() > 1 and p not in apart}
    rest = [{"params": [p for p in params if p not in views]}]  # a group may be empty, as for LoRA
    optimizers: list[torch.optim.Optimizer] = [
        torch.optim.AdamW(rest, task.rate, (task.momentum, 0.999), fused=True)
    ]
    if views:
        momentum = 0.95 if task.momentum == 0.9 else task.momentum
        optimizers.append(
            torch.optim.Muon(
                views.values(), task.rate, _WEIGHT_DECAY, momentum, adjust_lr_fn="match_rms_adamw"
            )
        )
    schedules = [warmup_and_decay(optimizer, task.steps) for optimizer in optimizers]

    def step(loss: Callable[[], torch.Tensor]) -> None:
        model.zero_grad()
        loss().backward()
        for p, view in views.items():
            view.grad = None if p.grad is None else _as_matrix(p.grad, p)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            with _without_slow_bfloat16():
                optimizer.step()
            schedule.step()

    return step


def _without_slow_bfloat16() -> AbstractContextManager[object]:
    """Make Muon orthogonalize in float32 on a CPU without bfloat16, where that is far faster."""
    if torch.cpu._is_avx512_bf16_supported():
        return nullcontext()
    return _InFloat32()


class _InFloat32(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0].clone() if func is torch.Tensor.bfloat16 else func(*args, **(kwargs or {}))


def _as_matrix(tensor: torch.Tensor, param: torch.Tensor) -> torch.Tensor:
    """Flatten in the parameter's memory order, which copies nothing even with channels last."""
    return (tensor if param.is_contiguous() else tensor.movedim(1, -1)).flatten(1)


def soap(model: nn.Module, task: Task) -> Stepper:
    """Return SOAP from the package pytorch-optimizer, with warmup and decay."""
    from pytorch_optimizer import SOAP

    betas = (0.95 if task.momentum == 0.9 else task.momentum, 0.95)
    optimizer = SOAP(trainable(model), task.rate, betas, max_precondition_dim=_SOAP_SIDE)
    return ordinary_loop(optimizer, warmup_and_decay(optimizer, task.steps))


def prodigy(model: nn.Module, task: Task) -> Stepper:
    """Return Prodigy, which has no rate to tune, with a cosine decay."""
    optimizer = _prodigy(model, task, careful=False)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.steps)
    return ordinary_loop(optimizer, decay)


def prodigy_with_warmup(model: nn.Module, task: Task) -> Stepper:
    """Return Prodigy as its authors advise where it diverges. It then learns late in short runs."""
    optimizer = _prodigy(model, task, careful=True)
    return ordinary_loop(optimizer, warmup_and_decay(optimizer, task.steps))


def _prodigy(model: nn.Module, task: Task, careful: bool) -> torch.optim.Optimizer:
    from prodigyopt import Prodigy

    with redirect_stdout(None):  # it announces its weight decay
        return Prodigy(
            trainable(model),
            betas=(task.momentum, 0.999),
            weight_decay=_WEIGHT_DECAY,
            use_bias_correction=careful,
            safeguard_warmup=careful,
        )


def schedule_free(model: nn.Module, task: Task) -> Stepper:
    """Return schedule-free AdamW. Its step has a `finish`, which moves to the averaged weights."""
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree(
        trainable(model),
        task.rate,
        (task.momentum, 0.999),
        weight_decay=_WEIGHT_DECAY,
        warmup_steps=task.steps // 10,
    )
    optimizer.train()
    step = ordinary_loop(optimizer)
    vars(step)["finish"] = optimizer.eval
    return step
