"""NumPy's masked arrays, whose masks a plain conversion would lose."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def refuse(name: str, value: Any) -> None:
    """Refuse data with masked entries, where leaving them out would have no one meaning."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(
            f"{name} has masked entries: leave them out, or give them values by .filled"
        )


def complete_samples(features: Any, targets: Any) -> tuple[Any, Any]:
    """Return the rows in which neither the target nor any feature is masked."""
    masked = [
        np.ma.getmaskarray(v) for v in (features, targets) if isinstance(v, np.ma.MaskedArray)
    ]
    if not masked or np.shape(features)[:1] != np.shape(targets)[:1]:
        return features, targets
    kept = np.flatnonzero(~np.any([mask.reshape(len(mask), -1).any(1) for mask in masked], 0))
    features = features.tocsr() if hasattr(features, "tocsr") else features
    rows, values = (v if hasattr(v, "shape") else np.asarray(v) for v in (features, targets))
    return (rows.iloc if hasattr(rows, "iloc") else rows)[kept], getattr(values, "iloc", values)[
        kept
    ]


class Mask:
    """Sets those outputs of a function to zero that it masks at its first call.

    NumPy also masks what it cannot compute, such as a logarithm of a negative number. Zero there
    would reward leaving the domain, so what is masked only later, or is a lone number, is NaN.
    """

    def __init__(self) -> None:
        self._first: dict[tuple[Any, ...], Any] = {}

    @property
    def count(self) -> int:
        """The number of entries that are left out."""
        return sum(int(mask.sum()) for mask in self._first.values())

    def applied(self, value: Any, place: tuple[Any, ...] = ()) -> Any:
        """Return an array, or a collection of them, without masked arrays."""
        if isinstance(value, Mapping):
            return {key: self.applied(part, (*place, key)) for key, part in value.items()}
        if isinstance(value, list | tuple) and any(
            hasattr(part, "mask") or isinstance(part, Mapping | list | tuple) for part in value
        ):
            parts = [self.applied(part, (*place, i)) for i, part in enumerate(value)]
            return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
        if not isinstance(value, np.ma.MaskedArray):
            return value
        mask = np.ma.getmaskarray(value)
        first = self._first.setdefault((*place, mask.shape), mask & (not mask.all()))
        if (first & ~mask).any():
            raise ValueError(
                "the function masks entries at the start that it does not mask later: "
                "start where all of them can be computed"
            )
        return np.where(first, 0, np.where(mask, np.nan, value.data))

    def called(self, function: Callable[[Any], Any], x: Any) -> Any:
        return self.applied(function(x))
