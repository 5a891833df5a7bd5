"""Calling either kind of closure, and looking after `.grad` while doing so."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchopt2.closures.backward import Action, BackwardWatch
from torchopt2.closures.context import Context, GradientMark, distributed
from torchopt2.core.precision import users_modes
from torchopt2.core.vector import working_dtype

Closure = Callable[[], Any]
Gradients = dict[Tensor, Tensor]


class Caller:
    """Runs the closure of one step.

    Attributes:
        returned: What the first call returned.
        maybe_zeroed: The first call changed existing gradients in place, and returned a loss with
            a graph. It either ran backward() or only zeroed them.
    """

    def __init__(self, closure: Closure, params: Sequence[Tensor], context: Context) -> None:
        self.closure, self._params, self._context = closure, params, context
        self.returned: Any = None
        self.maybe_zeroed = False
        # Gradients found now belong to the step if the user clears gradients, as with any
        # optimizer. If not, they are left from the last step, or from another optimizer's loss.
        marks, context.own_gradients = context.own_gradients, {}
        stale = not context.zeroed and any(mark.is_of(p.grad) for p, mark in marks.items())
        self._accumulates = context.zeroed or (bool(marks) and not stale)
        if stale:
            set_grads(params, [None] * len(params))

    def first(self, watch: BackwardWatch | None) -> Tensor | None:
        """Run the closure, and the backward pass unless it did. Return the loss, if any."""
        params = self._params
        marks = [GradientMark(p.grad) for p in params]
        with torch.enable_grad(), watch or nullcontext(), users_modes():
            self.returned = self.closure()
        changes = {mark.change(p.grad) for mark, p in zip(marks, params, strict=True)} - {None}
        if self.returned is None and not changes:
            return None
        loss = as_loss(self.returned, params[0])
        if not changes:
            self._backward(loss, watch)
        elif not loss.requires_grad and isinstance(self.returned, Tensor):
            self.returned = self.returned.clone()  # later calls may write into the same tensor
        self.maybe_zeroed = changes == {"edited"} and loss.requires_grad
        return loss

    def late_backward(self) -> bool:
        """Serve a closure that zeroed the gradients in place and left backward() to us."""
        try:
            self.returned.backward()
        except RuntimeError as error:
            if not reuses_graph(error):
                raise
            return False  # it did call backward(), and the gradient is zero
        return True

    def again(self, action: Action) -> tuple[Tensor, Gradients]:
        """Call the closure without touching any `.grad`. Returns its loss and true gradients."""
        leaves = list({*self._params, *self._context.survey.leaves()})
        kept = [leaf.grad for leaf in leaves]
        # DDP may write every gradient into the same bucket.
        shared = distributed() and action in ("run", "record")
        values = [(grad, grad.clone()) for grad in kept if grad is not None] if shared else []
        try:
            self._context.probing = True
            set_grads(leaves, [None] * len(leaves))
            loss, gradients = self._watched(action)
            return loss, {p: g.clone() for p, g in gradients.items()} if shared else gradients
        finally:
            self._context.probing = False
            set_grads(leaves, kept)
            for grad, value in values:
                grad.copy_(value)

    def _watched(self, action: Action) -> tuple[Tensor, Gradients]:
        watch = BackwardWatch(self._params, action)
        with torch.enable_grad(), watch:
            with users_modes():
                returned = self.closure()
            loss = watch.total()
        if loss is not None:
            return loss, watch.gradients
        untouched = all(p.grad is None for p in self._params)
        loss = as_loss(math.nan if returned is None else returned, self._params[0])
        if untouched and action in ("run", "record") and loss.requires_grad:
            loss.backward()
        return loss, {p: p.grad for p in self._params if p.grad is not None}

    def _backward(self, loss: Tensor, watch: BackwardWatch | None) -> None:
        if not loss.requires_grad:
            raise ValueError(
                "closure returned a loss without a gradient: compute it from the parameters "
                "inside the closure, with no .item(), .detach() or torch.no_grad()"
            )
        params = self._params
        if not self._accumulates:
            set_grads(params, [None] * len(params))
        adds = watch is not None and any(p.grad is not None for p in params)
        with watch if watch and adds else nullcontext():
            loss.backward()
        self._context.own_gradients = {p: GradientMark(p.grad) for p in params}


def set_grads(leaves: Iterable[Tensor], grads: Iterable[Tensor | None]) -> None:
    for leaf, grad in zip(leaves, grads, strict=True):
        leaf.grad = grad


def reuses_graph(error: BaseException) -> bool:
    return isinstance(error, RuntimeError) and "through the graph a second time" in str(error)


def as_loss(returned: object, param: Tensor) -> Tensor:
    if isinstance(returned, Real):  # it is no more precise than the parameters it came from
        dtype = working_dtype(param.dtype).to_real()
        return torch.tensor(float(returned), dtype=dtype, device=param.device)
    if not isinstance(returned, Tensor):
        raise TypeError(f"closure must return the loss as a tensor, got {type(returned).__name__}")
    if returned.numel() != 1:
        raise ValueError(
            f"closure must return one number, got shape {tuple(returned.shape)}: "
            "reduce the loss with .mean() or .sum()"
        )
    if not returned.is_floating_point():
        raise TypeError(f"closure must return a real floating-point loss, got {returned.dtype}")
    return returned
