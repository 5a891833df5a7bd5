"""The batches that S4N works best with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchopt2.core import checks


class Batch(NamedTuple):
    """The rows for a gradient and for its Hessian, and whether the first are all the data."""

    rows: Tensor | slice
    hessian_rows: Tensor
    whole: bool


class GrowingBatches:
    """An endless sequence of row numbers for gradients, and independent ones for curvature.

    Each item is a `Batch`. Gradient batches grow. After each `refresh` passes over the data comes
    one batch that is all of it, as `slice(None)`.

    Args:
        samples: How many rows the data has.
        first: The size of the first batch.
        growth: Its factor from step to step.
        largest: Where it stops growing. By default a tenth of the data.
        hessian_share: The size of a Hessian batch, relative to the gradient's.
        refresh: Passes between whole batches, or None for none of them.
        seed: Seeds the sequence's own random generator.
    """

    def __init__(
        self,
        samples: int,
        *,
        first: int = 128,
        growth: float = 1.3,
        largest: int | None = None,
        hessian_share: float = 0.25,
        refresh: float | None = 0.5,
        seed: int = 0,
    ) -> None:
        self._samples, self._first = checks.count("samples", samples), checks.count("first", first)
        if checks.number("growth", growth) < 1:
            raise ValueError(f"growth must be at least 1, got {growth!r}")
        largest = max(first, samples // 10) if largest is None else checks.count("largest", largest)
        self._growth, self._largest = growth, min(largest, samples)
        self._fraction = checks.number("hessian_share", hessian_share, positive=True)
        self._refresh = None if refresh is None else checks.number("refresh", refresh)
        self._generator = torch.Generator().manual_seed(checks.count("seed", seed, minimum=0))
        self._size, self._since = float(min(first, self._largest)), 0

    def __iter__(self) -> Iterator[Batch]:
        return self

    def __next__(self) -> Batch:
        size = round(self._size)
        hessian_rows = self._draw(max(self._first, round(self._fraction * size)))
        due = self._refresh is not None and self._since >= self._refresh * self._samples
        if due or size == self._samples:
            self._since = 0
            return Batch(slice(None), hessian_rows, True)
        self._size, self._since = min(self._size * self._growth, self._largest), self._since + size
        return Batch(self._draw(size), hessian_rows, False)

    def state_dict(self) -> dict[str, Any]:
        place = {"size": self._size, "since": self._since}
        return {"format_version": 1, "generator": self._generator.get_state(), **place}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("format_version") != 1 or "since" not in state:
            raise ValueError("state was not saved by this version of GrowingBatches")
        self._generator.set_state(state["generator"].cpu())
        self._size, self._since = state["size"], state["since"]

    def _draw(self, size: int) -> Tensor:
        """Draw rows with replacement, which takes no time proportional to the data."""
        if size >= self._samples:
            return torch.arange(self._samples, device="cpu")
        return torch.randint(self._samples, (size,), generator=self._generator, device="cpu")
