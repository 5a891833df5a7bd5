"""The released `Result`, which had the fields of every family."""

from __future__ import annotations

from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

_COMMON = 11  # the fields up to `history`, which are still in their places
_FAMILIES = (
    "final",
    "best",
    "most_feasible",
    "dual",
    "certificate",
    "errors",
    "dimacs",
    "violated_row",
    "fun_error",
    "residual",
    "jacobian",
    "covariance",
)


def with_released_fields(cls: T) -> T:
    """Let the families' fields be read on any result, as None, and be passed to this class."""
    init = vars(cls)["__init__"]

    @wraps(init)
    def released_init(self: Any, *values: Any, **named: Any) -> None:
        named.update(zip((*_FAMILIES, "has_gradient"), values[_COMMON:], strict=False))
        vars(self).update({name: named.pop(name) for name in _FAMILIES if name in named})
        init(self, *values[:_COMMON], **named)

    for name, value in {**dict.fromkeys(_FAMILIES), "__init__": released_init}.items():
        setattr(cls, name, value)
    return cls
