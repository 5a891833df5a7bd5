"""The accept-or-shrink loop of every model-based method, and the models that they share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, norm
from torchopt2.core.records import State
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.trust_region import Diagonal, ModelMinimizer
from torchopt2.problems.smooth import Point, Problem

ACCEPTABLE_RATIO, POOR_RATIO, GOOD_RATIO = 0.01, 0.25, 0.75
_LARGEST_RADIUS = 1e100
_TRIALS = 60


class Proposal(NamedTuple):
    """A step with the decrease that it predicts, and its `end` if that has been evaluated."""

    step: Tensor
    length: float
    decrease: float
    end: Point | None = None


def first_radius(point: Point) -> float:
    return max(1.0, norm(point.x))


def next_radius(radius: float, length: float, ratio: float, *, limiting: bool) -> float:
    """Shrink after a poor prediction; grow after a good one that the radius was limiting."""
    if ratio < POOR_RATIO:
        return (0.5 if ratio > 0 else 0.25) * (min(radius, length) or radius)
    return min(2 * radius, _LARGEST_RADIUS) if ratio > GOOD_RATIO and limiting else radius


def trust_step(
    problem: Problem,
    point: Point,
    state: State,
    propose: Callable[[float], Proposal],
    radius: float,
    *,
    soft: bool = False,
) -> Point | None:
    """Shrink the radius until a proposal earns a fair fraction of the decrease that it predicts.

    Leaves the next radius and the ratio in `state`. A `soft` radius stands for a penalty on the
    step, which holds the step back however short it is.
    """
    for _ in range(_TRIALS):
        proposal = propose(radius)
        x = point.x + proposal.step
        if not proposal.decrease > 0 or torch.equal(x, point.x):
            return None
        trial = proposal.end or problem.evaluate(x)
        actual = point.value - trial.value if trial.finite else -math.inf
        if max(abs(actual), proposal.decrease) <= problem.noise(point.value):
            # Rounding hides the change in value, so integrate the slopes instead.
            actual = -float((point.gradient + trial.gradient).dot(x - point.x)) / 2
        ratio = actual / proposal.decrease
        limiting = soft or proposal.length > 0.9 * radius
        radius = next_radius(radius, proposal.length, ratio, limiting=limiting)
        if ratio >= ACCEPTABLE_RATIO:
            state.update(radius=radius, ratio=ratio)
            return trial
    return None


class Spectral:
    """A model with known eigenvectors, the columns of `basis`. They stay on their device."""

    def __init__(self, basis: Tensor, slopes: Tensor, curvatures: Tensor) -> None:
        self._basis = basis
        self.diagonal = Diagonal(*(t.cpu().double().numpy() for t in (slopes, curvatures)))

    @classmethod
    def of(cls, hessian: Tensor, gradient: Tensor) -> Spectral:
        curvatures, basis = torch.linalg.eigh(hessian)
        return cls(basis, gradient @ basis, curvatures)

    def proposal(self, solution: ModelMinimizer) -> Proposal:
        step = self._basis @ self._basis.new_tensor(solution.step)
        return Proposal(step, solution.length, solution.decrease)

    def within(self, radius: float) -> Proposal:
        return self.proposal(self.diagonal.solve(radius))


def steihaug(
    curvature: Operator, point: Point, rtol: float, most: int | None = None
) -> Callable[[float], Proposal]:
    """Return a function that proposes a step within a radius, by Steihaug's truncated CG."""

    def propose(radius: float) -> Proposal:
        max_iter = most or 20 + 2 * len(point.x)
        solution = conjugate_gradient(
            curvature, -point.gradient, rtol=rtol, max_iter=max_iter, radius=radius
        )
        return Proposal(solution.x, norm(solution.x), solution.decrease)

    return propose
