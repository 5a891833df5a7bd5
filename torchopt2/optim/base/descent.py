"""The driver for problems without constraints."""

from __future__ import annotations

import math

from torch import Tensor

from torchopt2.core.convergence import Progress
from torchopt2.core.records import State
from torchopt2.core.result import Result, Status, Stop
from torchopt2.optim.base.driver import Driver
from torchopt2.optim.base.endgame import Endgame
from torchopt2.optim.base.rule import Rule
from torchopt2.problems.constraints import Multipliers
from torchopt2.problems.smooth import Point, Problem


class Descent(Driver[Point]):
    """Runs a `Rule` on a `Problem`. Without `tol`, the `Endgame` says when it is solved."""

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
            self.problem.units = units
            self._best.point.x = self.problem.inward(start.x)  # in case a limit ends the next line
            self.restart(self.evaluate(self._best.point.x))
        self._log(self.point)

    def restart(self, point: Point) -> None:
        self.point, self._best, self._stalled = point, _Best(self.problem), False
        self._state: State = {}
        self._endgame = Endgame(self.problem, self.rule, point.x)
        self._see()

    def advance(self) -> None:
        before, stalled, self._stalled = self.point, self._stalled, False
        if verdict := self._verdict(stalled):
            if (following := self._escape() if self.second_order else None) is None:
                self._best.point = self.point
                ending = " No negative curvature was found." * self.second_order
                raise Stop(Status.converged, verdict + ending)
            self._state = {}
            self._move_to(following)
        elif self.point is not before:
            self._state = {}
        elif stalled:
            finer = "The tolerance may be finer than rounding allows, or the function"
            raise Stop(
                Status.stalled,
                f"No step improves on this point, whose {self.rule.optimality_name} is "
                f"{self._best.point.optimality:.3g}. "
                f"{'The function may be' if self.limits.tol is None else finer} not smooth.",
            )
        else:
            self._check_limits()
            stalled = self._best.stalled
            if stalled or not (following := self.rule.iterate(self.problem, before, self._state)):
                self._stalled = True  # the point gets one more test, a lenient one
            else:
                self._move_to(following)

    def retry(self) -> bool:
        problem = self.problem
        if problem.noise_floor:
            return False
        # Cancellation can make values noisier than their size suggests. Start afresh once, and
        # judge small steps by the gradient alone.
        scale = max(abs(self.point.value), min(1.0, abs(self.monitor.history[0].fun)), 1e-300)
        problem.noise_floor, self._state = problem.eps ** (2 / 3) * scale, {}
        self._best.forgive()
        return True

    def coarsen(self) -> None:
        self._endgame.convergence.allow_for(self.problem.eps)
        self._stalled = True

    def result(self, status: Status, message: str) -> Result:
        point = self._best.point
        if not self.monitor.history:
            self._log(point)
        problem, more = self.problem, {"residual": point.residual}
        if point.held is not None:
            more["multipliers"] = Multipliers(
                bounds=problem.layout.unflatten(0.0 - problem.inward(point.held))
            )
        return self.monitor.result(point.x, point.value, point.optimality, status, message, **more)

    def _log(self, point: Point) -> None:
        self.monitor.log(point.x, point.value, point.optimality)

    def _see(self) -> None:
        self._best.record(self.point)
        if self.limits.tol is None:
            self._endgame.see(self.point)

    def _move_to(self, point: Point) -> None:
        self.point.graph, self.point = None, point
        self._see()
        self._log(point)

    def _check_limits(self) -> None:
        self.monitor.check_unbounded(self.point.value)
        self.monitor.check_limits()

    def _verdict(self, stalled: bool) -> str | None:
        """Say why the point is a solution, if it is. The test may move it to a better one."""
        endgame, tol = self._endgame, self.limits.tol
        if tol is not None:
            within = self.point.optimality <= tol
            return f"The {self.rule.optimality_name} is within {tol:.3g}." if within else None
        if not (stalled or endgame.is_due(self.point)):
            return None
        self.monitor.check_unbounded(self.point.value)
        for better in endgame.examine(self.point, stalled):
            self._check_limits()
            self._move_to(better)
        return endgame.verdict

    def _escape(self) -> Point | None:
        if self.limits.tol is not None:
            following = self.rule.escape(self.problem, self.point, self.limits.tol)
        else:
            following = None if self._endgame.convex else self._endgame.around(self.point).escape()
        if following is not None:
            self._check_limits()
        return following


class _Best:
    """Keeps the best iterate, and tells whether the solve still gets anywhere.

    Attributes:
        point: The lowest iterate. Among values that only rounding tells apart, it is the flattest.
    """

    point: Point

    def __init__(self, problem: Problem) -> None:
        self._problem, self._progress = problem, Progress()
        self._lowest, self._seen = math.inf, 0

    @property
    def stalled(self) -> bool:
        """Whether neither the value nor the gradient has reached a new low for a long while."""
        productive = self._seen - 1 - self._progress.idle
        return self._progress.stalled(49 + productive // 4)

    def forgive(self) -> None:
        """Begin the count of idle iterations anew."""
        self._progress.idle = -1

    def record(self, point: Point) -> None:
        """Take note of an iterate."""
        noise = self._problem.noise(point.value)
        better = (
            self._seen == 0
            or point.value < self.point.value - noise
            or (point.value <= self._lowest + noise and point.optimality < self.point.optimality)
        )
        if better:
            self.point = Point(point.x, point.value, point.gradient, point.optimality)
            self.point.held, self.point.residual = point.held, point.residual
        self._progress.note(point.optimality, lower=better, factor=1.0)
        self._lowest = min(self._lowest, point.value)
        self._seen += 1
