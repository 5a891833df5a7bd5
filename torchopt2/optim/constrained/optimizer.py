"""Constrained methods as `torch.optim.Optimizer`s: one iteration for each call of `step`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.adapter import Adapter
from torchopt2.closures.calls import Closure
from torchopt2.closures.constrained import (
    ConstrainedClosureProblem,
    constrained_loss,
    parse_constrained,
)
from torchopt2.closures.objective import Objective
from torchopt2.core import checks
from torchopt2.core.layout import Layout
from torchopt2.core.precision import at_full_precision
from torchopt2.core.records import State
from torchopt2.core.result import Multipliers, Status, Stop
from torchopt2.optim.base.full_batch import RuleOptimizer
from torchopt2.optim.constrained.advance import advance
from torchopt2.optim.constrained.rule import ConstrainedRule
from torchopt2.optim.constrained.state import CommonState
from torchopt2.optim.constrained.units import in_units
from torchopt2.problems.constraints import Bounds, ConstraintLayout

RETURNS = "to2.Constrained(loss, ineq, eq)"


class ConstrainedOptimizer(RuleOptimizer):
    """Adds bounds, a tolerance and the constraints' figures. The closure returns a `Constrained`.

    The bounds are not part of the state dict, as no function is.
    """

    rule: ClassVar[type[ConstrainedRule]]

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        rule: ConstrainedRule,
        process_group: Any,
        bounds: Any,
        tol: float | None,
        **defaults: Any,
    ) -> None:
        super().__init__(params, lr, rule, process_group, **defaults)
        self.options["tol"] = None if tol is None else checks.number("tol", tol)
        self._bounds = bounds
        self._shapes: ConstraintLayout | None = None
        if bounds is not None:
            Bounds.of(self._bounds_for(self._all_params()), Layout(self._all_params(), "params"))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_bounds": self._bounds, "_shapes": self._shapes}

    @property
    def status(self) -> Status | None:
        """Why the last step did not move, or None while the method is still at work."""
        status = self._saved().saved.get("status")
        return None if status is None else Status(status)

    @property
    def violation(self) -> float:
        """The largest violation of a constraint, at the point before the last step."""
        return self._saved().iterate("final").get("violation", math.nan)

    @property
    def optimality(self) -> float:
        """The largest entry of the KKT residual there."""
        return self._saved().iterate("final").get("optimality", math.nan)

    @property
    def multipliers(self) -> Multipliers | None:
        """The multipliers there. None until this object has taken a step."""
        final = self._saved().iterate("final")
        if not final or self._shapes is None:
            return None
        return self._shapes.multipliers(final["multipliers"], final.get("of_bounds"))

    @torch.no_grad()
    @at_full_precision
    def restore(self, which: str = "best") -> None:
        """Set the parameters to the "best" iterate, which is the lowest feasible one if there is
        any, or to the "most_feasible" one."""
        checks.choice("which", which, ("best", "most_feasible"))
        state = self._saved()
        entry = state.iterate(which) or state.iterate("most_feasible")
        if not entry:
            raise ValueError("there is no iterate to restore: full-batch steps record them")
        params = [self._all_params()[i] for i in state.saved["params"]]
        torch._foreach_copy_(params, Layout(params, "params").split(entry["x"]))

    def _saved(self) -> CommonState:
        return CommonState(self.state.get(self._all_params()[0], {}))

    def _begin(self, closure: Closure | None) -> Closure | None:
        return Adapter(closure, self._context, RETURNS, parse_constrained, constrained_loss)

    def _returned(self, objective: Objective) -> Any:
        assert isinstance(objective.closure, Adapter)
        return objective.closure.first

    def _bounds_for(self, params: Sequence[Tensor]) -> Any:
        """Return the bounds, with lists cut down to the parameters that take part."""
        if not isinstance(self._bounds, tuple | list):
            return self._bounds
        count, places = len(self._all_params()), self._positions(params)
        for side in self._bounds:
            if isinstance(side, list | tuple) and len(side) != count:
                raise ValueError(f"bounds list {len(side)} entries for {count} parameters")
        return [[s[i] for i in places] if isinstance(s, list | tuple) else s for s in self._bounds]

    def _problem(self, objective: Objective, rule: ConstrainedRule) -> ConstrainedClosureProblem:
        bounds = self._bounds_for(objective.params)
        return ConstrainedClosureProblem(objective, bounds, self.options["tol"], rule.second_order)

    def _move(
        self,
        rule: ConstrainedRule,
        problem: ConstrainedClosureProblem,
        state: State,
        factors: Sequence[float],
    ) -> Tensor | None:
        sample = problem.sample(problem.origin)
        if state.get("blocks") != problem.constraints.blocks:
            state.clear()
        seen, self._shapes = [sample.value, sample.violation], problem.constraints
        if state.get("status") not in (None, Status.numerical_error) and state["seen"] == seen:
            return None
        try:
            sample = in_units(rule, problem, sample, state)
            CommonState(state).iteration = self.options["step"]
            x, status = advance(rule, problem, sample, state).x, None
        except Stop as stop:
            x, status = sample.x, stop.status.value
        state.update(status=status, seen=seen, blocks=problem.constraints.blocks)
        return problem.layout.between(problem.inward(problem.origin), x, factors)
