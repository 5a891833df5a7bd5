"""Seeing the `backward()` calls inside a user's closure.

The gradient that such a closure leaves may be clipped, or added to an earlier one, and the loss
it returns may be only the last of several. Curvature needs a value and a gradient that belong
together: the sum of the losses that were backpropagated, and what they added to `.grad`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchopt2.core.vector import copies
from torchopt2.problems.domain import DomainGuard

Action = Literal["run", "record", "skip", "keep"]
"""What to do with a backward call: run it; run it and copy the gradient it adds; leave it out;
or leave it out and keep the loss's graph."""


class BackwardWatch(DomainGuard):
    """Collects the losses that a closure backpropagates. It is on at every trial point."""

    def __init__(self, params: Sequence[Tensor], action: Action) -> None:
        super().__init__()
        self._params = params
        self._action = action
        self._earlier: dict[Tensor, Tensor] = {}
        self.losses: list[Tensor] = []
        self.gradients: dict[Tensor, Tensor] = {}
        self.opaque = False
        """Whether some backward call was not that of a plain scalar loss."""

    def run_from_now(self) -> None:
        """Stop leaving backward calls out."""
        self._action = "run"

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._backward(func, args, kwargs)
        return super().__torch_function__(func, types, args, kwargs)

    def _backward(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        roots = [args[0]] if isinstance(args[0], Tensor) else list(args[0])
        weights = (*args[1:2], kwargs.get("gradient"), kwargs.get("grad_tensors"))
        if any(w is not None for w in weights) or any(r.numel() != 1 for r in roots):
            self.opaque = True

        if self._action in ("skip", "keep") and not self.opaque:
            self.losses += roots if self._action == "keep" else [r.detach() for r in roots]
            for p in self._params:  # the closure may go on to clip or log its gradients
                if p.grad is None:
                    p.grad = torch.zeros_like(p)
            return

        if all(p.grad is None for p in self._params):  # zero_grad() discarded any earlier loss
            self.losses, self._earlier = [], {}
        elif self._action == "record" and not self.losses:
            self._earlier = self._copy_gradients()
        func(*args, **kwargs)
        self.losses += [root.detach() for root in roots]
        if self._action == "record":
            self.gradients = {}  # freed first, to hold one copy at a time
            self.gradients = self._copy_gradients()
            for p, earlier in self._earlier.items():
                if p in self.gradients:
                    self.gradients[p] -= earlier

    def _copy_gradients(self) -> dict[Tensor, Tensor]:
        grads = {p: p.grad.detach() for p in self._params if p.grad is not None}
        return dict(zip(grads, copies(list(grads.values())), strict=True))

    def total(self) -> Tensor | None:
        """Return the function whose gradient the closure asked for, if that can be told."""
        if self.opaque or not self.losses:
            return None
        return torch.stack([loss.reshape(()) for loss in self.losses]).sum()
