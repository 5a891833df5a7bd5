"""The modules that a closure's code can name.

No hook sees a method such as `model.training_step()`, or a buffer that is changed from outside its
module. So the names in the code are followed, without running any of it.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import nn

_MOST_DEPTH, _MOST_ITEMS, _MOST_OBJECTS = 8, 64, 2000
_LIBRARIES = {"torch", "numpy", "scipy", *sys.stdlib_module_names} - {"types", "argparse"}


def named_modules(closure: object) -> list[nn.Module]:
    """Return the modules that its variables lead to, through functions, attributes and items."""
    reached: dict[int, Any] = {id(closure): closure}
    names = {"__call__", "forward"}
    for _ in range(_MOST_DEPTH):
        for value in list(reached.values())[:_MOST_OBJECTS]:
            reached.update({id(member): member for member in _members(value, names)})
    return [value for value in reached.values() if issubclass(type(value), nn.Module)]


def _members(value: Any, names: set[str]) -> Iterable[object]:
    """Return what a value leads to by these attribute names. A function adds those that it uses."""
    kind = type(value)
    if kind is FunctionType:
        members = [*(value.__defaults__ or ()), value.__kwdefaults__]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # it is not assigned yet
                members.append(cell.cell_contents)
        used = [] if _is_library(value.__module__) else _names(value.__code__)
        names.update(used)
        return members + [value.__globals__.get(name) for name in used]
    if kind is MethodType:
        return value.__self__, value.__func__
    if kind is partial:
        return value.func, *value.args, *value.keywords.values()
    if kind in (list, tuple, dict):
        return list(islice(value.values() if kind is dict else value, _MOST_ITEMS))
    if _is_library(value.__name__ if kind is ModuleType else kind.__module__):
        return ()
    scopes: list[Any] = [vars(base) for base in kind.__mro__]
    with suppress(AttributeError):  # not by `vars`, which a proxy would pass on
        scopes.append(object.__getattribute__(value, "__dict__"))
    return [scope[name] for scope in scopes for name in sorted(names.intersection(scope))]


def _names(code: CodeType) -> list[str]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [*code.co_names, *(name for function in inner for name in _names(function))]


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
