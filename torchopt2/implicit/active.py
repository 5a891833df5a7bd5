"""Which constraints and bounds are active at a solution, each on its own scale.

A constraint is weak if it is tight and yet has no multiplier. The solution has a kink there.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.implicit.conditions import HostMatrix, times
from torchopt2.termination.measures import ratios


class Scales(NamedTuple):
    """The sizes of the variables and of the terms of the objective's gradient, and their eps."""

    sizes: Tensor
    pull: Tensor
    eps: float

    def is_negligible(self, values: Tensor, scales: Tensor) -> Tensor:
        return values.abs() <= 100 * self.eps * scales


def of_constraints(
    values: Tensor, rows: Tensor | HostMatrix, multipliers: Tensor, count: int, scales: Scales
) -> tuple[Tensor, Tensor]:
    """Return which are active, and whether any is weak. The first `count` are inequalities."""
    entries = rows.abs()
    reach = times(entries, scales.sizes)
    tight = scales.is_negligible(values, reach)
    level = scales.pull + times(entries.mT, multipliers.abs())
    fraction = multipliers.abs() * times(entries, (1 / level).nan_to_num(0.0, 0.0))
    inequality = torch.arange(values.shape[1], device=values.device) < count
    weak = (
        inequality
        & tight
        & ~(fraction > 100 * scales.eps)
        & (times(entries, torch.ones_like(level)) > 0)
    )
    violated = (values > 0) & ~tight & (multipliers == 0)
    # An interior-point method leaves every row both a slack and a multiplier.
    slack = ratios(values.clamp(max=0), reach).clamp(max=1)
    active = (multipliers > 0) & (fraction > 1e-3 * slack)
    return ~inequality | (active & ~weak) | violated, weak.any(1, keepdim=True)


def of_bounds(
    x: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor, scales: Scales
) -> tuple[Tensor, Tensor, Tensor]:
    """Return which variables are fixed, each one's nearer bound, and whether any bound is weak."""
    low = x - lower <= upper - x
    gap, push = torch.where(low, x - lower, upper - x), torch.where(low, gradient, -gradient)
    weak = scales.is_negligible(gap, scales.sizes) & scales.is_negligible(push, scales.pull)
    near = gap <= scales.sizes * ratios(push, scales.pull).clamp(max=1) / 4
    fixed = (((gap < 0) | ((push > 0) & near)) & ~weak) | (lower == upper)
    return fixed, torch.where(low, lower, upper), (weak & ~fixed).any(1, keepdim=True)
