"""The user's own functions, which a config names as "package.module:function"."""

from __future__ import annotations

import pkgutil
import re
from typing import Any

from experiments import InputError


def is_path(name: str) -> bool:
    return bool(re.fullmatch(r"[\w.]+:[\w.]+", name))


def called(path: str) -> Any:
    """Import the function, and return what it gives without arguments."""
    try:
        function = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {path!r}: {error}. Is its folder on PYTHONPATH?") from None
    if not callable(function):
        raise InputError(f"{path!r} must be a function or a class")
    return function()
