"""Whether a constrained problem's objective falls without limit."""

from __future__ import annotations

import math

from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.optim.constrained.active_set import project
from torchopt2.optim.constrained.evidence import BackwardErrors
from torchopt2.optim.constrained.state import CommonState
from torchopt2.problems import probes
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.termination.tolerances import tolerances_for


def is_suspect(problem: ConstrainedProblem, sample: Sample, shared: CommonState) -> bool:
    """Return whether the objective has fallen, or x has gone, far since that was last so."""
    if not sample.value < shared.first_value:
        return False
    trajectory = _trajectory(problem, sample, shared)
    if suspect := probes.is_suspect(
        trajectory, shared.followed, shared.reached, tolerances_for(problem.eps)
    ):
        shared.followed, shared.reached = sample.value, max(shared.reached, trajectory.distance)
    return suspect


def has_no_limit(
    problem: ConstrainedProblem, sample: Sample, errors: BackwardErrors, shared: CommonState
) -> bool:
    """Return whether the descent to a feasible sample goes on for ever, along feasible points."""
    tolerances = tolerances_for(problem.eps)

    def is_feasible(end: Sample) -> bool:
        return errors.infeasibility_of(end) <= tolerances.reduced_feasibility

    def value(step: Tensor) -> float:
        end = problem.sample(sample.x + step)
        if not is_feasible(end):
            # On a curved set it may land anywhere, so it counts only if it is still on the ray.
            end, aim = project(problem, end), end.x
            if not (is_feasible(end) and norm(end.x - aim) <= tolerances.size_floor * norm(step)):
                return math.inf
        return end.value

    return probes.look_ahead(value, _trajectory(problem, sample, shared), tolerances).unbounded


def _trajectory(
    problem: ConstrainedProblem, sample: Sample, shared: CommonState
) -> probes.Trajectory:
    assert shared.x0 is not None
    return probes.Trajectory(shared.x0, shared.first_value, sample.x, sample.value, problem.bounds)
