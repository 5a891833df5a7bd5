"""A regularizer for each tensor, as one function of the flat vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, length
from torchopt2.core.layout import Layout
from torchopt2.core.scalars import Scalar, deferred, is_finite, where
from torchopt2.prox.base import Indicator, Regularizer, like
from torchopt2.prox.norms import L1, ElasticNet
from torchopt2.prox.sets import Box, Orthant

_RESCALABLE = (L1, ElasticNet, Box, Orthant)


def checked(regularizer: Any) -> Regularizer | None:
    if regularizer is None or isinstance(regularizer, Regularizer):
        return regularizer
    raise TypeError(
        "regularizer must be None or a to2.prox.Regularizer, such as to2.prox.L1(1e-3), got "
        f"{regularizer!r:.80}"
    )


def for_each(regularizer: Any, layout: Layout) -> list[Regularizer | None]:
    return [checked(part) for part in layout.each("regularizer", regularizer)]


def _rescaled(part: Regularizer | None, units: Tensor) -> Regularizer | None:
    if isinstance(part, Box) and not isinstance(part, Orthant):
        return Box(like(part.lower, units) / units, like(part.upper, units) / units)
    if isinstance(part, ElasticNet):
        return ElasticNet(like(part.weight, units) * units, like(part.ridge, units) * units**2)
    return L1(like(part.weight, units) * units) if isinstance(part, L1) else part


def is_uniform(part: Regularizer | None) -> bool:
    """Return whether a regularizer treats all entries alike, whatever their tensor's shape."""
    if part is None:
        return True
    return type(part) in _RESCALABLE and not any(isinstance(v, Tensor) for v in vars(part).values())


class Composite:
    """The sum of the regularizers. With `index`, as a function of those entries alone, while the
    others are zero."""

    def __init__(
        self, parts: Sequence[Regularizer | None], layout: Layout, index: Tensor | None = None
    ) -> None:
        # Neighbours with one entrywise regularizer are a single vector, which takes fewer calls.
        joins = [
            is_uniform(p) and not d.is_complex for p, d in zip(parts, layout.dtypes, strict=True)
        ]
        starts = [
            i
            for i, part in enumerate(parts)
            if not (i and joins[i] and joins[i - 1] and part is parts[i - 1])
        ]
        if len(starts) < len(parts):
            parts, layout = [parts[i] for i in starts], layout.fused(starts)
        self._parts, self._layout, self._index = parts, layout, index
        self.entrywise = all(
            part is None or (part.entrywise and not dtype.is_complex)
            for part, dtype in zip(parts, layout.dtypes, strict=True)
        )

    @property
    def takes_units(self) -> bool:
        """Whether each entry can be measured in a unit of its own."""
        return self.entrywise and all(p is None or type(p) in _RESCALABLE for p in self._parts)

    def in_units(self, units: Tensor | None) -> Composite:
        """Return the same function of x over `units`."""
        if units is None:
            return self
        parts = map(_rescaled, self._parts, self._layout.split(units, widened=True))
        return Composite(list(parts), self._layout)

    def among(self, index: Tensor | None) -> Composite:
        return Composite(self._parts, self._layout, index)

    def may_rest(self) -> Tensor:
        """Return a mask of the entries that can be left out while they are zero."""
        pairs = zip(self._parts, self._layout.sizes, strict=True)
        device = self._layout.device
        return torch.cat(
            [torch.full((n,), bool(p and p.keeps_zeros), device=device) for p, n in pairs]
        )

    def enter(self, x: Tensor) -> Tensor:
        """Check the tensors, and move those that are outside their domain into it."""

        def inside(part: Regularizer, tensor: Tensor) -> Tensor:
            part.check(tensor)
            projected = isinstance(part, Indicator) and part.entrywise
            return part.prox(tensor, 1.0) if projected or math.isinf(part.value(tensor)) else tensor

        return self._each(inside, x)

    def value(self, x: Tensor) -> float:
        """Return the value at a point in the domain, where indicators are zero."""
        return float(self.deferred_value(x))

    def deferred_value(self, x: Tensor) -> Scalar:
        """Return the `value`, on an accelerator as a tensor."""
        pairs = zip(self._parts, self._split(x), strict=True)
        terms = [p.value(t) for p, t in pairs if p and not isinstance(p, Indicator)]
        return sum(map(float, terms) if x.is_cpu else terms)

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Return the proximal point, which is NaN if x is not finite."""
        finite = is_finite(deferred(x.sum()))
        if finite is False:
            return torch.full_like(x, math.nan)
        x = where(finite, x, 0.0)  # a decomposition would raise an error
        return where(finite, self._each(lambda part, t: part.prox(t, step), x), math.nan)

    def jacobian(self, x: Tensor, step: float) -> Operator:
        pairs = zip(self._parts, self._split(x), strict=True)
        products = [part and part.jacobian(tensor, step) for part, tensor in pairs]

        def product(v: Tensor) -> Tensor:
            each = zip(products, self._split(v), strict=True)
            return self._join(
                [operation(tensor) if operation else tensor for operation, tensor in each]
            )

        return product

    def land(self, start: Tensor, end: Tensor, moved: Tensor, step: float) -> tuple[Tensor, Tensor]:
        """Return where a Newton step ends, and which entries a kink has stopped.

        `end` is the linear estimate of the prox at `moved`, and `start` the prox before the step.
        """
        landed, stopped = [], []
        for part, a, b, u in zip(self._parts, *map(self._split, (start, end, moved)), strict=True):
            stop = b if part is None else part.stop_at_kinks(a, b)
            stopped.append(b if stop is None else stop)
            landed.append(part.prox(u, step) if part and stop is None else stopped[-1])
        return self._join(landed), self._join(stopped) != self._join(self._split(end))

    def residual(self, x: Tensor, gradient: Tensor, step: float) -> tuple[Tensor, Scalar]:
        """Return the proximal-gradient point, and its `length` away in the units of a gradient."""
        backward = self.prox(x.add(gradient, alpha=-min(step, torch.finfo(x.dtype).max)), step)
        return backward, length(x - backward) / step

    def optimality(self, x: Tensor, gradient: Tensor) -> float:
        """Return the largest entry of x - prox(x - gradient)."""
        # A gradient that rounding hides beside a huge x must not pass for zero.
        hidden = torch.minimum(torch.finfo(x.dtype).eps * x.abs(), gradient.abs())
        return max(self._layout.largest(x - self.prox(x - gradient, 1.0)), float(hidden.max()))

    def _each(self, function: Callable[[Regularizer, Tensor], Tensor], x: Tensor) -> Tensor:
        results = []
        for part, tensor in zip(self._parts, self._split(x), strict=True):
            results.append(function(part, tensor) if part else tensor)
            if getattr(results[-1], "shape", None) != tensor.shape:
                raise ValueError(f"{type(part).__name__}.prox must return a tensor shaped like x")
        return self._join(results)

    def _split(self, x: Tensor) -> list[Tensor]:
        if self._index is not None:
            x = x.new_zeros(self._layout.size).index_copy_(0, self._index, x)
        return self._layout.split(x, widened=True)

    def _join(self, tensors: Sequence[Tensor]) -> Tensor:
        x = self._layout.join(tensors)
        return x if self._index is None else x.index_select(0, self._index)
