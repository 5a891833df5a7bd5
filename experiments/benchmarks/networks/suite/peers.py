"""The optimizers that DRSOM is compared with, set up as their authors advise."""

from __future__ import annotations

from contextlib import redirect_stdout

import torch
from torch import nn

from experiments.benchmarks.networks.suite.base import Task
from experiments.benchmarks.networks.suite.runs import (
    Stepper,
    ordinary_loop,
    trainable,
)
from experiments.runner.muon import Muon
from experiments.runner.optimizers import warmup_and_decay

_WEIGHT_DECAY = 0.01  # AdamW's default, which the baseline has
_SOAP_SIDE = 1024  # beyond this its decompositions take longer than the rest of a run here


def muon(model: nn.Module, task: Task) -> Stepper:
    """Return Muon on the hidden matrices and AdamW on the rest, with warmup and decay."""
    tables = [module.weight for module in model.modules() if isinstance(module, nn.Embedding)]
    head = [module.weight for module in model.modules() if isinstance(module, nn.Linear)][-1:]
    optimizer = Muon(trainable(model), tables + head, task.rate, momentum=task.momentum)
    return ordinary_loop(optimizer, warmup_and_decay(optimizer, task.steps))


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
