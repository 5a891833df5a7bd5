"""The quadratic model of the loss on a few directions, and the test of how far to trust it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchopt2.closures import curvature
from torchopt2.closures.objective import Objective
from torchopt2.core.scalars import read
from torchopt2.core.vector import Array, Vector, gram, inner
from torchopt2.linalg.trust_region import ModelMinimizer, Subproblem


@dataclass(frozen=True)
class StepInfo:
    """What the last call of `step` did, for logging. Every field is a plain Python value.

    Attributes:
        accepted: Whether the parameters were updated. If not, the batch was not finite or no
            trial step lowered the loss.
        step_sizes: The factors of the descent direction and of the previous step or momentum.
        multiplier: The built-in decay. The update is `lr * multiplier` times the step.
        length: The Euclidean length of the step.
        ratio: Actual over predicted decrease in the latest ratio test; NaN if there was none.
        radius: The trust-region radius.
        curvature: How curvature was measured on this step, or None if it was not.
        rate: The highest of the learning rates that minibatch DRSOM has found, on Adam's scale.
    """

    accepted: bool = False
    step_sizes: tuple[float, float] = (0.0, 0.0)
    multiplier: float = 0.0
    length: float = 0.0
    ratio: float = math.nan
    radius: float = math.nan
    curvature: str | None = None
    rate: float = math.nan

    def on_host(self) -> StepInfo:
        """Return this with plain values, where a step has left some on its device."""
        if not isinstance(self.accepted, torch.Tensor):
            return self
        accepted, a, b, length, rate = read(
            [self.accepted, *self.step_sizes, self.length, self.rate]
        )
        known = replace(self, accepted=True, step_sizes=(a, b), length=length, rate=rate)
        return known if accepted else StepInfo()


@dataclass(frozen=True)
class SubspaceModel:
    """loss(x + Da) ≈ loss(x) + c·a + a·Qa/2, where the step Da has squared length a·Ga."""

    c: Array
    Q: Array
    G: Array
    rtol: float
    """The fraction of G's largest eigenvalue below which directions count as dependent."""

    def subproblem(self) -> Subproblem:
        return Subproblem(self.c, self.Q, self.G, rtol=self.rtol)

    def convex(self) -> SubspaceModel:
        """Return the model with negative curvature mirrored to positive."""
        return replace(self, Q=self.subproblem().absolute_curvature())

    def toward(self, other: SubspaceModel, weight: float) -> SubspaceModel:
        """Return a weighted average of two models."""
        pairs = ((self.c, other.c), (self.Q, other.Q), (self.G, other.G))
        c, Q, G = (old + weight * (new - old) for old, new in pairs)
        return SubspaceModel(c, Q, G, other.rtol)

    def length(self, step: Array) -> float:
        return math.sqrt(max(0.0, float(step @ self.G @ step)))


@dataclass(frozen=True)
class Measurement:
    model: SubspaceModel
    method: str
    edge: float
    """A distance at which the loss was not finite; infinite if none was met."""


def precision(objective: Objective) -> float:
    """Return the rounding unit of the coarsest parameter."""
    return max(torch.finfo(dtype).eps for dtype in {p.dtype for p in objective.params})


def point_norm(objective: Objective) -> float:
    return objective.space.vector(objective.params).norm()


def measure(
    objective: Objective, directions: Sequence[Vector], method: str, distance: float, least: float
) -> Measurement | None:
    """Build the model, probing the loss `distance` away, or closer where it is not finite,
    but not closer than `least`.

    `auto` interpolates, the cheapest way, unless rounding would swamp the differences of values.
    Returns None if no finite model can be had.
    """
    G, c = gram(directions, objective.true_gradient)
    if not (np.isfinite(G).all() and np.isfinite(c).all()):
        return None
    live = [i for i in range(len(G)) if G[i, i] > 0]
    chosen, lengths = [directions[i] for i in live], np.sqrt(np.diag(G)[live])
    rtol = 100 * max(torch.finfo(t.dtype).eps for t in directions[0].tensors)
    Q, edge = np.zeros_like(G), math.inf
    if not chosen:
        return Measurement(SubspaceModel(c, Q, G, rtol), method, edge)

    for _ in range(8):
        spacing, used = distance / lengths, method
        if method == "auto":
            change = np.abs(spacing * c[live]).max()
            used = "interpolation" if curvature.values_resolve(objective, change) else "differences"
        if used == "exact":
            block = curvature.exact(objective, chosen)
        elif used == "differences":
            block = curvature.differences(objective, chosen, spacing)
        else:
            block = curvature.interpolation(objective, chosen, spacing, c[live])
        if np.isfinite(block).all():
            Q[np.ix_(live, live)] = block
            return Measurement(SubspaceModel(c, Q, G, rtol), used, edge)
        if used == "exact" or distance / 8 < least:
            break
        edge, distance = distance, distance / 8
    return None


def reduction_ratio(
    objective: Objective, directions: Sequence[Vector], trial: ModelMinimizer
) -> float:
    """Return actual over predicted decrease, or minus infinity where the loss is not finite."""
    value = objective.value_at(list(zip(trial.step.tolist(), directions, strict=True)))
    if not math.isfinite(value):
        return -math.inf
    # Once both decreases are down to rounding the ratio tends to 1, not to noise.
    noise = 4 * objective.resolution * abs(objective.value) + np.finfo(np.float64).tiny
    return float((objective.value - value + noise) / (trial.decrease + noise))


def slope_ratio(objective: Objective, directions: Sequence[Vector], trial: ModelMinimizer) -> float:
    """Return actual over predicted decrease, the first integrated from the two ends' gradients."""
    gradient = objective.gradient_at(list(zip(trial.step.tolist(), directions, strict=True)))
    slopes = inner(directions, gradient.add_(objective.true_gradient))
    if not np.isfinite(slopes).all():
        return -math.inf
    return float(-(slopes @ trial.step) / 2 / trial.decrease) if trial.decrease > 0 else 1.0


def slope_error(objective: Objective, direction: Vector, distance: float) -> float:
    """Return the relative difference between the slope of the loss's values and its gradient.

    They part where the loss stops or fakes a gradient, jumps, or is noisy. 0 if it cannot be told.
    """
    spacing = distance / (direction.norm() or 1.0)
    ahead, behind = (objective.value_at([(h, direction)]) for h in (spacing, -spacing))
    expected = 2 * spacing * direction.dot(objective.true_gradient)
    error = abs((ahead - behind) / expected - 1) if expected else 0.0
    return error if math.isfinite(error) else 0.0


def untested_radius(radius: float, length: float, size: float) -> float:
    """Return the radius without a ratio test: it grows as needed, up to a tenth of `size`."""
    return max(radius, min(2 * length, 0.1 * size))
