"""torch's Muon for a whole model, as its authors advise."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from experiments.runner.processes import has_bfloat16


class Muon(torch.optim.Optimizer):
    """Muon on the matrices that are not `apart`, and AdamW on the rest, at one rate.

    Muon takes only matrices, so it is given a view of each convolution as outputs by the rest.
    `momentum` is AdamW's. At its default, Muon keeps its own of 0.95.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        apart: Collection[Tensor],
        lr: float = 1e-3,
        weight_decay: float = 0.01,
        momentum: float = 0.9,
    ) -> None:
        super().__init__(params, {})
        hidden = (p for p in params if p.dim() > 1 and p not in set(apart))
        self._views = views = {p: _as_matrix(p.detach(), p) for p in hidden}
        rest = [{"params": [p for p in params if p not in views]}]  # it may be empty, as for LoRA
        self._parts: list[torch.optim.Optimizer] = [
            torch.optim.AdamW(rest, lr, (momentum, 0.999), weight_decay=weight_decay, fused=True)
        ]
        if views:
            own, how = 0.95 if momentum == 0.9 else momentum, "match_rms_adamw"
            self._parts.append(
                torch.optim.Muon(views.values(), lr, weight_decay, own, adjust_lr_fn=how)
            )
        self._share_groups()

    def _share_groups(self) -> None:
        self.param_groups = [group for part in self._parts for group in part.param_groups]

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._parts[0].zero_grad(set_to_none)
        for p in self._views:
            p.grad = None

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for p, view in self._views.items():
            view.grad = None if p.grad is None else _as_matrix(p.grad, p)
        with _without_slow_bfloat16(self.param_groups[-1]["params"][0]):
            for part in self._parts:
                part.step()

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [part.state_dict() for part in self._parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for part, state in zip(self._parts, state_dict["parts"], strict=True):
            part.load_state_dict(state)
        self._share_groups()


def _without_slow_bfloat16(like: Tensor) -> AbstractContextManager[object]:
    """Make Muon orthogonalize in float32 on a device without bfloat16, where that is far faster."""
    if has_bfloat16(like.device):
        return nullcontext()
    return _InFloat32()


class _InFloat32(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0].clone() if func is torch.Tensor.bfloat16 else func(*args, **(kwargs or {}))


def _as_matrix(tensor: torch.Tensor, param: torch.Tensor) -> torch.Tensor:
    """Flatten in the parameter's memory order, which copies nothing even with channels last."""
    return (tensor if param.is_contiguous() else tensor.movedim(1, -1)).flatten(1)
