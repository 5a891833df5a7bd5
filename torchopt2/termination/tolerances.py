"""Every number on which the status of a nonlinear solve depends."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import torch

from torchopt2.core.scalars import Scalar


@dataclass(frozen=True, kw_only=True)
class Tolerances:
    """The tolerances for one precision. Pairs of figures are for float64 and float32.

    Attributes:
        absolute: What stands in for `tol` where a method needs one: 1e-6 and 1e-4.
        stationarity: The backward error of a solution: 1e-8 and 2e-6. From values alone it is 1e-6
            and 1e-4. Where Newton's step is matrix-free, and so costly, it is the reduced one,
            and that step gains the last digits.
        reduction: The fraction of the objective that Newton's step may still remove: 1e-8 and 2e-6,
            or from values alone 1e-6 and 1e-4.
        reduced_stationarity: Both of those once no step helps: 1e-6 and 3e-4. From values alone
            3e-5 and 1e-2. It also bounds Newton's step, relative to the variables.
        feasibility: The move of x that may be needed to meet a constraint: 1e-8 and 1e-5. It is
            relative to variables below 1, and absolute for larger ones.
        reduced_feasibility: The same once no step helps: 1e-6 and 1e-4.
        point_rounding: The relative move of x that rounding accounts for: 1e-13 and 5e-7.
        value_rounding: The same for a difference of two values: 50 rounding units.
        underflow: The difference of values that underflow can hide.
        curvature: The fraction of the largest eigenvalue below which one counts as zero: 1e-7 and
            4e-5.
        size_floor: A variable that tends to zero keeps this fraction of its largest size.
        effect_floor: A variable counts as having at least this fraction of the largest effect that
            any has on the objective. From values alone it is 0.1.
        vanishing: A value seems to tend to zero if Newton's step would remove this fraction of it.
        flat: Newton's step is probed further if its curvature, over a step as long as the
            variables, changes the objective by less than this fraction of its scale.
        confirmations: After so many Newton steps from points that pass every other test, the
            length of the step counts for less.
        progress: A residual makes progress if it falls below this fraction of its lowest.
        pause: After so many iterations without progress, the point is tested. A method that
            converges as Newton's does has then stalled.
        patience: The same for any other method, which gets a further iteration for every four
            that came before its last progress.
        level_violation: The violation counts as level while it changes by less than this fraction.
        returns: How often a run may go back to a better point before it has stalled.
        growth: A point or a reduction that has grown by this factor is suspected of having no
            limit.
        runaway: If both have grown by this factor, they have none: 1e20 and 1e15.
        horizon: The distance to which a ray is followed, just short of where squares overflow.
    """

    absolute: float
    stationarity: float
    reduction: float
    reduced_stationarity: float
    feasibility: float
    reduced_feasibility: float
    point_rounding: float
    value_rounding: float
    underflow: float
    curvature: float
    size_floor: float = 1e-2
    effect_floor: float = 1e-4
    vanishing: float = 0.05
    flat: float = 0.1
    confirmations: int = 3
    progress: float = 0.9
    pause: int = 4
    patience: int = 50
    level_violation: float = 1e-2
    returns: int = 8
    growth: float = 1e3
    runaway: float
    horizon: float

    def noise(self, value: Scalar) -> Scalar:
        """Return the difference that rounding can hide between two values of this size."""
        return self.value_rounding * abs(value) + self.underflow


@cache
def tolerances_for(eps: float, values_only: bool = False, matrix_free: bool = False) -> Tolerances:
    """Return the tolerances for a function with this rounding unit."""
    double = eps < 1e-10
    limits, absolute = torch.finfo(torch.float64 if double else torch.float32), max(1e-4, eps)
    exact = Tolerances(
        absolute=1e-6 if double else absolute,
        stationarity=min(max(1e-8, 16 * eps), 0.05),
        reduction=min(max(1e-8, 16 * eps), 0.05),
        reduced_stationarity=min(max(1e-6, 2500 * eps), 0.1),
        feasibility=1e-8 if double else max(1e-5, eps),
        reduced_feasibility=1e-6 if double else absolute,
        point_rounding=max(1e-13, 4 * eps),
        value_rounding=50 * eps,
        underflow=100 * limits.tiny,
        curvature=max(1e-7, 300 * eps),
        runaway=1e20 if double else 1e15,
        horizon=limits.max**0.5 / 100,
    )
    if values_only:
        errors = {"stationarity": exact.absolute, "reduction": exact.absolute, "effect_floor": 0.1}
        return replace(exact, reduced_stationarity=30 * exact.reduced_stationarity, **errors)  # type: ignore[arg-type]
    return replace(exact, stationarity=exact.reduced_stationarity) if matrix_free else exact


def default_tolerance(eps: float) -> float:
    """Return 1e-6 in float64, 1e-4 in float32, and the rounding unit in anything coarser."""
    return tolerances_for(eps).absolute
