"""The driver for problems without constraints."""

from __future__ import annotations

import math

from torch import Tensor

from torchopt2.core.records import State
from torchopt2.core.result import LeastSquaresResult, Multipliers, Result, Status
from torchopt2.optim.base.driver import Driver
from torchopt2.optim.base.ending import DescentEnding
from torchopt2.optim.base.rule import Rule
from torchopt2.problems.smooth import Lowest, Point, Problem
from torchopt2.termination.check import Finding
from torchopt2.termination.tolerances import tolerances_for


class Descent(Driver[Point]):
    """Runs a `Rule` on a `Problem`, until the `DescentEnding` has a status."""

    problem: Problem
    rule: Rule

    def evaluate(self, x: Tensor) -> Point:
        return self.rule.first(self.problem, x)

    def not_finite(self, point: Point) -> str | None:
        return None if math.isfinite(point.value) else "objective is"

    def is_differentiable(self, point: Point) -> bool:
        return point.finite

    def nudged(self, point: Point, seed: int) -> Point:
        return self.rule.nudged(self.problem, point, seed)

    def begin(self, start: Point) -> None:
        self.restart(start)
        if (units := self.rule.units(self.problem, start)) is not None:
            self.problem.units, self.problem.lowest = units, Lowest()
            self._best.x = self.problem.inward(start.x)  # in case a limit ends the next line
            self.restart(self.evaluate(self._best.x))
        self._log(self.point)

    def restart(self, point: Point) -> None:
        self.point, self._best, self._stalled = point, _bare(point), False
        self._state: State = {}
        self._ending = DescentEnding(
            self.problem, self.rule, _bare(point), self.limits.tol, self.second_order, self._step_to
        )
        self._ending.see(point)

    def advance(self) -> None:
        point, stalled, self._stalled = self.point, self._stalled, False
        if (finding := self._ending.test_if_due(stalled)) is not Finding.UNFINISHED:
            raise finding.stop(self._why_stalled() if finding.status is Status.stalled else "")
        following = None
        if self.point is point:
            self.monitor.check_limits()
            if not self._ending.schedule.stalled:
                following = self.rule.iterate(self.problem, point, self._state)
            self._stalled = following is None  # the point then gets one more test, a lenient one
        if following is not None:
            point.graph = None
            self._move_to(following)

    def retry(self) -> bool:
        problem = self.problem
        if problem.noise_floor:
            return False
        # Cancellation can make values noisier than their size suggests. Start afresh once, and
        # test small steps by the gradient alone.
        scale = max(abs(self.point.value), min(1.0, abs(self.monitor.history[0].fun)), 1e-300)
        problem.noise_floor, self._state = problem.eps ** (2 / 3) * scale, {}
        self._ending.schedule.unproductive = 0
        return True

    def lower_precision(self) -> None:
        self._ending.schedule.tolerances, self._stalled = tolerances_for(self.problem.eps), True

    def result(self, status: Status, message: str) -> Result:
        point = self.point if status is Status.converged else self._best
        if not self.monitor.history:
            self._log(point)
        problem, multipliers = self.problem, None
        if point.bound_multipliers is not None:
            bounds = problem.layout.unflatten(0.0 - problem.inward(point.bound_multipliers))
            multipliers = Multipliers(bounds=bounds)
        result = self.monitor.result(
            point.x, point.value, point.optimality, status, message, multipliers=multipliers
        )
        if point.residual is None:
            return result
        return LeastSquaresResult.of(result, residual=point.residual)

    def _why_stalled(self) -> str:
        finer = "The tolerance may be finer than rounding allows, or the function"
        cause = "The function may be" if self.limits.tol is None else finer
        return (
            f"Its {self.rule.optimality_name} is {self._best.optimality:.3g}. {cause} not smooth."
        )

    def _step_to(self, point: Point) -> None:
        """Take a step that is not the method's, whose memory then no longer fits."""
        self.monitor.check_limits()
        self._state = {}
        self._move_to(point)

    def _move_to(self, point: Point) -> None:
        """Make a point the iterate. Among values that only rounding tells apart, the flattest is
        the best."""
        best, noise = self._best, self.problem.noise(point.value)
        level = point.value <= self._ending.lowest_iterate + noise
        if point.value < best.value - noise or (level and point.optimality < best.optimality):
            self._best = _bare(point)
        self.point = point
        self._ending.see(point)
        self._log(point)

    def _log(self, point: Point) -> None:
        self.monitor.log(point.x, point.value, point.optimality)


def _bare(point: Point) -> Point:
    """Return a point without its graph, which would hold on to much memory."""
    return Point(
        point.x,
        point.value,
        point.gradient,
        point.optimality,
        None,
        point.bound_multipliers,
        point.residual,
    )
