"""Running a full-batch method until it converges or meets a limit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torchopt2.core.precision import TF32_EPS, at_full_precision
from torchopt2.core.result import Result, Status, Stop
from torchopt2.optim.base.rule import Method
from torchopt2.problems.base import BaseProblem
from torchopt2.problems.constrained import Sample
from torchopt2.problems.differences import MOST_VARIABLES
from torchopt2.problems.smooth import Point
from torchopt2.problems.units import NUDGES
from torchopt2.termination.budget import Limits
from torchopt2.termination.monitor import Monitor
from torchopt2.termination.tolerances import Tolerances

P = TypeVar("P", Point, Sample)
_TF32 = (
    " TF32 limits the accuracy. For more, set torch.backends.cudnn.allow_tf32 and "
    "torch.backends.cuda.matmul.allow_tf32 to False."
)


class Driver(ABC, Generic[P]):
    """One solve: it finds a usable start, iterates, and recovers from failures where it can.

    Subclasses say what an iteration is, without constraints and with them.

    Args:
        method: The name for the result.
        second_order: Whether to look for negative curvature before calling a point a solution.
            By default that is done wherever it is affordable.
        spent: The seconds that choosing the method has taken.
    """

    point: P
    curable: ClassVar[tuple[Status, ...]] = (Status.stalled,)
    """The failures that an undefined gradient may have caused."""

    def __init__(
        self,
        problem: Any,
        rule: Any,
        limits: Limits,
        method: str,
        second_order: bool | None = None,
        spent: float = 0.0,
    ) -> None:
        rule.prepare(problem)
        self.problem: BaseProblem = problem
        self.rule: Method = rule
        self.limits, self.monitor = limits, Monitor(problem, limits, method, problem.budget, spent)
        self.second_order = second_order

    @torch.no_grad()
    @at_full_precision
    def solve(self, x0: Tensor) -> Result:
        """Run from a flat start to the end, and return the best point found."""
        if not bool(x0.isfinite().all()):
            raise ValueError("x0 must be finite")
        self.restart(self.evaluate(x0.clone()))
        status, message = self.monitor.run(self._loop)
        if self.problem.tf32 and (status is Status.stalled or self.problem.eps == TF32_EPS):
            message += _TF32
        return self.result(status, message)

    def _loop(self) -> None:
        problem = self.problem
        self.begin(self._usable_start())
        undefined, in_a_row = False, 0
        while True:
            problem.undefined_gradient = False
            try:
                self.advance()
                undefined |= problem.undefined_gradient
                in_a_row = in_a_row + 1 if problem.undefined_gradient else 0
                # Steps that keep meeting such points creep along their edge without stalling.
                if in_a_row == Tolerances.pause and problem.size <= MOST_VARIABLES:
                    self._use_differences()
            except Stop as stop:
                undefined |= problem.undefined_gradient
                if undefined and stop.status in self.curable and self._use_differences():
                    continue
                if not (stop.status is Status.stalled and (self.retry() or self._blame_tf32())):
                    raise

    def _use_differences(self) -> bool:
        """Go on with gradients from differences, if that can be done and is not yet."""
        if switched := self.problem.use_differences(self.point.x):
            self.restart(self.evaluate(self.point.x))
        return switched

    def _blame_tf32(self) -> bool:
        """Allow for TF32 once a solve has stalled, and so has all the digits that it can get."""
        if not self.problem.tf32 or self.problem.eps >= TF32_EPS or self.limits.tol is not None:
            return False
        self.problem.eps = TF32_EPS
        self.lower_precision()
        return True

    def lower_precision(self) -> None:
        """Go on with the problem's new, larger rounding unit."""
        self.restart(self.evaluate(self.point.x))

    def _usable_start(self) -> P:
        """Return the start with finite gradients, by a nudge or else by differences."""
        start = point = self.point
        if what := self.not_finite(start):
            raise Stop(Status.numerical_error, f"The {what} not finite at x0: start elsewhere.")
        for seed in range(NUDGES + 1):
            if self.is_differentiable(point):
                return point
            if seed < NUDGES:
                point = self.nudged(start, seed)
        if self.problem.use_differences(start.x):
            point = self.evaluate(start.x)
        if not self.is_differentiable(point):
            raise Stop(Status.numerical_error, "The gradient is not finite at x0 or around it.")
        return point

    @abstractmethod
    def evaluate(self, x: Tensor) -> P:
        """Return the nearest point to x that the method can start from."""

    @abstractmethod
    def not_finite(self, point: P) -> str | None:
        """Return "objective is" or "constraints are" if that value is not finite."""

    @abstractmethod
    def is_differentiable(self, point: P) -> bool:
        """Return whether the values and the gradients are finite."""

    @abstractmethod
    def nudged(self, point: P, seed: int) -> P:
        """Return a point a small random step away."""

    @abstractmethod
    def begin(self, start: P) -> None:
        """Choose the units of the solve, and make `start` its first iterate."""

    @abstractmethod
    def restart(self, point: P) -> None:
        """Go on from a point, without the method's memory."""

    @abstractmethod
    def advance(self) -> None:
        """Take one iteration. Raises `Stop` at the end, which a solution is too."""

    @abstractmethod
    def retry(self) -> bool:
        """After a stall, remove what may have caused it. Return False if nothing is left to try."""

    @abstractmethod
    def result(self, status: Status, message: str) -> Result:
        """Return the result of a solve that ended for this reason."""
