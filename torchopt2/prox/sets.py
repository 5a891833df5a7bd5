"""The indicators of simple sets."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchopt2.core import checks, masks
from torchopt2.core.flat import Operator
from torchopt2.prox.base import (
    Indicator,
    Regularizer,
    check_dim,
    check_fit,
    check_real,
    inner,
    like,
)
from torchopt2.prox.tracking import track


class Box(Indicator):
    """The set lower <= x <= upper. A side is None, a number, or a tensor that broadcasts to x."""

    entrywise = True

    def __init__(
        self, lower: float | Tensor | None = None, upper: float | Tensor | None = None
    ) -> None:
        self.lower = track(self, "lower", lower, _side)
        self.upper = track(self, "upper", upper, _side)
        valid = (self.lower <= self.upper) & (self.lower < math.inf) & (self.upper > -math.inf)
        if not (valid.all() if isinstance(valid, Tensor) else valid):
            raise ValueError("Box needs lower <= upper everywhere, and no NaN")

    def check(self, x: Tensor) -> None:
        check_real(self, x)
        check_fit("lower", self.lower, x.shape)
        check_fit("upper", self.upper, x.shape)

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        return x.clamp_min(like(self.lower, x)).clamp_max(like(self.upper, x))

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        free = (x > like(self.lower, x)) & (x < like(self.upper, x))
        return lambda v: v * free

    def stop_at_kinks(self, start: Tensor, end: Tensor) -> Tensor:
        return self.prox(end)


class Orthant(Box):
    """The set x >= 0."""

    keeps_zeros = True

    def __init__(self) -> None:
        super().__init__(0.0)


class _Boxed(Regularizer):
    """An entrywise regularizer within bounds."""

    def __init__(self, inside: Regularizer, box: Box) -> None:
        self.inside, self.box = inside, box

    def value(self, x: Tensor) -> Tensor:
        return self.inside.value(x) + self.box.value(x)

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        return self.box.prox(self.inside.prox(x, step))


def bounded(inside: Regularizer | None, lower: Any, upper: Any, x: Tensor) -> Regularizer | None:
    """Return a regularizer of x with bounds added, each None or anything that broadcasts to x."""
    if lower is None and upper is None:
        return inside
    # In x's own dtype, so that a point on a bound is not rounded off it.
    form: Any = {"dtype": x.dtype, "device": x.device}
    masks.refuse("a bound", [lower, upper])
    sides = [s if s is None else torch.as_tensor(s, **form) for s in (lower, upper)]
    box = Box(*(s.item() if s is not None and not s.dim() else s for s in sides))
    if inside is not None and not inside.entrywise:
        raise ValueError(f"bounds and {type(inside).__name__} cannot apply to the same parameter")
    return box if inside is None else _Boxed(inside, box)


class _Slices(Indicator):
    """A set for the whole tensor, or for each of its vectors along `dim`."""

    def __init__(self, dim: int | None) -> None:
        self.dim = None if dim is None else checks.count("dim", dim, minimum=-64)

    def check(self, x: Tensor) -> None:
        if self.dim is not None:
            check_dim(self.dim, x)

    def _sum(self, x: Tensor) -> Tensor:
        return x.sum(self.dim, keepdim=True)


class L2Ball(_Slices):
    """The set where the Euclidean norm of x, or of each vector along `dim`, is at most `radius`."""

    keeps_zeros = True

    def __init__(self, radius: float = 1.0, dim: int | None = None) -> None:
        super().__init__(dim)
        self.radius = checks.number("radius", radius, positive=True)

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        return x / self._excess(x)

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        excess = self._excess(x)
        normal = x * ((excess > 1) / (self.radius * excess))
        return lambda v: (v - normal * self._sum(inner(normal, v))) / excess

    def _excess(self, x: Tensor) -> Tensor:
        return (torch.linalg.vector_norm(x, dim=self.dim, keepdim=True) / self.radius).clamp(min=1)


class Simplex(_Slices):
    """The set where x >= 0 and all entries, or those of each vector along `dim`, sum to `total`."""

    def __init__(self, total: float = 1.0, dim: int | None = None) -> None:
        super().__init__(dim)
        self.total = checks.number("total", total, positive=True)

    def check(self, x: Tensor) -> None:
        super().check(x)
        check_real(self, x)

    def prox(self, x: Tensor, step: float = 1.0) -> Tensor:
        rows = x.reshape(-1) if self.dim is None else x.movedim(self.dim, -1)
        rows = rows - rows.amax(-1, keepdim=True)  # or large entries would swallow the total
        counts = torch.arange(1, rows.shape[-1] + 1, device=x.device)
        levels = (rows.sort(descending=True).values.cumsum(-1) - self.total) / counts
        rows = (rows - levels.amax(-1, keepdim=True)).clamp(min=0)
        return rows.reshape(x.shape) if self.dim is None else rows.movedim(-1, self.dim)

    def jacobian(self, x: Tensor, step: float = 1.0) -> Operator:
        free = (self.prox(x) > 0).to(x.dtype)
        count = self._sum(free)
        return lambda v: free * (v - self._sum(free * v) / count)


def _side(name: str, value: Any) -> float | Tensor:
    absent = -math.inf if name == "lower" else math.inf
    if isinstance(value, Tensor) and not value.is_complex():
        return value.detach()
    if value is None or isinstance(value, Real):
        return absent if value is None else float(value)
    raise TypeError(f"{name} must be None, a number or a real tensor, got {type(value).__name__}")
