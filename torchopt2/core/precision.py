"""Autocast and TF32, which make torch round more coarsely than a tensor's dtype says."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchopt2.core import inference

P = ParamSpec("P")
T = TypeVar("T")

TF32_EPS = 2.0**-17
"""The rounding unit of a function with TF32 in it. Each factor is off by up to 2⁻¹¹, but those
errors average out over the terms of a sum."""


class _Modes(NamedTuple):
    """The dtypes of autocast by device, and the settings of products if those are coarse."""

    casts: dict[str, torch.dtype]
    products: tuple[str | None, ...] | None


_suspended: ContextVar[_Modes | None] = ContextVar("suspended", default=None)
_PRODUCTS = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)


def at_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Make a solver do its own arithmetic at full precision, whatever autocast and TF32 say."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not any(modes := _Modes(_active_casts(), _coarse_products())):
            return function(*args, **kwargs)
        with _switched(modes, on=False):
            return function(*args, **kwargs)

    return call


def users_modes() -> AbstractContextManager[Any]:
    """Return a context for a user's function, with the modes that were on around the solver."""
    if (modes := _suspended.get()) is None:
        return inference.for_users()
    return _switched(modes, on=True)


def _active_casts() -> dict[str, torch.dtype]:
    kinds = ("cpu", "cuda", "mps", "xpu", torch._C._get_privateuse1_backend_name())
    return {k: torch.get_autocast_dtype(k) for k in kinds if torch.is_autocast_enabled(k)}


def _coarse_products() -> tuple[str | None, ...] | None:
    """Return the older setting of float32 products and the two of torch 2.9, if any is coarse."""
    newer = [getattr(backend, "fp32_precision", None) for backend in _PRODUCTS]
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # it cannot be read once the newer ones are used
        older = None
    return (older, *newer) if {"high", "medium", "tf32", "bf16"} & {older, *newer} else None


def _set_products(settings: tuple[str | None, ...], on: bool) -> None:
    older, *newer = settings
    if older:
        torch.set_float32_matmul_precision(older if on else "highest")
    for backend, value in zip(_PRODUCTS, newer, strict=True):
        if backend is not None and value:
            backend.fp32_precision = value if on else "ieee"


@contextmanager
def _switched(modes: _Modes, on: bool) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_suspended.reset, _suspended.set(None if on else modes))
        for kind, dtype in modes.casts.items():
            stack.enter_context(torch.autocast(kind, dtype, enabled=on))
        if modes.products:
            stack.callback(_set_products, modes.products, not on)
            _set_products(modes.products, on)
        if on:
            stack.enter_context(inference.for_users())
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
    if not operation.startswith(products):
        return False
    modes = _suspended.get()
    return bool(modes and modes.products) or _allows(torch.backends.cuda.matmul)


def _allows(backend: Any, part: str | None = None) -> bool:
    try:  # torch 2.9 added this setting, and refuses to read the older one once it is used
        return bool((getattr(backend, part) if part else backend).fp32_precision == "tf32")
    except AttributeError:
        return bool(backend.allow_tf32)
