"""The user's variables as one flat real vector, and back.

Full-batch methods multiply their vectors by dense matrices and by each other many times for each
gradient, so one flat copy pays for itself.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from functools import reduce
from itertools import pairwise
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchopt2.core import masks
from torchopt2.core.vector import working_dtype


class Layout:
    """Describes a tensor, or a dict or list of tensors. A complex entry takes two places."""

    arrays = False

    def __init__(self, example: Any, name: str) -> None:
        self.keys = list(example) if isinstance(example, Mapping) else None
        self.single = isinstance(example, Tensor)
        tensors = (
            self.parts(example) if isinstance(example, Tensor | Mapping | list | tuple) else []
        )
        if not tensors or not all(isinstance(t, Tensor) for t in tensors):
            raise TypeError(
                f"{name} must be a tensor or a dict of tensors, got {_describe(example)}: "
                "convert with torch.as_tensor"
            )
        for t in tensors:
            if not (t.is_floating_point() or t.is_complex()) or t.layout is not torch.strided:
                raise TypeError(f"{name} must be dense and floating-point, got {t.dtype}")
        self.device = tensors[0].device
        if any(t.device != self.device for t in tensors):
            raise ValueError(f"{name} must be on one device")
        self.shapes = [t.shape for t in tensors]
        self.dtypes = [t.dtype for t in tensors]
        self.sizes = [t.numel() * (2 if t.is_complex() else 1) for t in tensors]
        self.size = sum(self.sizes)
        if self.size == 0:
            raise ValueError(f"{name} has no entries")
        self.dtype = reduce(torch.promote_types, (working_dtype(d).to_real() for d in self.dtypes))
        self.eps = max(torch.finfo(d).eps for d in self.dtypes)
        self._complex = any(d.is_complex for d in self.dtypes)

    def parts(self, value: Any) -> list[Tensor]:
        if self.keys is not None:
            return [value[key] for key in self.keys]
        return [value] if self.single else list(value)

    def assemble(self, parts: Sequence[Tensor]) -> Any:
        if self.keys is not None:
            return dict(zip(self.keys, parts, strict=True))
        return parts[0] if self.single else list(parts)

    def join(self, parts: Sequence[Tensor | None], rows: tuple[int, ...] = ()) -> Tensor:
        """Flatten differentiably, keeping leading `rows`. None stands for zeros."""
        segments = []
        for part, size in zip(parts, self.sizes, strict=True):
            if part is None:
                part = torch.zeros((*rows, size), dtype=self.dtype, device=self.device)
            elif part.layout is not torch.strided:
                part = part.to_dense()
            if part.is_complex():
                part = torch.stack((part.real, part.imag), -1)
            part = part if part.shape == (*rows, size) else part.reshape(*rows, size)
            segments.append(part if part.dtype == self.dtype else part.to(self.dtype))
        return segments[0] if len(segments) == 1 else torch.cat(segments, -1)

    def split(self, flat: Tensor, widened: bool = False) -> list[Tensor]:
        """Return the tensors in a flat vector, maybe as views. `widened` keeps its precision."""
        segments = [flat] if len(self.sizes) == 1 else flat.split(self.sizes)
        parts = []
        for part, shape, dtype in zip(segments, self.shapes, self.dtypes, strict=True):
            if dtype.is_complex:
                part = torch.complex(part[0::2], part[1::2])
            part = part if part.shape == shape else part.reshape(shape)
            parts.append(part if widened or part.dtype == dtype else part.to(dtype))
        return parts

    def fused(self, starts: Sequence[int]) -> Layout:
        """Return the layout in which each tensor at one of `starts` is joined with those up to the
        next. Joined tensors must be real, and count as one vector."""
        fused, runs = copy(self), list(pairwise([*starts, len(self.sizes)]))
        fused.sizes = [sum(self.sizes[a:b]) for a, b in runs]
        fused.dtypes = [self.dtypes[a] for a in starts]
        fused.shapes = [
            self.shapes[a] if b == a + 1 else torch.Size([size])
            for (a, b), size in zip(runs, fused.sizes, strict=True)
        ]
        return fused

    def flatten(self, value: Any) -> Tensor:
        return self.join(self.parts(value))

    def unflatten(self, flat: Tensor) -> Any:
        """Return a copy in the user's form, which they may keep or change."""
        return self.assemble(self.split(flat.clone()))

    def between(self, start: Tensor, end: Tensor, fractions: Sequence[float]) -> Tensor:
        """Return the flat vector in which each tensor has gone its fraction of the way to `end`."""
        ends = zip(self.split(start), self.split(end), fractions, strict=True)
        return self.join(
            [b if fraction == 1 else a + fraction * (b - a) for a, b, fraction in ends]
        )

    def each(self, name: str, given: Any) -> list[Any]:
        """Return an item per tensor, from one for all or a dict or list. Absent keys give None."""
        if isinstance(given, Mapping):
            if unknown := [key for key in given if key not in (self.keys or ())]:
                raise ValueError(f"{name} names {unknown[0]!r}, which is not a variable")
            return [given.get(key) for key in self.keys or [None] * len(self.shapes)]
        if not isinstance(given, list | tuple):
            return [given] * len(self.shapes)
        if len(given) != len(self.shapes):
            raise ValueError(f"{name} lists {len(given)} entries for {len(self.shapes)} tensors")
        return list(given)

    def largest(self, flat: Tensor) -> float:
        """Return the largest modulus of an entry, or NaN if an entry is NaN."""
        if self._complex:
            flat = torch.cat([part.abs().reshape(-1) for part in self.split(flat)])
        if len(flat) < 1000:  # one call fewer, but slower for each entry
            return float(torch.linalg.vector_norm(flat, math.inf))
        return float(flat.abs().amax())


class ArrayLayout(Layout):
    """Describes variables that are a NumPy array, a list of numbers, or a dict of those."""

    arrays = True

    def __init__(self, example: Any, name: str) -> None:
        super().__init__(self._tensors(example), name)

    @staticmethod
    def takes(value: Any) -> bool:
        inside = list(value.values()) if isinstance(value, Mapping) else value
        if isinstance(inside, list | tuple):
            return all(map(ArrayLayout.takes, inside))
        return isinstance(value, np.ndarray | Number)

    @staticmethod
    def _tensors(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: ArrayLayout._tensors(part) for key, part in value.items()}
        if isinstance(value, Tensor):
            return value
        masks.refuse("x0", value)
        try:
            array = np.array(value)
        except ValueError:
            raise ValueError("x0 must be numbers in a regular array, or a dict of those") from None
        return torch.from_numpy(array if array.dtype.kind in "fc" else array.astype(float))

    def parts(self, value: Any) -> list[Tensor]:
        return super().parts(self._tensors(value))

    def assemble(self, parts: Sequence[Tensor]) -> Any:
        return super().assemble([part.numpy() for part in parts])  # type: ignore[misc]


def _describe(value: Any) -> str:
    inside = list(value.values()) if isinstance(value, Mapping) else value
    odd = [v for v in inside if not isinstance(v, Tensor)] if isinstance(inside, list) else []
    return type(value).__name__ + (f" of {type(odd[0]).__name__}" if odd else "")
