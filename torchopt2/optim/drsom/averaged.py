"""What a closure adds to the minibatch step: a model of the curvature, averaged over batches.

Now and then the quadratic model on the descent direction u and the momentum d is measured, tested
and averaged in. Its minimizer a₁·u + a₂·d within the trust region brackets the rates. They are at
least a₁ while the steps go downhill. Along its own gradient a small batch curves far more than the
data does, so the upper end is many times the longest of the model's steps. It does not follow them
down, because a network sharpens until it resists the step size that it is given.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from torchopt2.closures.objective import Objective
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.vector import Vector, real_size
from torchopt2.optim.base.optimizer import state_vector
from torchopt2.optim.base.trust_step import next_radius
from torchopt2.optim.drsom import subspace
from torchopt2.optim.drsom.subspace import SubspaceModel
from torchopt2.optim.stochastic.rates import Bracket
from torchopt2.optim.stochastic.step import Step

FIRST_MEASUREMENTS = 10  # they come at every step
MODEL_WEIGHT = 0.2  # of a new measurement in the average
REACH = 32.0  # the most that a step may be, in lengths of the model's longest
FIRST_RADIUS = 1e-3  # per coordinate
PROBE_FRACTION = 0.25  # of the model's step
CAUTIOUS_STEPS = 50
CHECK_INTERVAL = 10  # measurements between comparisons of the loss's values with its gradient
INTERPOLATION_TOLERANCE = 0.05  # on their difference, which interpolation magnifies eightfold
RATIO_TOLERANCE = 0.25
KEPT_ENTRIES = 1 << 22  # a model of up to this size keeps its last step, to retreat along


@dataclass
class AveragedModel:
    """The averaged `SubspaceModel` and its trust region, as the numbers that a state holds.

    Attributes:
        slope_error: How far the slope of the loss's values was from its gradient.
        model_step, model_length: The model's minimizer, and its length.
        reach: The peak of that length.
        cautious_until: Up to this step, after a trial that was not finite, every step is measured
            and tried first.
    """

    measurements: int = 0
    c: list[float] = field(default_factory=lambda: [0.0] * 2)
    Q: list[float] = field(default_factory=lambda: [0.0] * 4)
    G: list[float] = field(default_factory=lambda: [0.0] * 4)
    radius: float = 0.0
    ratio: float = 0.0
    slope_error: float = 0.0
    model_step: list[float] = field(default_factory=lambda: [0.0] * 2)
    model_length: float = 0.0
    reach: float = 0.0
    cautious_until: int = 0

    @classmethod
    def of(cls, memory: dict[str, Any]) -> AveragedModel:
        return cls(**{f.name: memory[f.name] for f in fields(cls)})

    @property
    def bracket(self) -> Bracket | None:
        if not (self.reach and self.G[0]):
            return None
        return Bracket(max(0.0, self.model_step[0]), REACH * self.reach / math.sqrt(self.G[0]))

    def measure(self, step: Step) -> tuple[str, float] | None:
        """Measure and test the model. Returns the method, and the fraction of the step to take."""
        objective, options, rates = step.objective, step.options, step.rates()
        previous = state_vector(objective.space, step.states, "direction")
        directions = [step.descent(rates / rates.max()), previous]

        first = FIRST_RADIUS * math.sqrt(real_size(objective.params))
        radius = self.radius or options["radius"] or first
        size, eps = subspace.point_norm(objective), subspace.precision(objective)
        least = eps ** (2 / 3) * size  # closer probes would drown in rounding
        distance = max(PROBE_FRACTION * min(radius, self.model_length or radius), least)
        method = self._method(objective, options["curvature"], directions[0], distance)
        measurement = subspace.measure(objective, directions, method, distance, 4 * eps * size)
        if measurement is None:
            return None

        model = measurement.model.convex()
        radius = min(radius, measurement.edge)
        trial = model.subproblem().solve(radius)
        if objective.has_closure:
            by_values = self.slope_error < RATIO_TOLERANCE
            test = subspace.reduction_ratio if by_values else subspace.slope_ratio
            self.ratio = test(objective, directions, trial)
            limiting = trial.length > 0.9 * radius
            radius = next_radius(radius, trial.length, self.ratio, limiting=limiting)
        else:
            radius = subspace.untested_radius(radius, trial.length, size)
        if measurement.edge < math.inf or self.ratio == -math.inf:
            self.cautious_until = step.number + CAUTIOUS_STEPS
        self._absorb(model, radius)

        step.bracket, fraction = self.bracket, 1.0
        if objective.has_closure and step.number <= self.cautious_until:
            fraction = self._finite_fraction(step, directions)
        return (measurement.method, fraction) if fraction else None

    def _method(self, objective: Objective, method: str, descent: Vector, distance: float) -> str:
        """Return how to measure curvature, checking at times that values follow the gradient."""
        if not objective.has_closure:
            return "exact"
        if self.measurements < FIRST_MEASUREMENTS or self.measurements % CHECK_INTERVAL == 0:
            # Close by, where the loss's third derivative does not pass for an error.
            self.slope_error = subspace.slope_error(objective, descent, distance / 2)
        misleading = self.slope_error > INTERPOLATION_TOLERANCE
        return "differences" if method == "auto" and misleading else method

    def _absorb(self, model: SubspaceModel, radius: float) -> None:
        """Average a measured model in, and minimize the average."""
        self.measurements += 1
        c, Q, G = np.array(self.c), np.reshape(self.Q, (2, 2)), np.reshape(self.G, (2, 2))
        weight = max(MODEL_WEIGHT, 1 / self.measurements)
        model = replace(model, c=c, Q=Q, G=G).toward(model, weight)
        self.c, self.Q, self.G = (a.ravel().tolist() for a in (model.c, model.Q, model.G))
        best = model.subproblem().solve(radius)
        self.model_step, self.model_length = best.step.tolist(), best.length
        self.radius = min(radius, 2 * best.length) or radius
        self.reach = max(self.reach, best.length)

    def _finite_fraction(self, step: Step, directions: Sequence[Vector]) -> float:
        """Return the largest fraction of the step, by halving, at which the loss is finite."""
        sizes = step.step_sizes(float(step.rates().max()))
        for halvings in range(30):
            fraction = 0.5**halvings
            pairs = zip(sizes, directions, strict=True)
            move = [([fraction * a * f for f in step.factors], d) for a, d in pairs]
            if math.isfinite(step.objective.value_at(move)):
                if halvings:
                    self.cautious_until = step.number + CAUTIOUS_STEPS
                return fraction
        return 0.0


def is_due(options: dict[str, Any]) -> bool:
    """Return whether the coming step, if it has a closure, is to measure the model."""
    step, memory, interval = options["step"] + 1, options["memory"], options["interval"]
    if step <= options["warmup"]:
        interval = max(1, interval // 2)
    early = memory["measurements"] < FIRST_MEASUREMENTS
    return early or step % interval == 0 or step <= memory["cautious_until"]


def retreat(objective: Objective, last: Vector, previous: Vector, options: dict[str, Any]) -> None:
    """Shorten the `last` step if it, and not the batch, is why the loss is not finite.

    Ordinary steps are taken untried, so this is the first sight of such a step's trial point. The
    `previous` momentum is shortened with it.
    """

    def finite(back: float) -> bool:
        return math.isfinite(objective.value_at([(-back, last)]))

    if not finite(1.0) or math.isfinite(objective.value_at()):
        return
    back = next(b for b in (0.5, 0.75, 0.875, 0.9375, 1.0) if b == 1 or finite(b))
    with uninterrupted():
        objective.advance(last, [-back] * len(objective.params))
        last.scale_(1 - back)
        previous.scale_(1 - back)
        cautious_until = options["step"] + CAUTIOUS_STEPS
        options["memory"] = {**options["memory"], "cautious_until": cautious_until}
