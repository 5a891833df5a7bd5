"""The line search, with the filter and second-order corrections of Wächter and Biegler (2006)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchopt2.core.vector import Array, host
from torchopt2.optim.pdal.sparse.newton import Linearization, Variables, longest
from torchopt2.optim.pdal.sparse.state import BarrierState
from torchopt2.problems.constrained import ConstrainedProblem, Sample

_ARMIJO, _MARGIN = 1e-4, 1e-5
_HALVINGS, _CORRECTIONS = 25, 4
_MOST_GROWTH = 1e4  # of the infeasibility, since the start
RADIUS = 10
"""No step changes a variable by more than this multiple of 1 + |x|."""


class Trial(NamedTuple):
    """The end of a step of some length.

    Attributes:
        errors, infeasibility: c + s, and the sum of its moduli.
        merit: The objective, or in restoration half the squared errors, with the barrier.
    """

    sample: Sample
    step: Variables
    length: float
    gaps: Array
    errors: Array
    infeasibility: float
    merit: float


class Search:
    """Accepts a point that lowers the merit or the infeasibility, and that no earlier one beats in
    both. Near the constraints, and in restoration, the merit must fall.

    Attributes:
        fraction: How much of the way to the boundary a step may go.
    """

    def __init__(
        self, problem: ConstrainedProblem, sample: Sample, here: Linearization, state: BarrierState
    ) -> None:
        self._problem, self._here, self._state = problem, here, state
        self._scales, self.fraction = (
            host(state.row_scales),
            max(0.99, 1 - max(state.barrier, 1e-10)),
        )
        self.start = start = self._measured(sample, here.at, 0.0, here.at.gaps)
        rounding, x = 10 * problem.eps, abs(here.at.x)
        self._error_noise = rounding * float((abs(here.J) @ x).sum())
        self._noise = rounding * (abs(start.merit) + float(abs(here.gradient) @ x))
        self._noise += (
            self._error_noise * float(abs(here.multipliers).max(initial=0)) * state.restoring
        )

    def along(self, step: Variables, trials: int = _HALVINGS) -> Trial | None:
        """Return the first acceptable point, as the step is halved."""
        here, state, start = self._here, self._state, self.start
        slope = here.barrier_slope(step, state.barrier)
        if state.restoring:
            change = here.J @ step.x
            change[: here.sides.count] += step.gaps[: here.sides.count]
            slope += float(here.errors @ change)
        first = self.longest(step)
        for halvings in range(trials):
            length = first / 2**halvings
            trial = self._visit(step, length)
            if self._accepts(trial, length, slope):
                return trial
            worse = start.infeasibility < trial.infeasibility < math.inf
            if (
                worse
                and not (halvings or state.restoring)
                and (better := self._corrected(trial, slope))
            ):
                return better
        return None

    def longest(self, step: Variables) -> float:
        """Return the length that the boundary allows, and the trust region."""
        at = self._here.at
        reach = float(abs(step.x / (1 + abs(at.x))).max()) / RADIUS
        return min(longest(at.gaps, step.gaps, self.fraction), 1 / max(1.0, reach))

    def makes_progress(self, trial: Trial) -> bool:
        """Return whether a trial is better than the start by more than rounding."""
        less = trial.infeasibility < 0.999 * self.start.infeasibility - self._error_noise
        return less or trial.merit < self.start.merit - self._noise

    def _corrected(self, first: Trial, slope: float) -> Trial | None:
        """Return an acceptable point that makes good what curved constraints did to a trial."""
        here, trial, errors = self._here, first, self.start.errors
        for _ in range(_CORRECTIONS):
            errors, last = trial.length * errors + trial.errors, trial
            step = here.step(self._state.barrier, errors)
            trial = self._visit(step, self.longest(step))
            if self._accepts(trial, first.length, slope):
                return trial
            if not trial.infeasibility < 0.99 * last.infeasibility:
                break
        return None

    def _accepts(self, trial: Trial, length: float, slope: float) -> bool:
        state, start, merit = self._state, self.start, trial.merit - self._noise
        infeasibility, before = (
            max(0.0, trial.infeasibility - self._error_noise),
            start.infeasibility,
        )
        armijo = merit <= start.merit + _ARMIJO * length * slope
        if state.restoring or not math.isfinite(merit):
            return armijo and self._is_usable(trial.sample)
        if infeasibility > _MOST_GROWTH * state.first_infeasibility or any(
            infeasibility > most and merit > highest for most, highest in state.filter
        ):
            return False
        corner = (1 - _MARGIN) * before, start.merit - _MARGIN * before
        descends = slope < 0 and length * min(-slope, 1e100) ** 2.3 > before**1.1
        if descends and before <= state.first_infeasibility / _MOST_GROWTH:
            accepted = armijo
        else:
            accepted = infeasibility < corner[0] or merit <= corner[1]
        if not (accepted and self._is_usable(trial.sample)):
            return False
        if not (descends and armijo):
            state.filter = (*state.filter, corner)
        return True

    def _is_usable(self, sample: Sample) -> bool:
        """Return whether a point has derivatives, and is on no flat tail of a constraint."""
        problem, start = self._problem, self.start.sample
        return problem.differentiable(sample) and not (
            problem.strays(start, sample) or problem.leaps(start, sample)
        )

    def _visit(self, step: Variables, length: float) -> Trial:
        at = self._here.at
        sample = self._problem.sample(self.start.sample.x.new_tensor(at.x + length * step.x))
        return self._measured(sample, step, length, at.gaps + length * step.gaps)

    def _measured(self, sample: Sample, step: Variables, length: float, gaps: Array) -> Trial:
        state, k, errors = (
            self._state,
            self._here.sides.count,
            self._scales * host(sample.constraints),
        )
        if not sample.finite:
            return Trial(sample, step, length, gaps, errors, math.inf, math.inf)
        if length:
            gaps[:k] = np.maximum(gaps[:k], -errors[:k])  # that lowers both measures
        errors[:k] += gaps[:k]
        value = (
            float(errors @ errors) / 2 if state.restoring else state.objective_scale * sample.value
        )
        merit = value - state.barrier * float(np.log(gaps).sum())
        return Trial(sample, step, length, gaps, errors, float(abs(errors).sum()), merit)
