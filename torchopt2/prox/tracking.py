"""The tensors that regularizers were made from, for gradients by their weights.

A regularizer holds only detached values, so that it can be copied and saved.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

Check = Callable[[str, Any], Any]
_originals: WeakKeyDictionary[Any, dict[str, tuple[Tensor, Any, Check]]] = WeakKeyDictionary()


def track(owner: Any, name: str, given: Any, check: Check) -> Any:
    """Return the checked value of an attribute, and remember a tensor that needs a gradient."""
    value = check(name, given)
    if isinstance(given, Tensor) and given.requires_grad:
        _originals.setdefault(owner, {})[name] = given, value, check
    return value


def tracked(owner: Any, detach: bool = False) -> Any:
    """Return a regularizer with the tensors that it was made from, as they are now."""
    original = next((candidate for key, candidate in _originals.items() if key is owner), None)
    if original is None:
        return owner
    live = copy(owner)
    for name, (given, value, check) in original.items():
        if getattr(owner, name) is value:
            setattr(live, name, check(name, given) if detach else given)
    return live
