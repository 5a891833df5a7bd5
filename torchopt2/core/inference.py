"""Solves inside `torch.inference_mode`, whose tensors autograd refuses to work with."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

P = ParamSpec("P")
T = TypeVar("T")
_IN_PLACE = re.compile(r".*[^_]_|__(i(add|sub|mul|truediv)|setitem|set)__")
_was_on: ContextVar[bool] = ContextVar("was_on", default=False)


def left(function: Callable[P, T]) -> Callable[P, T]:
    """Make a solver run as under `torch.no_grad` instead, on ordinary copies of its arguments."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        token = _was_on.set(True)
        try:
            with torch.inference_mode(False), torch.no_grad():
                args, kwargs = ordinary((args, kwargs))
                return function(*args, **kwargs)
        finally:
            _was_on.reset(token)

    return call


def for_users() -> AbstractContextManager[Any]:
    """Return a context for a user's function, which may hold such tensors of its own."""
    return _Copies() if _was_on.get() else nullcontext()


def ordinary(value: Any) -> Any:
    """Return a tensor or a collection, with copies in place of those from inference mode."""
    return tree_map_only(Tensor, lambda t: t.clone() if t.is_inference() else t, value)


class _Copies(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not _IN_PLACE.fullmatch(
            getattr(func, "__name__", "")
        ):  # or a copy would take the change
            args, kwargs = ordinary((args, kwargs))
        return func(*args, **(kwargs or {}))
