"""Starts that are numbers, lists or NumPy arrays, and results in the same form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor

from torchopt2.core.devices import widest_float
from torchopt2.core.layout import ArrayLayout, Layout
from torchopt2.core.result import Result
from torchopt2.linalg.sparse import SparseMatrix
from torchopt2.optim.base.optimizer import is_curved
from torchopt2.problems.constraints import leaves


class Start:
    """A user's start.

    Attributes:
        plain: It is made of numbers, lists or NumPy arrays.
        x0: The start, with floats for any integers in its tensors.
        layout: Describes it.
    """

    def __init__(self, x0: Any) -> None:
        x0 = x0.to_numpy() if hasattr(x0, "to_numpy") else x0
        self.plain = ArrayLayout.takes(x0)
        self.x0 = x0 if self.plain else _floating(x0)
        self.layout = (ArrayLayout if self.plain else Layout)(self.x0, "x0")


def resumed(start: Any, x0: Any) -> Any:
    """Return an earlier result's point, in the form of x0 if that is given."""
    if not isinstance(start, Result):
        raise TypeError(
            f"start must be an earlier result, got {type(start).__name__}: a point goes in x0"
        )
    earlier = Start(start.x)
    form = earlier if x0 is None else Start(x0)
    if (form.layout.keys, form.layout.shapes) != (earlier.layout.keys, earlier.layout.shapes):
        raise ValueError("start.x must have the same keys and shapes as x0")
    # Copies keep what a tensor carries, such as its manifold.
    parts = [
        deepcopy(part) if is_curved(part) else part.detach().clone()
        for part in form.layout.parts(form.x0)
    ]
    for part, values in zip(parts, earlier.layout.parts(earlier.x0), strict=True):
        part.detach().copy_(values.detach())
    return form.layout.assemble(parts)


def _floating(x0: Any) -> Any:
    """Return a start of tensors in which integers, and any numbers among them, are floats."""
    if isinstance(x0, Tensor):
        return x0 if x0.is_floating_point() or x0.is_complex() else x0.to(widest_float(x0.device))
    tensors = [leaf for leaf in leaves(x0) if isinstance(leaf, Tensor)]
    if not tensors:
        raise TypeError(
            f"x0 must be numbers, an array or a tensor, or a dict of those, got {x0!r:.60}"
        )
    like = _floating(tensors[0]).real

    def converted(part: Any) -> Any:
        plain = ArrayLayout.takes(part)
        return (
            like.new_tensor(part)
            if plain
            else _floating(part)
            if isinstance(part, Tensor)
            else part
        )

    if isinstance(x0, Mapping):
        return {key: converted(part) for key, part in x0.items()}
    return [converted(part) for part in x0]


def as_arrays(value: Any) -> Any:
    """Return a result, or any part of one, with NumPy arrays in place of its tensors."""
    if isinstance(value, Tensor):
        return SparseMatrix(value).to_scipy() if value.is_sparse else value.detach().cpu().numpy()
    if isinstance(value, Mapping):
        return {key: as_arrays(entry) for key, entry in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(as_arrays, value))
    if is_dataclass(value) and not isinstance(value, type):
        names: Iterator[str] = (
            declared.name for declared in fields(value) if declared.name != "history"
        )
        return replace(value, **{name: as_arrays(getattr(value, name)) for name in names})
    return [as_arrays(entry) for entry in value] if isinstance(value, list) else value
