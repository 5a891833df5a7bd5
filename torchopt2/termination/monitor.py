"""The record that a solve keeps, its reports to the user, and its limits."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

from torch import Tensor

from torchopt2.core.progress import progress_bar
from torchopt2.core.result import Iterate, Multipliers, Result, Status, Stop
from torchopt2.termination.budget import Budget, Limits
from torchopt2.termination.tolerances import default_tolerance

DEFAULT_MAX_ITER = 50_000
INTERRUPTED = "Interrupted by Ctrl-C."


class Variables(Protocol):
    """A `Layout`, or a problem, which may also have its own units and a coarser precision."""

    @property
    def eps(self) -> float:
        """The rounding unit."""

    def unflatten(self, flat: Tensor, /) -> Any:
        """Return a copy of a flat point in the user's form."""


class Monitor:
    """Keeps the history of a solve, reports to the user, and raises `Stop` at a limit.

    Args:
        variables: Turns points into the user's form, for callbacks and the result.
        method: The name for the result and the progress bar.
        budget: The one that counts the solve's evaluations, if any. It is given the `limits`.
        spent: The seconds that the setup has taken.
    """

    default_max_iter = DEFAULT_MAX_ITER

    def __init__(
        self,
        variables: Variables,
        limits: Limits,
        method: str,
        budget: Budget | None = None,
        spent: float = 0.0,
    ) -> None:
        self._variables, self._limits, self._method = variables, limits, method
        self._started = time.perf_counter() - spent
        self.budget = budget or Budget()
        self.budget.allow(limits, self._started)
        self.history: list[Iterate] = []
        self._bar: Any = None

    @property
    def tol(self) -> float:
        tol = self._limits.tol
        return default_tolerance(self._variables.eps) if tol is None else tol

    @property
    def calls_back(self) -> bool:
        return self._limits.callback is not None

    def log(
        self,
        x: Tensor,
        value: float,
        optimality: float,
        violation: float = 0.0,
        nit: int | None = None,
    ) -> None:
        """Record and report an iterate. `nit` is for a method that does not log every one."""
        nit = len(self.history) if nit is None else nit
        seconds = time.perf_counter() - self._started
        nfev = self.budget.evaluations
        self.history.append(Iterate(nit, value, optimality, nfev, seconds, violation=violation))
        if self._limits.progress:
            self._show(self.history[-1])
        if nit and self._limits.callback is not None:
            self._call_back(self._limits.callback, x)

    def remaining(self, nit: int) -> int:
        max_iter = self._limits.max_iter
        return (self.default_max_iter if max_iter is None else max_iter) - nit

    def check_limits(self, nit: int | None = None) -> None:
        if self.remaining(len(self.history) - 1 if nit is None else nit) <= 0:
            raise Stop(Status.iteration_limit, "Reached max_iter.")
        self.budget.check_time()

    def result(
        self,
        x: Tensor,
        value: float,
        optimality: float,
        status: Status,
        message: str,
        violation: float = 0.0,
        multipliers: Multipliers | None = None,
    ) -> Result:
        return Result(
            x=self._variables.unflatten(x),
            fun=value,
            status=status,
            message=message,
            method=self._method,
            nit=self.history[-1].nit if self.history else 0,
            nfev=self.budget.evaluations,
            optimality=optimality,
            history=self.history,
            violation=violation,
            multipliers=multipliers,
        )

    def run(self, loop: Callable[[], object]) -> tuple[Status, str]:
        """Run a loop, and return why it ended: by `Stop`, by Ctrl-C, or else by giving up."""
        try:
            loop()
        except Stop as stop:
            return stop.status, str(stop)
        except KeyboardInterrupt:
            return Status.interrupted, INTERRUPTED
        finally:
            self.close()
        return Status.stalled, "The steps have stopped making progress."

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _call_back(self, callback: Callable[[Iterate], Any], x: Tensor) -> None:
        try:
            answer = callback(replace(self.history[-1], x=self._variables.unflatten(x)))
        except StopIteration:
            answer = True
        # A comparison of tensors or NumPy values counts too, but not whatever else a lambda gives.
        if answer is True or (str(getattr(answer, "dtype", "")).endswith("bool") and answer):
            raise Stop(Status.interrupted, "The callback asked to stop.")

    def _show(self, iterate: Iterate) -> None:
        if self._bar is None:
            self._bar = progress_bar(None, self._method, total=self._limits.max_iter)
        self._bar.set_postfix(fun=iterate.fun, optimality=iterate.optimality, refresh=False)
        self._bar.update(iterate.nit - self._bar.n)
