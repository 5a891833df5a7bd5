"""Minibatch methods for a mean loss plus a regularizer: ours, and two baselines.

Each is a generator that moves the variables in place, and yields after every step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchopt2 as to2

Variables = dict[str, Tensor]
Loss = Callable[[Variables, Any], Tensor]
Regularizers = dict[str, to2.prox.Regularizer]


def s4n(
    loss: Loss,
    x: Variables,
    regularizers: Regularizers,
    samples: int,
    *,
    batch_size: int | None = None,
    fine: bool = False,
    **options: Any,
) -> Iterator[None]:
    """Take steps of stochastic semismooth Newton (Milzarek and others).

    `batch_size` fixes the batches. Otherwise they grow, and with `fine` they stay smaller, with
    more full batches between them.
    """
    opt = to2.SemismoothNewton(_groups(x, regularizers), **{"newton": "always", **options})
    yield
    if batch_size is not None:
        for rows in _batches(samples, batch_size):
            opt.step(partial(loss, x, rows))
            yield
    schedule: dict[str, Any] = {"growth": 1.2, "largest": max(128, samples // 20), "refresh": 0.25}
    seed = int(torch.randint(2**31, ()))
    for batch in to2.GrowingBatches(samples, seed=seed, **(schedule if fine else {})):
        closures = partial(loss, x, batch.rows), partial(loss, x, batch.hessian_rows)
        opt.step(*closures, whole=batch.whole)
        yield


def proximal(
    loss: Loss,
    x: Variables,
    regularizers: Regularizers,
    samples: int,
    *,
    batch_size: int = 64,
    **options: Any,
) -> Iterator[None]:
    """Take the steps that `SemismoothNewton` takes in an ordinary loop, without a closure."""
    opt = to2.SemismoothNewton(_groups(x, regularizers), **options)
    yield
    for rows in _batches(samples, batch_size):
        opt.zero_grad()
        loss(x, rows).backward()
        opt.step()
        yield


def _groups(x: Variables, regularizers: Regularizers) -> list[dict[str, Any]]:
    return [{"params": [value], "regularizer": regularizers.get(key)} for key, value in x.items()]


def prox_svrg(
    loss: Loss,
    x: Variables,
    regularizers: Regularizers,
    samples: int,
    *,
    step: float,
    batch_size: int = 64,
    refresh: float = 1.0,
) -> Iterator[None]:
    """Take steps of proximal SVRG (Xiao and Zhang), with a full gradient every `refresh` passes."""
    batches = _batches(samples, batch_size)
    yield
    while True:
        anchor = {key: value.detach().clone().requires_grad_() for key, value in x.items()}
        mean = _gradient(loss, anchor, slice(None))
        for _ in range(math.ceil(refresh * samples / batch_size)):
            rows = next(batches)
            here, there = _gradient(loss, x, rows), _gradient(loss, anchor, rows)
            for key, value in x.items():
                _move(value, here[key] - there[key] + mean[key], step, regularizers.get(key))
            yield


def adagrad(
    loss: Loss,
    x: Variables,
    regularizers: Regularizers,
    samples: int,
    *,
    step: float,
    batch_size: int = 64,
) -> Iterator[None]:
    """Take steps of proximal Adagrad (Duchi, Hazan and Singer), with the prox in its metric.

    Entries that the regularizer couples need one step size, so they share their mean square.
    """
    squares = {key: torch.full_like(value, 1e-20) for key, value in x.items()}
    yield
    for rows in _batches(samples, batch_size):
        for key, gradient in _gradient(loss, x, rows).items():
            regularizer, total = regularizers.get(key), squares[key].addcmul_(gradient, gradient)
            if isinstance(regularizer, to2.prox.GroupLasso):
                total = total.mean(1, keepdim=True)
                regularizer = to2.prox.GroupLasso(regularizer.weight * total[:, 0].rsqrt())
            elif isinstance(regularizer, to2.prox.L1):
                regularizer = to2.prox.L1(regularizer.weight * total.rsqrt())
            elif isinstance(regularizer, to2.prox.NuclearNorm):
                total = total.mean()
                regularizer = to2.prox.NuclearNorm(regularizer.weight * total.rsqrt().item())
            _move(x[key], gradient * total.rsqrt(), step, regularizer)
        yield


METHODS: dict[str, Callable[..., Iterator[None]]] = {
    "s4n": s4n,
    "proximal": proximal,
    "prox-svrg": prox_svrg,
    "adagrad": adagrad,
}


def _batches(samples: int, size: int) -> Iterator[Tensor]:
    while True:
        order = torch.randperm(samples)
        yield from order[: max(size, samples - samples % size)].split(size)


def _gradient(loss: Loss, x: Variables, rows: Any) -> Variables:
    return dict(zip(x, torch.autograd.grad(loss(x, rows), list(x.values())), strict=True))


@torch.no_grad()
def _move(
    x: Tensor, gradient: Tensor, step: float, regularizer: to2.prox.Regularizer | None
) -> None:
    moved = x.add(gradient, alpha=-step).nan_to_num()
    x.copy_(regularizer.prox(moved, step) if regularizer else moved)
