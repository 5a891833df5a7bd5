"""A user's start and bounds as tensors, with the graphs that gradients need."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torchopt2.api.bounds import lower_and_upper
from torchopt2.api.starts import Start
from torchopt2.core.layout import Layout
from torchopt2.optim.base.optimizer import is_curved
from torchopt2.problems.constraints import checked_sides, leaves, spread


def tensor_start(x0: Any, args: Any) -> Any:
    """Return the start as tensors. Plain numbers take the dtype and the device of `args`."""
    start = Start(x0)
    if not start.plain:
        if any(map(is_curved, start.layout.parts(start.x0))):
            raise ValueError("batched=True and differentiable=True do not cover a manifold")
        return tree_map_only(Tensor, Tensor.detach, start.x0)
    parts = start.layout.parts(start.x0)
    given = (leaf for leaf in tree_leaves(args) if isinstance(leaf, Tensor))
    if (like := next((tensor for tensor in given if tensor.is_floating_point()), None)) is not None:
        parts = [
            p.to(like.device, like.dtype.to_complex() if p.is_complex() else like.dtype)
            for p in parts
        ]
    return Layout.assemble(start.layout, parts)


def read_bounds(bounds: Any, layout: Layout, fitting: bool) -> Any:
    """Return `lower_and_upper`, and refuse a form of bounds that would lose a gradient."""
    tracked = {id(leaf) for leaf in tree_leaves(bounds) if getattr(leaf, "requires_grad", False)}
    sides = lower_and_upper(bounds, layout, fitting)
    for side in sides if tracked and isinstance(sides, tuple | list) else ():
        several = isinstance(side, Mapping) or not layout.single
        tracked -= set(map(id, leaves(side) if several else [side]))
    if tracked and torch.is_grad_enabled():
        raise ValueError("bounds that need a gradient must be two whole tensors (lower, upper)")
    return sides


def flat_bounds(sides: Any, layout: Layout, batched: bool) -> list[Tensor]:
    """Return the lower and the upper bounds with a row for each problem, or nothing."""
    if sides is None:
        return []
    rows = (layout.shapes[0][0],) if batched else (1,)
    flattened = []
    for side, absent in zip(checked_sides(sides, layout), (-math.inf, math.inf), strict=True):
        parts = layout.split(spread(side, layout, absent, "bounds", detach=False))
        flattened.append(torch.cat([part.reshape(*rows, -1) for part in parts], 1))
    return flattened
