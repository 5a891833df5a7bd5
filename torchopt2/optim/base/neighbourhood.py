"""The surroundings of a point: the evidence for its test, Newton's step, and ways down from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, noise_like
from torchopt2.linalg.cg import conjugate_gradient
from torchopt2.linalg.lanczos import smallest_eigenpair
from torchopt2.linalg.spectrum import Direction, Spectrum, mixtures
from torchopt2.problems import probes
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.smooth import DENSE_BY_DEFAULT, Point, Problem
from torchopt2.termination import measures
from torchopt2.termination.tolerances import Tolerances, tolerances_for


class NewtonStep(NamedTuple):
    """The step to the minimum of the quadratic model, and the reduction that it predicts."""

    step: Tensor
    predicted: float


class Neighbourhood:
    """The surroundings of a point of a smooth function. Other families override parts of it.

    Args:
        sizes: The largest modulus that each variable has had.
    """

    bounds: Bounds | None = None

    def __init__(self, problem: Problem, point: Point, sizes: Tensor) -> None:
        self.problem, self.point, self.sizes = problem, point, sizes

    @property
    def dense(self) -> bool:
        """Whether Newton's step comes from a matrix, and otherwise from conjugate gradients."""
        return self.problem.size <= DENSE_BY_DEFAULT

    @property
    def tolerances(self) -> Tolerances:
        return tolerances_for(self.problem.eps, matrix_free=not self.dense)

    def visit(self, step: Tensor) -> Point:
        return self.problem.evaluate(self.point.x + step)

    def inherit(self, earlier: Self) -> None:
        """Take over the curvature of a point so near that it still holds."""
        for name in {"rates", "_hessian", "_spectrum"} & vars(earlier).keys():
            setattr(self, name, getattr(earlier, name))

    def keep_rates(self, x: Tensor, rates: Tensor) -> None:
        """Take over the rates at x, if that is no further off than a sample of them would be."""
        sizes = self.sizes if self.sizes.shape == x.shape else x.abs().max()
        if measures.relative(self.point.x - x, sizes) <= _sample_length(self.problem.eps):
            self.rates = rates

    @cached_property
    def rates(self) -> Tensor:
        """How much each entry of the gradient changes as all variables do by their sizes."""
        if self.dense:
            return (self._hessian.abs() @ _on_host(self.sizes)).to(self.sizes)
        return self._sampled_rates()

    @cached_property
    def stationarity(self) -> measures.Stationarity:
        gradient = self.point.gradient
        rates = self.rates + gradient.abs() if self.point.optimality else gradient
        return measures.stationarity(gradient, rates, self.sizes, self.tolerances)

    def newton(self, effort: int) -> NewtonStep:
        """Return Newton's step with negative curvature mirrored. CG gets `effort` products."""
        if not self.dense:
            return self._truncated(self.problem.hessian(self.point), effort)
        step, predicted = self._spectrum.newton(_on_host(self.point.gradient), self.problem.eps)
        return NewtonStep(step.to(self.sizes), float(predicted))

    def step_lengths(self, step: Tensor) -> list[float]:
        """Return the two lengths of a step that the `Evidence` has."""
        x = self.point.x
        if not self.dense:  # among many variables, some are near zero only by chance
            x = x.abs().maximum(x.abs().median())
        return torch.cat(measures.step_lengths(step, x, self.sizes, self.tolerances)).tolist()

    def trajectory_from(self, start: Point) -> probes.Trajectory:
        return probes.Trajectory(start.x, start.value, self.point.x, self.point.value, self.bounds)

    def look_ahead(self, start: Point) -> probes.Outlook:
        """Follow the way from the start to this point further on."""
        return probes.look_ahead(
            lambda step: self.visit(step).value, self.trajectory_from(start), self.tolerances
        )

    def lowest_along(
        self, directions: list[Direction], margin: float, tol: float | None = None
    ) -> Point | None:
        """Return a point along one of the directions that is lower by `margin`, and by more than a
        gradient within `tol` would explain."""
        if not directions:
            return None
        sizes = probes.positive_sizes(self.sizes)
        slopes = None if tol is None else self.problem.outward(torch.full_like(sizes, tol))
        step, lowered = probes.lowest_along(
            self._value, self.point.value, directions, sizes, margin, slopes
        )
        return lower if lowered and (lower := self.visit(step)).finite else None

    def has_ties(self) -> bool:
        """Return whether free variables are zero or equal, as a symmetry would hold them."""
        x, free = self.point.x.abs(), self._free()
        ordered = (x if free is None else x[free]).sort().values
        return bool((ordered.diff(prepend=ordered[:1] * 0) == 0).any())

    def nonpositive_directions(self, effort: int = 100) -> list[Direction]:
        """Return directions in which the function curves down, or not at all. Lanczos gets `effort`
        products."""
        fraction, gradient = self.tolerances.curvature, self.point.gradient

        def mixed() -> list[Tensor]:
            return mixtures(gradient, probes.inward(self.point.x, self.bounds))

        if self._has_matrix:
            if self._spectrum.is_definite(fraction):
                return []
            directions = self._spectrum.nonpositive_directions(
                fraction, [_on_host(vector) for vector in mixed()]
            )
            return [
                direction._replace(vector=direction.vector.to(gradient)) for direction in directions
            ]
        lowest = smallest_eigenpair(
            self.problem.hessian(self.point), gradient, rtol=1e-3, max_size=effort
        )
        if lowest.value < -fraction * lowest.spread:
            return [Direction(lowest.vector, lowest.value)]
        return [] if lowest.spread else [Direction(vector) for vector in mixed()]

    def _value(self, step: Tensor) -> float:
        """Return the value that `visit` would, if that is to be had without a gradient."""
        return (
            self.problem.value(self.point.x + step)
            if self.problem.is_objective
            else self.visit(step).value
        )

    @property
    def _has_matrix(self) -> bool:
        return self.problem.size <= DENSE_BY_DEFAULT

    def _free(self) -> Tensor | None:
        """Return the variables that may move, or None for all."""
        return None

    @cached_property
    def _hessian(self) -> Tensor:
        return _on_host(self.problem.dense_hessian(self.point))

    @cached_property
    def _spectrum(self) -> Spectrum:
        sizes, free = _on_host(probes.positive_sizes(self.sizes)), self._free()
        return Spectrum(self._hessian, sizes, free if free is None else free.cpu())

    def _gradient_change(self, step: Tensor) -> Tensor | None:
        nearby = self.visit(step)
        return nearby.gradient - self.point.gradient if nearby.finite else None

    def _sampled_rates(self) -> Tensor:
        return sampled_rates(self._gradient_change, self.sizes, self.problem.eps)

    def _truncated(self, hessian: Operator, effort: int) -> NewtonStep:
        gradient = self.point.gradient
        solution = conjugate_gradient(hessian, -gradient, rtol=1e-3, max_iter=effort)
        if solution.downhill is None:
            return NewtonStep(solution.x, solution.decrease)
        direction, curvature = solution.downhill
        slope = float(gradient.dot(direction))
        if curvature == 0:
            return NewtonStep(solution.x, math.inf)
        step = solution.x.add(direction, alpha=slope / curvature)
        return NewtonStep(step, solution.decrease - slope * slope / curvature / 2)


def sampled_rates(change: Callable[[Tensor], Tensor | None], sizes: Tensor, eps: float) -> Tensor:
    """Return how much each entry of a vector changes as all variables do by their sizes.

    `change` gives the difference that a random step makes to the vector, or None where the function
    is not finite. The steps are long enough for a jump at a kink to count for little.
    """
    samples, length = [], _sample_length(eps)
    for seed in range(8):
        draws = noise_like(sizes, seed)
        difference = change(length * sizes * (draws.sign() + draws.clamp(-1, 1)) / 2)
        if difference is not None and math.isfinite(difference.sum()):
            samples.append(difference.abs() / length)
        else:
            length /= 10
        if len(samples) == 2:
            return torch.maximum(*samples)
    return samples[0] if samples else torch.zeros_like(sizes)


def _sample_length(eps: float) -> float:
    return max(1e-4, min(20 * math.sqrt(eps), 1.0))


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.cpu().double()
