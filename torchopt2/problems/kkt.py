"""The residual of the Karush-Kuhn-Tucker (KKT) conditions at a point, given multipliers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.constraints import Bounds


@dataclass(frozen=True, slots=True)
class Optimality:
    """Multipliers, and the largest entry of the KKT residual that they leave.

    Attributes:
        slope: The Lagrangian's gradient without the bounds' part.
        shown: The residual in the user's units.
        restoring: The multipliers are those of the least violation, and the objective has none.
        sampled: The slope combines the gradients at several nearby points.
        premature: A barrier still holds the point away from the solution.
    """

    residual: float
    multipliers: Tensor
    of_bounds: Tensor | None
    slope: Tensor
    shown: float
    restoring: bool = False
    sampled: bool = False
    premature: bool = False

    @property
    def free_slope(self) -> Tensor:
        """The Lagrangian's gradient, less what the bounds hold back."""
        return self.slope if self.of_bounds is None else self.slope + self.of_bounds


def optimality(
    problem: ConstrainedProblem,
    sample: Sample,
    multipliers: Tensor,
    slope: Tensor,
    restoring: bool = False,
) -> Optimality:
    """Return the KKT residual, given the Lagrangian's gradient without the bounds' part."""
    residual, of_bounds = _residual(problem, sample, multipliers, slope, problem.bounds)
    optimality = Optimality(residual, multipliers, of_bounds, slope, residual, restoring)
    if not problem.rescaled:
        return optimality
    y, given = given_multipliers(problem, replace(optimality, of_bounds=slope))
    assert given is not None
    shown = _residual(problem, problem.as_given(sample), y, given, problem.given_bounds)[0]
    return replace(optimality, shown=shown)


def given_multipliers(
    problem: ConstrainedProblem, optimality: Optimality
) -> tuple[Tensor, Tensor | None]:
    """Return the multipliers of the constraints and of the bounds, in the user's units."""
    y, factor = optimality.multipliers, problem.objective_unit
    if not problem.rescaled:
        return y, optimality.of_bounds
    rows = torch.ones_like(y) if problem.constraint_units is None else problem.constraint_units
    if optimality.restoring:
        factor = float(y.abs().max()) / (float((y / rows).abs().max()) or 1.0)
    of_bounds = (
        None if optimality.of_bounds is None else problem.inward(optimality.of_bounds) * factor
    )
    return y * factor / rows, of_bounds


def _residual(
    problem: ConstrainedProblem,
    sample: Sample,
    multipliers: Tensor,
    slope: Tensor,
    bounds: Bounds | None,
) -> tuple[float, Tensor | None]:
    """Return the largest entry of the KKT residual, and the bounds' multipliers."""
    of_bounds, errors = None, [sample.violation]
    if bounds is not None:
        room = bounds.room(sample.x, slope)
        active = room < slope.abs().clamp(max=1)
        of_bounds, slope = torch.where(active, -slope, 0.0), torch.where(active, 0.0, slope)
        errors.append(float(torch.where(active, room * of_bounds.abs().clamp(min=1), 0.0).max()))
    if len(multipliers):
        # For an equality this is the error in f, which a tiny constraint would not show.
        gaps = (multipliers * sample.constraints).abs()
        gaps[problem.constraints.inequalities :] /= max(1.0, abs(sample.value))
        errors.append(float(gaps.max()))
    errors.append(problem.layout.largest(slope))
    return math.nan if math.isnan(sum(errors)) else max(errors), of_bounds
