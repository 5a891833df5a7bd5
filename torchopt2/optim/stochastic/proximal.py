"""What a regularizer h adds to the minibatch step.

Each tensor keeps a subgradient z of h. The ordinary step is taken along the gradient plus z, to a
point y, and then for a step length t

    x ← prox(y + t·z, t),        z ← z + (y - x)/t.

That is one iteration, started from the last, towards the prox in the preconditioner's metric, which
has no closed form. It rests only where the mean gradient plus z is zero, whatever the metric is.

At a kink x stays, and z becomes a running mean of the negative gradient. So a zero is given up only
if that mean outweighs the regularizer, and not because one batch does. The mean reaches back over
as many steps as t is longer than one of them: enough to bring the noise down to the size of z, but
only a part of the run, or the zeros that a network finds early would be locked in.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.ranks import is_sharded, local
from torchopt2.core.scalars import Scalar, constant, minimum
from torchopt2.core.vector import copy_each_, real_view, working_dtype
from torchopt2.optim.base.optimizer import lr_factors, new_buffer
from torchopt2.optim.stochastic.plan import capacity
from torchopt2.optim.stochastic.step import Step
from torchopt2.prox.base import Indicator, Regularizer
from torchopt2.prox.composite import is_uniform

MEMORY = 0.1  # of the steps so far, over the decay: the farthest that the mean reaches back
QUIETEST = 1e-2  # of a typical gradient entry. A longer t would drown x in the rounding of t·z


class ProximalStep:
    """Call `begin` before the step is taken, and `finish` after it.

    Args:
        regularizers: That of each of the step's parameters, or None.
    """

    def __init__(self, step: Step, regularizers: Sequence[Regularizer | None]) -> None:
        self._step, self._params = step, step.objective.params
        self._lrs = lr_factors(step.groups, 1.0)
        self._parts = {i: h for i, h in enumerate(regularizers) if h and self._lrs[i]}
        self._points = {i: local(self._params[i].detach()) for i in self._parts}

    def marks(self) -> list[Any]:
        """Return what changes if the user edits a parameter or its regularizer."""
        distinct = {id(h): h for h in self._parts.values()}
        own = {key: [*map(_mark, vars(h).values())] for key, h in distinct.items()}
        return [own, *(self._params[i]._version for i in self._parts)]

    def begin(self, edited: bool) -> None:
        """Add the subgradients to the gradient. New or `edited` tensors first get a true one."""
        step, states = self._step, self._step.states
        new = [i for i in self._parts if "subgradient" not in states[i] or not states[i]["step"]]
        if due := list(self._parts) if edited else new:
            lengths = _numbers(step.rates() / step.gradient_size)
            for i in due:
                self._restart(i, lengths[i])
        self._subgradients = {i: local(states[i]["subgradient"]) for i in self._parts}
        step.shift_gradient({i: real_view(z) for i, z in self._subgradients.items()})

    def finish(self) -> None:
        """Apply the prox, and update the subgradients."""
        if not self._parts:
            return
        lengths, valid = self._lengths(), self._step.valid
        for members in self._packs():
            points, kept = ([own[i] for i in members] for own in (self._points, self._subgradients))
            y, z = _joined(points), _joined(kept)
            y, t = y.to(z.dtype), lengths[members[0]]
            if len(members) > 1:
                t = torch.cat([lengths[i].expand(self._points[i].numel()) for i in members])
            x = self._prox(members[0], _plus(y, z, t), t)
            x = x if valid is True else torch.where(valid, x, y)
            if len(members) == 1 and not isinstance(t, Tensor):
                z.add_(y.sub_(x), alpha=1 / t)
            else:
                _spread(kept, z.addcdiv(y - x, t.to(z.device, z.dtype.to_real())))
            self._write(points, x)
        torch.clear_autocast_cache()

    def _lengths(self) -> dict[int, Scalar]:
        """Return each tensor's t."""
        step, space, own = self._step, self._step.objective.space, list(self._parts)
        sums = torch._foreach_norm([real_view(z) for z in self._subgradients.values()], 1)
        rows = constant(tuple(own), space.device, torch.long)
        rates, noise = torch.stack([step.rates(), step.gradient_sizes()]).index_select(1, rows)
        entries = tuple(max(1, self._params[i].numel()) / space.shards[i] for i in own)
        sizes = torch.stack([part.to(noise) for part in sums])
        sizes = space.ranks.average(sizes) if max(space.shards) > 1 else sizes
        sizes /= constant(entries, space.device, noise.dtype)
        noise = noise.clamp(min=QUIETEST * step.gradient_size)
        decay = step.factors[own[0]] / self._lrs[own[0]]
        spans = minimum((noise / sizes).square(), min(1.0, MEMORY / decay) * step.number)
        lengths = _numbers((rates / noise * (1 + spans)).clamp(min=torch.finfo(noise.dtype).tiny))
        pairs = zip(own, lengths, strict=True)
        return {i: t if self._lrs[i] == 1 else t * self._lrs[i] for i, t in pairs}

    def _packs(self) -> list[list[int]]:
        """Return the tensors in sets that can be one vector, which saves an accelerator calls."""
        packs: dict[Any, list[list[int]]] = defaultdict(lambda: [[]])
        filled: dict[Any, int] = defaultdict(int)
        for i, h in self._parts.items():
            x = self._points[i]
            alike = not x.is_cpu and not x.is_complex() and is_uniform(h)
            key = (id(h), x.device, x.dtype) if alike else i
            filled[key] += x.numel()
            if filled[key] > capacity(x) and packs[key][-1]:
                packs[key].append([])
                filled[key] = x.numel()
            packs[key][-1].append(i)
        return [members for own in packs.values() for members in own]

    def _restart(self, i: int, length: Scalar) -> None:
        """Move a tensor into the domain, and its z to the nearest subgradient there."""
        state, h, point = self._step.states[i], self._parts[i], self._points[i]
        x = point.to(working_dtype(point.dtype))
        inside = self._prox(i, x, 1.0)
        if not isinstance(h, Indicator):
            inside = torch.where(h.value(self._whole(i, x)).isinf(), inside, x)
        self._write([point], inside)
        z = local(state.setdefault("subgradient", new_buffer(self._params[i])))
        shifted = _plus(inside, z, length)
        z.copy_((shifted - self._prox(i, shifted, length)) / length)

    def _write(self, points: Sequence[Tensor], x: Tensor) -> None:
        dtype = points[0].dtype
        _spread(points, x if x.dtype is dtype else self._step.rounder.round_(x, dtype))

    def _prox(self, i: int, x: Tensor, length: Scalar) -> Tensor:
        p: Any = self._params[i]
        h = self._parts[i]
        if not is_sharded(p) or is_uniform(h):
            return _checked_prox(h, x, length)
        from torch.distributed.tensor import DTensor

        whole = DTensor.from_local(_checked_prox(h, self._whole(i, x), length), p.device_mesh)
        return whole.redistribute(placements=p.placements).to_local()

    def _whole(self, i: int, part: Tensor) -> Tensor:
        """Return the tensor of which this process has a part, if a parameter is sharded."""
        p: Any = self._params[i]
        if not is_sharded(p):
            return part
        from torch.distributed.tensor import DTensor

        form = {"shape": p.shape, "stride": p.stride()}
        return DTensor.from_local(part, p.device_mesh, p.placements, **form).full_tensor()


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat([t.reshape(-1) for t in tensors])


def _spread(tensors: Sequence[Tensor], joined: Tensor) -> None:
    """Undo `_joined`, into these tensors."""
    if len(tensors) == 1:
        tensors[0].copy_(joined)
        return
    parts = joined.split([t.numel() for t in tensors])
    copy_each_(tensors, [part.view(t.shape) for part, t in zip(parts, tensors, strict=True)])


def _checked_prox(h: Regularizer, x: Tensor, length: Scalar) -> Tensor:
    result = h.prox(x, length)
    if getattr(result, "shape", None) != x.shape:
        raise ValueError(f"{type(h).__name__}.prox must return a tensor shaped like x")
    return result


def _numbers(values: Tensor) -> Sequence[Scalar]:
    return values.tolist() if values.is_cpu else values.unbind()


def _plus(a: Tensor, b: Tensor, factor: Scalar) -> Tensor:
    return a.addcmul(b, factor) if isinstance(factor, Tensor) else a.add(b, alpha=factor)


def _mark(value: Any) -> Any:
    if isinstance(value, Tensor):
        return id(value), value._version
    return value if isinstance(value, int | float) else id(value)
