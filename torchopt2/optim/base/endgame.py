"""How a solve without `tol` ends: by the backward error, confirmed by Newton's step.

A small backward error can hide a long way down a narrow valley, which Newton's step shows. That
step is paid for by then, so it is also taken. If it gains nothing, nothing can be gained.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchopt2.core.convergence import ROUNDING, Convergence, hidden_gain, relative
from torchopt2.optim.base.neighbourhood import Neighbourhood, NewtonStep
from torchopt2.optim.base.rule import Rule
from torchopt2.problems.smooth import Point, Problem

_MOST_RESCUES = 300  # at a kink, Newton's steps could go on making tiny gains
_SLOW = 10


class Endgame:
    """Follows the iterates of an unconstrained solve, and tests them when that is due.

    Attributes:
        verdict: Why the latest point is a solution, or None if it is not known to be one.
        convex: There is no need to look for negative curvature there.
    """

    def __init__(self, problem: Problem, rule: Rule, start: Tensor) -> None:
        self._problem, self._rule, self._start = problem, rule, start
        self.convergence, self._values = Convergence(problem.eps), list[float]()
        self.verdict: str | None = None
        self.convex, self._steps, self._doubts = False, 0, 0

    def see(self, point: Point) -> None:
        self.convergence.see(point.x, point.value, point.optimality)
        self._values.append(point.value)

    def is_due(self, point: Point) -> bool:
        return point.optimality <= self.convergence.target or self.convergence.is_idle

    def around(self, point: Point) -> Neighbourhood:
        return self._rule.neighbourhood(self._problem, point, self.convergence)

    def examine(self, point: Point, stalled: bool) -> Iterator[Point]:
        """Test a point and set `verdict`, yielding each better point that Newton's steps find."""
        test, self.verdict, self.convex = self.convergence, None, False
        stalled = stalled or test.is_idle
        while True:
            around = self.around(point)
            if (error := around.backward_error(stalled)) == 0:
                self.verdict = f"The {self._rule.optimality_name} vanishes."
                return
            small = 0 < point.value <= test.coarse * self._values[0]
            if error > test.coarse and small and around.fades_along(point.x - self._start):
                self.verdict = "The objective has no minimum, but tends to zero and is near it."
                return
            if error > test.coarse and (not stalled or self._steps >= _MOST_RESCUES):
                break
            newton = around.newton(20 + len(self._values) // 5)
            self.convex = newton.convex
            # Conjugate gradients are costly, and their step gains the last three digits.
            bound = test.fine if around.is_dense() else test.coarse
            near = error <= bound and self._is_negligible(around, newton)
            exact = near and relative(newton.step, around.sizes) <= 4 * self._problem.eps
            if doubtful := near and self._is_doubtful(around, newton):
                self._doubts, exact = self._doubts + 1, False
            following, whole = (None, False) if exact else self._follow(around, newton, once=near)
            if following is not None:
                self._steps += 1
                yield (point := following)
            if near and not (doubtful and following is not None):
                self.verdict = (
                    f"The {self._rule.optimality_name} is within {bound:.1g} of its own scale, "
                    "and Newton's step is negligible."
                )
                return
            if following is None and (error <= test.coarse or newton.gain <= self._noise(point)):
                self.verdict = ROUNDING
                return
            if not whole:
                break
        test.postpone(point.optimality, error, test.coarse)

    def _noise(self, point: Point) -> float:
        return hidden_gain(point.value, self._problem.eps, point.x.dtype)

    def _is_negligible(self, around: Neighbourhood, newton: NewtonStep) -> bool:
        """Return whether both the step and its gain are negligible.

        The gain is measured against the value, or if that tends to zero, the decrease so far.
        """
        test, values, value = self.convergence, self._values, around.point.value
        vanishing = _is_vanishing(value, newton)
        scale = values[0] - value if vanishing else min(abs(value), values[0] - value)
        visible = newton.gain > max(self._noise(around.point), test.fine * scale)
        if not visible and relative(newton.step, around.present_sizes()) <= test.coarse:
            return True
        # A large model, as a network is, can go on making tiny gains in a flat valley.
        slow = not around.is_dense() and self._steps >= _SLOW
        return slow and newton.gain <= 1e-10 * (values[len(values) // 10] - value)

    def _is_doubtful(self, around: Neighbourhood, newton: NewtonStep) -> bool:
        """Return whether what seems to tend to zero may only be far smaller than its start, as
        nanometres are from a start of ones. A few more steps show which it is."""
        point, small = around.point, self.convergence.coarse**0.5
        if self._doubts >= around.doubts:
            return False
        return _is_vanishing(point.value, newton) and relative(newton.step, point.x.abs()) > small

    def _follow(
        self, around: Neighbourhood, newton: NewtonStep, once: bool
    ) -> tuple[Point | None, bool]:
        """Return a better point along the step, if any, and whether that is at its end."""
        point, noise = around.point, self._noise(around.point)
        for cuts in range(1 if once else 16):
            share = 0.25**cuts
            if cuts and share * newton.gain <= noise:
                break
            trial = around.visit(share * newton.step)
            if trial.finite and trial.value < min(self._values) - noise:
                return trial, not cuts
            flatter = trial.optimality < point.optimality / 2 and trial.value <= point.value + noise
            if flatter and not cuts:
                return trial, True
            if trial.finite and torch.equal(trial.x, point.x):
                break
        return None, False


def _is_vanishing(value: float, newton: NewtonStep) -> bool:
    return 0.05 * value < newton.gain < 3 * value
