"""Long steps that show what derivatives cannot: a way off a saddle or plateau, or an endless fall.

They serve one problem, whose numbers are Python's, and a batch, whose numbers are columns.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.scalars import Scalar, any_of, is_finite, minimum, negated, per_problem, where
from torchopt2.linalg.spectrum import Direction
from torchopt2.linalg.stacks import most
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.domain import tentatively
from torchopt2.termination import measures
from torchopt2.termination.tolerances import Tolerances

Values = Callable[[Tensor], Scalar]
"""Gives the objective at the end of a step, or infinity or NaN where that is not allowed."""

# As multiples of the variables' sizes. A simulation may cost more the larger its parameters are, so
# steps go far only where those sizes are in doubt.
_LENGTHS = (0.01, 0.03, 0.1, *(0.3 * 1.7**k for k in range(10)))
_FAR = tuple(10.0**k for k in range(2, 17, 2))
_SHORTER = tuple(0.01 / 4.0**k for k in range(1, 16))
_BISECTIONS = 8
_RAY = (0, *(0.5**k for k in range(7, -1, -1)))  # fractions of the decades up to the horizon


def positive_sizes(sizes: Tensor) -> Tensor:
    """Return the sizes, with 1 for each that is zero or only rounding beside the largest."""
    return sizes.where(sizes > torch.finfo(sizes.dtype).eps ** 2 * most(sizes), 1.0)


def inward(x: Tensor, bounds: Bounds | None) -> Tensor | None:
    """Return 1 for each variable on its lower bound, -1 on its upper one, and otherwise 0."""
    return None if bounds is None else (x <= bounds.lower).to(x) - (x >= bounds.upper).to(x)


def lowest_along(
    values: Values,
    value: Scalar,
    directions: Iterable[Direction],
    sizes: Tensor,
    margin: Scalar,
    slopes: Tensor | None = None,
) -> tuple[Tensor, Scalar]:
    """Return a step that lowers the value by more than `margin`, and whether one was found.

    Each direction is followed both ways by ever longer steps, until the value rises. If it has
    negative curvature, shorter ones are tried too.

    Args:
        slopes: A reduction that a gradient of this size would explain does not count.
    """
    best, lowest = torch.zeros_like(sizes), value

    def attempt(step: Tensor, going: Scalar) -> Scalar:
        nonlocal best, lowest
        trial = tentatively(lambda: values(step * going), math.nan)
        explained = 0.0 if slopes is None else per_problem((slopes * step.abs()).sum(-1, True))
        lower = going & (trial < lowest) & (trial < value - margin - explained)
        lower = lower & (trial > -math.inf)
        best, lowest = where(lower, step, best), where(lower, trial, lowest)
        return trial

    for vector, curvature, far in directions:
        length = per_problem(most(measures.ratios(vector, sizes)))
        usable = (length > 0) & (length < math.inf)
        length = where(usable, length, 1.0)
        for unit in (vector / length, vector / -length):
            going = usable & (lowest == value)
            for multiple in _LENGTHS + _FAR * (far or any_of(curvature < 0)):
                if not any_of(going):
                    break
                trial = attempt(multiple * unit, going)
                # Once the way down is known, the method follows it better.
                going = going & where(lowest == value, trial <= value + margin, trial == lowest)
                going = going & ((lowest == value) | (multiple < 0.5))
            for multiple in _SHORTER:
                expected = -curvature * (multiple / length) * (multiple / length) / 2
                if not any_of(going := usable & (lowest == value) & (expected > 4 * margin)):
                    break
                attempt(multiple * unit, going)
    return best, lowest < value


class Outlook(NamedTuple):
    """Whether the objective falls without limit along a ray, and whether it falls to zero."""

    unbounded: Scalar
    faded: Scalar


class Trajectory(NamedTuple):
    """Where a run began and where it is, with the values there."""

    start: Tensor
    first: Scalar
    x: Tensor
    value: Scalar
    bounds: Bounds | None

    @property
    def distance(self) -> Scalar:
        """How far x is from the start, in the directions that no bound ends."""
        return per_problem(most(_open_part(self.x - self.start, self.bounds).abs()))


def is_suspect(
    trajectory: Trajectory, followed: Scalar, reached: Scalar, tolerances: Tolerances
) -> Scalar:
    """Return whether a ray is worth following: the value has fallen far below the one at which the
    last ray was `followed`, or x has gone far beyond the distance that was `reached` then."""
    far = measures.has_grown(trajectory.distance, reached, tolerances)
    return (trajectory.value < trajectory.first) & (
        far | measures.has_grown(-trajectory.value, followed, tolerances)
    )


def has_run_away(trajectory: Trajectory, tolerances: Tolerances) -> Scalar:
    """Return whether the iterates themselves show that the objective has no limit."""
    distance, size = trajectory.distance, per_problem(most(trajectory.start.abs()))
    return measures.has_run_away(distance, size, trajectory.value, trajectory.first, tolerances)


def look_ahead(values: Values, trajectory: Trajectory, tolerances: Tolerances) -> Outlook:
    """Follow the way on to the horizon, for as long as the value falls.

    A second ray moves only the variables that have gone furthest, since others may have settled.
    """
    whole = _open_part(trajectory.x - trajectory.start, trajectory.bounds)
    leading = whole * (whole.abs() >= tolerances.size_floor * most(whole.abs()))
    outlook, turned = _follow(values, trajectory.value, trajectory.x, whole, tolerances, True)
    again = negated(outlook.unbounded | outlook.faded) & per_problem(
        (leading != whole).any(-1, True)
    )
    other, turned_too = _follow(values, trajectory.value, trajectory.x, leading, tolerances, again)
    # A curved feasible set has no rays, but then none shows a minimum ahead either.
    has_left = has_run_away(trajectory, tolerances) & negated(where(again, turned_too, turned))
    return Outlook(has_left | outlook.unbounded | other.unbounded, outlook.faded | other.faded)


def _open_part(step: Tensor, bounds: Bounds | None) -> Tensor:
    """Return a step without the entries that lead toward a finite bound."""
    if bounds is None:
        return step
    return step * torch.where(step > 0, bounds.upper, bounds.lower).isinf()


def _follow(
    values: Values, value: Scalar, x: Tensor, ray: Tensor, tolerances: Tolerances, going: Scalar
) -> tuple[Outlook, Scalar]:
    """Return what one ray shows, and whether the objective turned upward on it."""
    length, size = most(ray.abs()), most((x * (ray != 0)).abs()).maximum(most(ray.abs()))
    room = per_problem((tolerances.horizon / size).log10())
    going = going & per_problem(length > 0) & (room > 1)
    unit, table, turned = (ray / length).nan_to_num(), list[Scalar](), going & False
    # The last decade with a finite value, and the first without.
    reached, beyond = 0.0, math.inf

    def attempt(decade: Scalar, trying: Scalar) -> None:
        nonlocal value, going, turned, reached, beyond
        step = unit * (size * 10.0 ** where(trying, decade, 0.0)) * trying
        trial = tentatively(partial(values, step), math.nan)
        finite, rose = trying & is_finite(trial), trying & (trial > value)
        turned, going = turned | (rose & finite), going & negated(rose)
        value, reached = where(finite, trial, value), where(finite, decade, reached)
        beyond = where(trying & negated(finite), minimum(decade, beyond), beyond)

    # The points divide what is left of the range, however far x has come already.
    decades = [fraction * room for fraction in _RAY]
    for decade in decades:
        if not any_of(going):
            return Outlook(going, going), turned
        attempt(decade, going)
        table.append(value)
    whole = going & (beyond == math.inf)
    # A function may overflow for any reason, so it counts only if its value was about to.
    for _ in range(_BISECTIONS):
        if any_of(trying := going & negated(whole) & (value > -tolerances.horizon)):
            attempt((reached + beyond) / 2, trying)
    steady = whole & measures.falls_steadily(table, decades)
    overflows = going & negated(whole) & (value <= -tolerances.horizon)
    return Outlook(steady | overflows, going & (value == 0)), turned
