"""The errors in the `Evidence`, none of which depends on the units of the objective or a row.

A residual counts as zero if a tiny move of the variables could change it by as much. That is a
componentwise backward error. Vectors may have a leading dimension for a batch, and each result
keeps a last dimension of one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.scalars import Scalar, maximum
from torchopt2.linalg.stacks import most
from torchopt2.termination.tolerances import Tolerances, tolerances_for


def ratios(residual: Tensor, scales: Tensor | float) -> Tensor:
    """Return the modulus of each entry of a residual over its scale. Zero over zero is zero."""
    return torch.where(residual == 0, 0.0, residual.abs() / scales).nan_to_num(math.inf, math.inf)


def relative(residual: Tensor, scales: Tensor) -> float:
    """Return the largest of the `ratios`, or zero if there are none."""
    return float(ratios(residual, scales).max()) if residual.numel() else 0.0


def first_sizes(x: Tensor, tolerances: Tolerances) -> Tensor:
    """Return the moduli of a start. An entry that is lost in the rounding of the largest is what an
    earlier solve has left of a zero, and has been larger."""
    sizes = x.abs()
    is_residue = (sizes > 0) & (sizes < torch.finfo(x.dtype).eps * sizes.max())
    return torch.where(is_residue, tolerances.feasibility**0.5 * sizes.max(), sizes)


def present_sizes(x: Tensor, largest: Tensor, tolerances: Tolerances) -> Tensor:
    """Return the moduli of x, or a fraction of the `largest` for variables that tend to zero."""
    return torch.maximum(x.abs(), tolerances.size_floor * largest)


class Stationarity(NamedTuple):
    """The backward error of a gradient.

    Attributes:
        effect: The most by which one variable, changed by its own size, changes the objective.
        excused: The variables that pass only for having next to no effect beside that one.
    """

    error: Tensor
    effect: Tensor
    excused: Tensor


def stationarity(
    gradient: Tensor,
    rates: Tensor,
    sizes: Tensor,
    tolerances: Tolerances,
    room: Tensor | None = None,
) -> Stationarity:
    """Measure each entry of a gradient against its rate of change.

    Args:
        rates: How much each entry changes as all variables do by their `sizes`, plus its terms.
        room: How far each variable can move downhill before it meets a bound.
    """
    effects, componentwise = rates * sizes, ratios(gradient, rates)
    effect = most(effects)
    if room is not None:
        # A large price that holds its variable at a bound must not set the scale for the others.
        free = most(effects * (room > tolerances.reduced_stationarity * sizes))
        effect = free.where(free > 0, effect)
        componentwise = componentwise.minimum(ratios(room, sizes))
    # A variable that symmetry holds at zero has only noise for its size and its gradient.
    floor = tolerances.effect_floor * effect / sizes.where(sizes > 0, math.inf)
    errors = componentwise.minimum(ratios(gradient, rates + floor))
    return Stationarity(
        most(errors), effect, componentwise > errors.clamp(min=tolerances.reduced_stationarity)
    )


def complementarity(values: Tensor, rates: Tensor, multipliers: Tensor, effect: Tensor) -> Tensor:
    """Measure the slack of each constraint against its `rates`, or its worth against `effect`."""
    return most(torch.minimum(ratios(values, rates), ratios(multipliers * values, effect)))


def feasibility_moves(x: Tensor, sizes: Tensor, one: Scalar, tolerances: Tolerances) -> Tensor:
    """Return two moves of x: the one that `infeasibility` is relative to, and that of rounding.

    The first is the variables' `sizes`, but no more than `one`, which is 1 in the user's units. A
    gap between two constraints is then no smaller for being far from the origin.
    """
    return torch.stack([sizes.clamp(max=one), tolerances.point_rounding * x.abs()])


def infeasibility(excess: Tensor, changes: Tensor) -> Tensor:
    """Measure the violations, given the `changes` that the `feasibility_moves` could make."""
    return most(ratios((excess.abs() - changes[1]).clamp(min=0), changes[0]))


def step_lengths(
    step: Tensor, x: Tensor, largest: Tensor, tolerances: Tolerances
) -> tuple[Tensor, Tensor]:
    """Measure Newton's step against the `present_sizes`, and against x for as long as double
    precision can tell that from zero beside its `largest`."""
    strict = torch.maximum(x.abs(), tolerances_for(0.0).point_rounding * largest)
    return most(ratios(step, present_sizes(x, largest, tolerances))), most(ratios(step, strict))


def shows_violation(distance: float, violation: float, eps: float) -> bool:
    """Return whether a start's violation would still show at this distance from it.

    Further off, terms that cancel can round it away, so a point there proves no feasibility.
    """
    return 100 * eps * distance <= violation


def has_grown(now: Scalar, before: Scalar, tolerances: Tolerances) -> Scalar:
    """Return whether a distance or a reduction has grown enough to look for a limit to it."""
    return now > tolerances.growth * maximum(abs(before), 1.0)


def suspect_value(first: Scalar, tolerances: Tolerances) -> Scalar:
    """Return the value below which an objective that began at `first` may have no limit."""
    return -tolerances.runaway * maximum(abs(first), 1.0)


def has_run_away(
    distance: Scalar, size: Scalar, value: Scalar, first: Scalar, tolerances: Tolerances
) -> Scalar:
    """Return whether x has gone further from a start of this `size` than any solution would lie,
    in directions that no bound ends, and the value has fallen as far from the `first`."""
    far = distance > tolerances.runaway * maximum(size, 1.0)
    return far & (value < suspect_value(first, tolerances))


def falls_steadily(values: Sequence[Scalar], decades: Sequence[Scalar]) -> Scalar:
    """Return whether the last three values along a ray fall at least as a logarithm does.

    `decades` are the logarithms of their distances.
    """
    (a, b, c), (near, middle, far) = values[-3:], decades[-3:]
    return (b < a) & (2 * (b - c) * (middle - near) >= (a - b) * (far - middle))
