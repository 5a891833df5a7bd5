"""Looking for a smaller violation, before a problem is called infeasible."""

from __future__ import annotations

import math

import torch

from torchopt2.core.flat import noise_like
from torchopt2.linalg.spectrum import Direction, mixtures
from torchopt2.optim.constrained.state import CommonState
from torchopt2.problems import probes
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.termination.tolerances import Tolerances

# The fraction by which two stationary violations must differ.
_CLEARLY = Tolerances.level_violation / 10


def violation(problem: ConstrainedProblem, sample: Sample, order: int) -> float:
    """Return the norm of the violations that a method's restoration minimizes."""
    excess = problem.constraints.excess(sample.constraints)
    return float(torch.linalg.vector_norm(excess, order)) if sample.finite else math.inf


def less_violated_before(
    problem: ConstrainedProblem, sample: Sample, order: int, shared: CommonState
) -> Sample | None:
    """Return an earlier iterate whose violation is clearly lower, if there is one."""
    wanted = (1 - _CLEARLY) * violation(problem, sample, order)
    for x in (problem.inward(shared.iterate("most_feasible")["x"]), shared.least_x):
        if x is not None and violation(problem, seen := problem.sample(x), order) < wanted:
            return seen
    return None


def less_violated_nearby(
    problem: ConstrainedProblem, sample: Sample, order: int, shared: CommonState
) -> Sample | None:
    """Return a point to go on from, where the violation is stationary, or None if it is least.

    A maximum or a saddle point shows when restoration begins again from a point nearby, and a
    plateau when long steps cross it.
    """
    x, here = sample.x, violation(problem, sample, order)
    if here < (1 - _CLEARLY) * shared.least_violation:
        shared.least_violation, shared.least_x = here, x
        shift = problem.inwards(x, noise_like(x, shared.challenges) * (1 + x.abs()) / 100)
        shared.challenges += 1
        for size in (3, -3, 1e-2, -1e-2):
            if (nearby := problem.sample(x + size * shift)).finite:
                return nearby
    sizes = 1 + x.abs()
    step, lowered = probes.lowest_along(
        lambda step: violation(problem, problem.sample(x + step), order),
        here,
        [
            Direction(vector * sizes, far=True)
            for vector in mixtures(x, probes.inward(x, problem.bounds))
        ],
        sizes,
        Tolerances.level_violation * here,
    )
    return problem.sample(x + step) if lowered else None
