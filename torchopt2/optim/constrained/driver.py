"""The driver for problems with constraints."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torchopt2.core.result import Iterate, MinimizeResult, Result, Status
from torchopt2.optim.base.driver import Driver
from torchopt2.optim.constrained.advance import advance
from torchopt2.optim.constrained.rule import ConstrainedRule
from torchopt2.optim.constrained.state import ITERATES, KEPT, CommonState
from torchopt2.optim.constrained.units import in_units
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.units import nudge


class ConstrainedDriver(Driver[Sample]):
    """Runs a `ConstrainedRule` on a `ConstrainedProblem`."""

    problem: ConstrainedProblem
    rule: ConstrainedRule
    curable = (Status.stalled, Status.infeasible, Status.numerical_error)
    _retried = False

    @cached_property
    def _shared(self) -> CommonState:
        return CommonState()

    def evaluate(self, x: Tensor) -> Sample:
        return self.problem.sample(x)

    def not_finite(self, point: Sample) -> str | None:
        if point.finite:
            return None
        return "constraints are" if math.isfinite(point.value) else "objective is"

    def is_differentiable(self, point: Sample) -> bool:
        return point.finite and self.problem.differentiable(point)

    def nudged(self, point: Sample, seed: int) -> Sample:
        step = nudge(point.x, self.problem.eps, seed)
        return self.evaluate(point.x + self.problem.inwards(point.x, step))

    def begin(self, start: Sample) -> None:
        self.point = in_units(self.rule, self.problem, start, self._shared.saved)

    def restart(self, point: Sample) -> None:
        self._shared.restart("test.sizes")
        self.point = point

    def advance(self) -> None:
        self._shared.iteration = len(self.monitor.history)
        if self.monitor.remaining(self._shared.iteration) < 0:
            self.monitor.check_limits()
        self.point = advance(
            self.rule,
            self.problem,
            self.point,
            self._shared.saved,
            self._log,
            bool(self.second_order),
        )

    def retry(self) -> bool:
        if self._retried or self.limits.tol is not None:
            return False
        self._retried = True  # the method's scales come from the start, and may no longer fit
        self.restart(self.evaluate(self.point.x))
        return True

    def result(self, status: Status, message: str) -> Result:
        problem, monitor = self.problem, self.monitor
        if not monitor.history:
            x, given = self.point.x, problem.as_given(self.point)
            monitor.log(x, given.value, math.nan, given.violation)
            return monitor.result(
                x, given.value, math.nan, status, message, violation=given.violation
            )
        kept = {name: entry for name in ITERATES if (entry := self._shared.iterate(name))}
        decided = status in (Status.converged, Status.infeasible, Status.unbounded)
        chosen = kept["final"] if decided else kept.get("best") or kept["most_feasible"]
        if chosen["nit"] != kept["final"]["nit"]:
            which = "lowest feasible" if "best" in kept else "most feasible"
            message += f" x is the {which} iterate, number {chosen['nit']}; `final` holds the last."
        result = monitor.result(
            problem.inward(chosen["x"]),
            chosen["fun"],
            chosen["optimality"],
            status,
            message,
            violation=chosen["violation"],
            multipliers=problem.constraints.multipliers(chosen["multipliers"], chosen["of_bounds"]),
        )
        return MinimizeResult.of(
            result, **{name: self._as_iterate(entry) for name, entry in kept.items()}
        )

    def _as_iterate(self, entry: dict[str, Any]) -> Iterate:
        history = self.monitor.history
        figures = {key: entry[key] for key in ("fun", "optimality", "violation")}
        x = self.problem.layout.unflatten(entry["x"])
        return replace(history[min(entry["nit"], len(history) - 1)], x=x, **figures)

    def _log(self, sample: Sample, solved: bool) -> None:
        problem, monitor, self.point = self.problem, self.monitor, sample
        given = problem.as_given(sample)
        optimality = self._shared.saved[f"{KEPT}final.optimality"]
        monitor.log(sample.x, given.value, optimality, given.violation)
        if not solved:
            monitor.check_limits()
