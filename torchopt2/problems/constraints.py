"""What the user says about constraints, and the same as flat vectors."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchopt2.core import checks, masks
from torchopt2.core.layout import Layout
from torchopt2.core.result import Multipliers


class Constrained(NamedTuple):
    """What a constrained optimizer's closure returns: a loss, with `ineq <= 0` and `eq == 0`.

    Attributes:
        loss: A scalar tensor.
        ineq, eq: Each is a tensor of any shape, a list or dict of tensors, or None.
    """

    loss: Any
    ineq: Any = None
    eq: Any = None


class Joined:
    """The objective and the constraints as one function, which can be pickled if they can."""

    def __init__(self, fun: Callable[[Any], Any], ineq: Any, eq: Any) -> None:
        checks.function("ineq", ineq)
        checks.function("eq", eq)
        self._fun, self._constraints = fun, (ineq, eq)

    def __call__(self, x: Any) -> Constrained:
        # Each gets an array of its own, since code for NumPy often writes into its argument.
        copy = x.copy if isinstance(x, np.ndarray) else lambda: x
        result = self._fun(copy())
        if not isinstance(result, Constrained):
            return Constrained(
                result, *(None if f is None else f(copy()) for f in self._constraints)
            )
        if any(f is not None for f in self._constraints):
            raise ValueError("fun returns the constraints already: leave out ineq and eq")
        return result


class ConstraintLayout:
    """All constraints as one real vector, the inequalities first.

    Attributes:
        inequalities: How many entries are inequalities.
        blocks: The number of entries in each of the user's tensors.
    """

    def __init__(self, example: Constrained, variables: Layout) -> None:
        self._variables = variables
        self._layouts = [_layout(example.ineq, "ineq"), _layout(example.eq, "eq")]
        ineq = self._layouts[0]
        if ineq is not None and any(dtype.is_complex for dtype in ineq.dtypes):
            raise TypeError("ineq must be real: take .abs(), .real or .imag")
        present = [layout for layout in self._layouts if layout is not None]
        self.inequalities = 0 if ineq is None else ineq.size
        self.blocks = [size for layout in present for size in layout.sizes if size]
        self.size = sum(self.blocks)
        self.eps = max((layout.eps for layout in present), default=0.0)

    def flatten(self, value: Constrained) -> Tensor:
        like = self._variables
        parts = []
        for name, layout, part in zip(("ineq", "eq"), self._layouts, value[1:], strict=True):
            shapes = [getattr(t, "shape", None) for t in leaves(part)]
            if layout is None and not any(s is None or s.numel() for s in shapes):
                continue
            if layout is None or shapes != layout.shapes:
                raise ValueError(f"{name} must have the same shape at every point")
            parts.append(layout.flatten(part).to(like.device, like.dtype))
        if not parts:
            return torch.zeros(0, dtype=like.dtype, device=like.device)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def multipliers(self, flat: Tensor, of_bounds: Tensor | None) -> Multipliers:
        halves = flat[: self.inequalities], flat[self.inequalities :]
        pairs = zip((*self._layouts, self._variables), (*halves, of_bounds), strict=True)
        return Multipliers(*(None if a is None or b is None else a.unflatten(b) for a, b in pairs))

    def flat_multipliers(self, given: Multipliers) -> Tensor:
        """Return those of an earlier result as one vector."""
        like, parts = self._variables, []
        for name, layout, part in zip(("ineq", "eq"), self._layouts, given, strict=False):
            tensors = [torch.as_tensor(leaf).detach() for leaf in leaves(part)]
            flat = Layout(tensors, name).join(tensors) if tensors else torch.zeros(0, device="cpu")
            if len(flat) != (size := layout.size if layout else 0):
                raise ValueError(
                    f"start has {len(flat)} multipliers for {size} entries of {name}: to begin "
                    "from its point alone, pass start.x as x0"
                )
            parts.append(flat.to(like.device, like.dtype))
        return torch.cat(parts)

    def excess(self, values: Tensor) -> Tensor:
        """Return the values, with those of satisfied inequalities at zero."""
        excess = values.clone()
        excess[: self.inequalities].clamp_(min=0)
        return excess


def strays(before: tuple[Any, Any], after: tuple[Any, Any], length: float) -> bool:
    """Return whether a step of this length leads onto a flat tail of some constraint.

    The violation may grow only a little there, but no derivative shows the way back. That is seen
    in the distance to the constraint, as its linearization gives it: on the way to a tail it grows
    by far more than the step is long.

    Args:
        before, after: The violations and the lengths of their gradients, as tensors or arrays.
    """
    distance = before[0] / (before[1] + 1e-300)
    return bool(((after[0] > before[0]) & (after[0] > 2 * after[1] * (distance + length))).any())


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list | tuple):
        yield from value.values() if isinstance(value, Mapping) else value
    elif value is not None:
        yield value


def _layout(value: Any, name: str) -> Layout | None:
    if all(isinstance(t, Tensor) and t.numel() == 0 for t in leaves(value)):
        return None
    if not all(isinstance(t, Tensor) for t in leaves(value)):
        odd = next(t for t in leaves(value) if not isinstance(t, Tensor))
        raise TypeError(
            f"{name} must be a tensor, or a list or dict of tensors, got {type(odd).__name__}"
        )
    if any(t.dtype is torch.bool for t in leaves(value)):
        raise TypeError(f"{name} must be values, not a comparison: write a <= b as a - b")
    return Layout(value, name)


class Bounds(NamedTuple):
    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, bounds: Any, layout: Layout) -> Bounds:
        """Read `(lower, upper)`. Each is None, a number, or tensors that broadcast to x's."""
        lower, upper = (
            spread(side, layout, sign * math.inf, "bounds")
            for side, sign in zip(checked_sides(bounds, layout), (-1, 1), strict=True)
        )
        if not bool(((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all()):
            raise ValueError("bounds must have lower <= upper everywhere, and no NaN")
        return cls(lower, upper)

    def room(self, x: Tensor, slope: Tensor) -> Tensor:
        """Return how far each variable can move against a gradient."""
        return torch.where(slope > 0, x - self.lower, self.upper - x)


def checked_sides(bounds: Any, layout: Layout) -> Any:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), got {bounds!r:.80}")
    if any(dtype.is_complex for dtype in layout.dtypes):
        raise TypeError("bounds need real variables: constrain complex ones with ineq")
    return bounds


def spread(given: Any, layout: Layout, absent: float, name: str, detach: bool = True) -> Tensor:
    """Return a flat vector with a number for each variable, broadcast from what was given."""
    numbers = isinstance(given, list | tuple) and (layout.single or layout.keys is not None)
    sides = [given] * len(layout.shapes) if numbers else layout.each(name, given)
    parts = []
    for value, shape, dtype in zip(sides, layout.shapes, layout.dtypes, strict=True):
        value = absent if value is None else value
        if isinstance(value, tuple) or not isinstance(value, Real | Tensor | np.ndarray | list):
            form = "(lower, upper) with " * (name == "bounds")
            raise TypeError(f"{name} must be {form}numbers or tensors, got {value!r:.80} for one")
        masks.refuse(name, value)
        # In the variable's own dtype, so that a point on a bound is not rounded off it.
        tensor = torch.as_tensor(value, dtype=dtype, device=layout.device)
        tensor = tensor.detach() if detach else tensor
        try:
            parts.append(tensor.expand(shape))
        except RuntimeError:
            raise ValueError(
                f"{name} of shape {tuple(tensor.shape)} do not fit a variable of {tuple(shape)}"
            ) from None
    return layout.join(parts)
