"""What Levenberg-Marquardt needs from a linear solver, and its steps along a curved valley."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torchopt2.optim.base.trust_step import GOOD_RATIO, Proposal
from torchopt2.problems.smooth import Point

_PROBE = 0.1  # the fraction of a step at which its second derivative is measured


class Model:
    """The model |r + Jp|²/2 at one point.

    Attributes:
        radius: One for the first step.
        soft: A radius stands for the reciprocal of the damping, and not for a length.
        corrections: How often a step may be corrected. The dearer the model, the more.
        probes: A first correction comes from the second derivative.
    """

    radius: float
    soft = probes = False
    corrections = 0

    def propose(self, radius: float) -> Proposal:
        raise NotImplementedError

    def correction(self, step: Tensor, change: Tensor) -> Tensor:
        """Return the move that makes good what the residual's `change` over a step has beyond the
        linear one, at the last proposal's damping."""
        raise NotImplementedError

    def bent(self, step: Tensor, correction: Tensor) -> Tensor | None:
        """Return a proposed step with its correction, or None if that is not to be trusted."""
        return step + correction


def accelerated(
    problem: Any, point: Point, residual: Tensor, model: Model, radius: float
) -> Proposal:
    """Return a step that follows the residual's curvature, with the straight one's prediction.

    The first correction is the geodesic acceleration of Transtrum and Sethna (2012). While the step
    falls short of the prediction, it is corrected anew from the residual at its end.
    """
    proposal = model.propose(radius)
    if not (model.corrections and proposal.decrease > 100 * problem.noise(point.value)):
        return proposal

    def visit(step: Tensor | None) -> tuple[float, Tensor, Tensor]:
        """Return the decrease at a step's end, the step, and the residual's change."""
        if step is None:
            return -math.inf, straight, residual
        change = problem.residual_at(point.x + step) - residual
        decrease = -float(change.dot(residual + change / 2))
        return -math.inf if math.isnan(decrease) else decrease, step, change

    straight, enough = proposal.step, (1 + GOOD_RATIO) / 2 * proposal.decrease
    if model.probes:
        decrease, step, change = visit(_PROBE * straight)
        if decrease > -math.inf:
            correction = model.correction(step, change) / _PROBE**2
            decrease, step, change = visit(model.bent(straight, correction))
    else:
        proposal = proposal._replace(end=(end := problem.evaluate(point.x + straight)))
        if not (end.finite and (decrease := point.value - end.value) < enough):
            return proposal
        step, change = straight, problem.residual_of(end) - residual
    for _ in range(model.corrections):
        if not -math.inf < decrease < enough:
            break
        better = visit(model.bent(straight, model.correction(step, change)))
        if not better[0] > decrease:
            break
        decrease, step, change = better
    bent = step is not straight and decrease > -math.inf
    return proposal._replace(step=step, end=None) if bent else proposal
