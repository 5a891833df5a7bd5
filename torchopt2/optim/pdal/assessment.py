"""How near a point is to a solution, or in restoration to the least violation."""

from __future__ import annotations

from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.problems import kkt
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality

STALL_ADVICE = (
    "The tolerance may be finer than rounding allows, or a function not smooth: method='sqp' "
    "takes those."
)


def assess(problem: ConstrainedProblem, sample: Sample, multipliers: Tensor | None) -> Optimality:
    """Return the KKT residual. Without multipliers it is that of the least violation."""
    if multipliers is not None:
        slope = problem.gradient(sample) + problem.combine(sample, multipliers)
        return kkt.optimality(problem, sample, multipliers, slope)
    scaled = problem.constraints.excess(sample.constraints) / sample.violation
    return kkt.optimality(problem, sample, scaled, problem.combine(sample, scaled), True)


def is_least_violation(
    problem: ConstrainedProblem, sample: Sample, optimality: Optimality, decrease: float | None
) -> bool:
    """Return whether, to first order, no point for a long way around has a lower violation.

    `decrease` is the fraction of the violation that the last step removed, or None if it failed.
    """
    y, slope = optimality.multipliers, norm(optimality.free_slope)
    tol = problem.tol ** (0.5 if decrease is None else 1)
    # Far from the origin, rounding keeps the slope from getting as small as the next test asks.
    if decrease is None and slope <= tol * norm(y * problem.row_lengths(sample)):
        return True
    if slope * (1 + norm(sample.x)) > tol * float(y.dot(sample.constraints)):
        return False
    # A feasible set far away looks the same, but then steps still make progress.
    return decrease is None or slope == 0 or decrease < tol
