"""Bringing what an earlier release saved up to today's format."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

Migrations = Mapping[int, Callable[[Any], Any]]
"""For each earlier version of a format, a function that returns the data in the next version."""


def migrated(saved: Any, version: object, current: int, migrations: Migrations, name: str) -> Any:
    """Return `saved`, which has format `version`, in the `current` format.

    Raises:
        ValueError: A later release saved it, or no release did. `name` says what it is.
    """
    if type(version) is not int or any(v not in migrations for v in range(version, current)):
        raise ValueError(f"{name} has format version {version!r}, which no release wrote")
    if version > current:
        raise ValueError(
            f"{name} has format version {version}, and this torchopt2 reads up to version "
            f"{current}: upgrade torchopt2"
        )
    for step in range(version, current):
        saved = migrations[step](saved)
    return saved
