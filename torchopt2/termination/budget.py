"""The limits that a user sets on a solve, and what it has spent of them."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchopt2.core import checks
from torchopt2.core.result import Iterate, Status, Stop


@dataclass(frozen=True)
class Limits:
    """The checked arguments that all front doors share. `minimize` describes them."""

    tol: float | None = None
    max_iter: int | None = None
    max_evals: int | None = None
    time_limit: float | None = None
    callback: Callable[[Iterate], Any] | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        for name in ("max_iter", "max_evals"):  # people write 1e3, and infinity
            value = getattr(self, name)
            if isinstance(value, float) and (value.is_integer() or value == math.inf):
                object.__setattr__(self, name, int(min(value, sys.maxsize)))
        if self.tol is not None:
            checks.number("tol", self.tol)
        if self.max_iter is not None:
            checks.count("max_iter", self.max_iter, minimum=0)
        if self.max_evals is not None:
            checks.count("max_evals", self.max_evals)
        if self.time_limit not in (None, math.inf):
            checks.number("time_limit", self.time_limit)
        checks.function("callback", self.callback)
        checks.flag("progress", self.progress)


@dataclass
class Budget:
    """Counts the calls of the user's function, and raises `Stop` when calls or time run out.

    Attributes:
        deadline: The reading of `time.perf_counter` at which time runs out.
        limits_differences: The calls for finite differences count toward the limit.
    """

    evaluations: int = 0
    max_evaluations: float = math.inf
    deadline: float = math.inf
    limits_differences: bool = True

    def allow(self, limits: Limits, started: float) -> None:
        """Take over the limits of a solve that began at this reading of the clock."""
        self.max_evaluations = limits.max_evals or math.inf
        self.deadline = math.inf if limits.time_limit is None else started + limits.time_limit

    def spend(self) -> None:
        """Count one call. The first is allowed however late, so that there is a point to return."""
        if self.evaluations >= self.max_evaluations:
            raise Stop(Status.iteration_limit, "Reached max_evals.")
        if self.evaluations:
            self.check_time()
        self.evaluations += 1

    def spend_on_difference(self) -> None:
        """Count a call that is never refused, since a gradient is finished once it is begun."""
        self.evaluations += 1
        self.max_evaluations += not self.limits_differences

    def check_time(self, ahead: float = 0.0) -> None:
        """Raise `Stop` if the deadline has passed, or if work of so many seconds `ahead` would pass
        it by more than one."""
        if time.perf_counter() + max(0.0, ahead - 1) > self.deadline:
            raise Stop(Status.time_limit, "Reached time_limit.")
