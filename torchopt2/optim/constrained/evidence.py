"""Measuring a sample of a constrained problem, for the termination test."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchopt2.core.flat import Operator, noise_like
from torchopt2.optim.base.neighbourhood import sampled_rates
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.kkt import Optimality
from torchopt2.termination import measures
from torchopt2.termination.tolerances import tolerances_for

_ESTIMATES = 4


class BackwardErrors:
    """The backward errors of a sample.

    Args:
        largest: The largest modulus that each variable has had.

    Attributes:
        sizes: Those of the variables.
        stationarity: Is there once `optimality` has been called.
    """

    stationarity: measures.Stationarity | None = None

    def __init__(self, problem: ConstrainedProblem, sample: Sample, largest: Tensor) -> None:
        self._problem, self._sample = problem, sample
        self._tolerances = tolerances_for(problem.eps)
        self.sizes = measures.present_sizes(sample.x, largest, self._tolerances)

    @cached_property
    def infeasibility(self) -> float:
        if not self._sample.violation:
            return 0.0
        excess = self._problem.constraints.excess(self._sample.constraints)
        return float(measures.infeasibility(excess, self._changes(self._moves(self._sample.x))))

    @property
    def is_feasible(self) -> bool:
        return self.infeasibility <= self._tolerances.reduced_feasibility

    def infeasibility_of(self, other: Sample) -> float:
        """Return that of another sample, as far as the derivatives at this one can tell."""
        excess = self._problem.constraints.excess(other.constraints)
        return float(measures.infeasibility(excess, self._changes(self._moves(other.x))))

    def optimality(self, kkt: Optimality, enough: float, reduction: float) -> float:
        """Return the error of stationarity and of complementary slackness.

        The rates of the gradient cost two evaluations and can only lower it, so they are left out
        if it is small `enough` without them.
        """
        problem, sample = self._problem, self._sample
        gradient, y, slope = problem.gradient(sample), kkt.multipliers, kkt.slope
        if not bool(gradient.any()):  # then zero multipliers serve, whatever the method has
            y, slope = 0 * y, gradient
        terms = gradient.abs()
        if magnitudes := problem.magnitudes(sample):
            terms = terms + magnitudes[1](y.abs())
        else:  # with random signs, the constraints do not cancel
            pulls = (problem.combine(sample, y * noise_like(y, k).sign()).abs() for k in (0, 1))
            terms = terms + torch.maximum(*pulls)
        rows = self._changes(self.sizes[None])[0]
        # A variable that still has an effect beside the run's `reduction` does not tend to zero.
        matters = terms * sample.x.abs() > self._tolerances.size_floor * reduction
        self.sizes = torch.where(matters, sample.x.abs(), self.sizes)
        if (error := self._error(slope, y, terms, rows)) > enough:
            error = self._error(slope, y, terms + self._rates(y), rows)
        return error

    def _error(self, slope: Tensor, y: Tensor, terms: Tensor, rows: Tensor) -> float:
        bounds, sample = self._problem.bounds, self._sample
        room = None if bounds is None else bounds.room(sample.x, slope)
        self.stationarity = measures.stationarity(slope, terms, self.sizes, self._tolerances, room)
        slack = measures.complementarity(sample.constraints, rows, y, self.stationarity.effect)
        return float(self.stationarity.error.maximum(slack))

    def _moves(self, x: Tensor) -> Tensor:
        one = self._problem.inward(torch.ones_like(x))
        sizes = self.sizes.where(self.sizes > 0, one)
        return measures.feasibility_moves(x, sizes, one, self._tolerances)

    def _changes(self, moves: Tensor) -> Tensor:
        """Return the most that each of some moves of x, with any signs, changes each constraint."""
        problem, sample = self._problem, self._sample
        if magnitudes := problem.magnitudes(sample):
            return torch.stack([magnitudes[0](move) for move in moves])
        image, draws = self._image, [noise_like(sample.x, k) for k in range(_ESTIMATES)]
        return torch.stack(
            [torch.stack([image(move * draw) for draw in draws]).abs().amax(0) for move in moves]
        )

    @cached_property
    def _image(self) -> Operator:
        return self._problem.image(self._sample)

    def _rates(self, y: Tensor) -> Tensor:
        problem, x = self._problem, self._sample.x

        def slope(at: Sample) -> Tensor:
            return problem.gradient(at) + problem.combine(at, y)

        def change(step: Tensor) -> Tensor | None:
            nearby = problem.sample(x + problem.inwards(x, step))
            return slope(nearby) - here if nearby.finite else None

        here = slope(self._sample)
        return sampled_rates(change, self.sizes, problem.eps)
