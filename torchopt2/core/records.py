"""Typed records over the plain dictionaries that a state dict can hold."""

from __future__ import annotations

from typing import Any, ClassVar, Generic, TypeVar

State = dict[str, Any]
"""A method's memory between iterations: tensors and plain Python values. It starts empty."""

T = TypeVar("T")
_REQUIRED: Any = object()


class Record:
    """A typed view of a `State`, whose attributes are declared as `Entry`s.

    Each assignment goes straight into `saved`, so an iteration that ends by `Stop` loses nothing,
    and several records can share one state.
    """

    __slots__ = ("saved",)
    prefix: ClassVar[str] = ""
    """The start of the keys of this class's entries, which keeps them apart from other records'."""

    def __init__(self, saved: State | None = None) -> None:
        self.saved: State = {} if saved is None else saved


class Entry(Generic[T]):
    """One attribute of a `Record`. Deleting it brings its default back.

    Args:
        default: Its value until one is assigned. Without it, reading earlier is an error.
    """

    def __init__(self, default: T = _REQUIRED) -> None:
        self._default = default

    def __set_name__(self, owner: type[Record], name: str) -> None:
        self._key = owner.prefix + name

    def __get__(self, record: Record, owner: type | None = None) -> T:
        if record is None:
            return self
        value = record.saved.get(self._key, self._default)
        if value is _REQUIRED:
            raise AttributeError(f"the state has no {self._key!r} yet")
        return value

    def __set__(self, record: Record, value: T) -> None:
        record.saved[self._key] = value

    def __delete__(self, record: Record) -> None:
        record.saved.pop(self._key, None)
