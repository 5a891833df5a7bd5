"""Autocast and TF32, which make torch round more coarsely than a tensor's dtype says."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")

TF32_EPS = 2.0**-17
"""The rounding unit of a function with TF32 in it. Each factor is off by up to 2⁻¹¹, but those
errors average out over the terms of a sum."""

_Casts = dict[str, torch.dtype]
_suspended: ContextVar[_Casts | None] = ContextVar("suspended", default=None)


def without_autocast(function: Callable[P, T]) -> Callable[P, T]:
    """Make a solver do its own arithmetic at full precision, even inside `torch.autocast`."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (casts := _active_casts()):
            return function(*args, **kwargs)
        with _switched(casts, on=False):
            return function(*args, **kwargs)

    return call


def users_autocast() -> AbstractContextManager[Any]:
    """Return a context for a user's function, with the autocast that was on around the solver."""
    casts = _suspended.get()
    return _switched(casts, on=True) if casts else nullcontext()


def _active_casts() -> _Casts:
    kinds = ("cpu", "cuda", "mps", "xpu", torch._C._get_privateuse1_backend_name())
    return {k: torch.get_autocast_dtype(k) for k in kinds if torch.is_autocast_enabled(k)}


@contextmanager
def _switched(casts: _Casts, on: bool) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_suspended.reset, _suspended.set(None if on else casts))
        for kind, dtype in casts.items():
            stack.enter_context(torch.autocast(kind, dtype, enabled=on))
        yield


def may_use_tf32(result: Tensor) -> bool:
    """Return whether this tensor is of a kind whose operations may have rounded to TF32."""
    return result.dtype is torch.float32 and result.device.type not in ("cpu", "mps")


def rounds_to_tf32(operation: str) -> bool:
    """Return whether torch's settings let the operation with this backward node use TF32."""
    if operation.startswith("Convolution"):
        return _allows(torch.backends.cudnn, "conv")
    if operation.startswith("CudnnRnn"):
        return _allows(torch.backends.cudnn, "rnn")
    products = ("MmB", "BmmB", "AddmmB", "BaddbmmB")
    return operation.startswith(products) and _allows(torch.backends.cuda.matmul)


def _allows(backend: Any, part: str | None = None) -> bool:
    try:  # torch 2.9 added this setting, and refuses to read the older one once it is used
        return bool((getattr(backend, part) if part else backend).fp32_precision == "tf32")
    except AttributeError:
        return bool(backend.allow_tf32)
