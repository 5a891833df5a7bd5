"""What a black box returns, as one vector: the objective, the inequalities, the equalities."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchopt2.core.vector import Array, host
from torchopt2.problems.constraints import Constrained, leaves


class Part(NamedTuple):
    """The form of `ineq` or of `eq`. Keys are None for one array, and numbers for a list."""

    keys: list[Any] | None
    shapes: list[list[int]]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Array, convert: Any) -> Any:
        segments = np.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        parts = [convert(p.reshape(s)) for p, s in zip(segments, self.shapes, strict=False)]
        if self.keys is None:
            return parts[0] if parts else None
        if self.keys == list(range(len(parts))):
            return convert(flat) if parts and not any(self.shapes) else parts
        return dict(zip(self.keys, parts, strict=True))


class Outputs(NamedTuple):
    """A row of `values` for each point, with `eps` the rounding unit of the coarsest dtype."""

    values: Array
    parts: tuple[Part, Part]
    eps: float


def flattened(result: Any, batch: tuple[int, ...]) -> Outputs:
    """Flatten what the function returned. `batch` is empty, or holds the number of points."""
    result = result if isinstance(result, Constrained) else Constrained(result)
    loss, eps = _array("fun", result.loss)
    if loss.size != math.prod(batch):
        wanted = f"one number for each of {batch[0]} points" if batch else "one number"
        raise ValueError(
            f"fun must return {wanted}, or a to2.Constrained, and gave shape {loss.shape}"
        )
    columns, parts = [loss.reshape(-1, 1)], []
    for name, value in (("ineq", result.ineq), ("eq", result.eq)):
        shapes = []
        for leaf in leaves(value):
            array, unit = _array(name, leaf)
            if array.shape[: len(batch)] != batch:
                raise ValueError(f"{name} must have a row for each point, got shape {array.shape}")
            columns.append(array.reshape(loss.size, -1))
            shapes.append(list(array.shape[len(batch) :]))
            eps = max(eps, unit)
        listed = list(range(len(shapes))) if isinstance(value, list | tuple) else None
        parts.append(Part(list(value) if isinstance(value, Mapping) else listed, shapes))
    return Outputs(np.concatenate(columns, 1), (parts[0], parts[1]), eps)


def _array(name: str, value: Any) -> tuple[Array, float]:
    if isinstance(value, Tensor) and value.is_floating_point():
        return host(value.detach()), {2: 1e-2, 4: 1.2e-7}.get(value.element_size(), 0.0)
    array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
    if array.dtype.kind == "b":
        raise TypeError(f"{name} must give values, not a comparison: write a <= b as a - b")
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must give real numbers, got {value!r:.60}")
    return array.astype(float), float(np.finfo(array.dtype).eps) if array.dtype.kind == "f" else 0.0
