"""Full-batch methods as `torch.optim.Optimizer`s: one iteration for each call of `step`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchopt2.closures.objective import Objective
from torchopt2.closures.problem import ClosureProblem
from torchopt2.core.flat import norm
from torchopt2.core.interrupts import uninterrupted
from torchopt2.core.records import State
from torchopt2.core.result import Stop
from torchopt2.core.vector import real_size
from torchopt2.optim.base.optimizer import ClosureOptimizer, lr_factors
from torchopt2.optim.base.rule import Method, Rule
from torchopt2.problems.base import BaseProblem
from torchopt2.problems.smooth import Point
from torchopt2.termination.tolerances import default_tolerance

_ON_HOST = re.compile(r"^pair_products$|^sparse\.|pattern$")
"""The entries of a state that live on the host, in a dtype that the device may lack."""


class RuleOptimizer(ClosureOptimizer):
    """Runs a full-batch method on the parameters. Its memory is the first parameter's state.

    Args:
        params, lr, process_group: As the user gave them.
        rule: The method with its options, or None if the subclass takes its steps without one.
        defaults: Further options of the parameter groups.
    """

    rule: ClassVar[type[Method]]
    group_options: ClassVar[tuple[str, ...]] = ("lr",)

    def __init__(
        self, params: ParamsT, lr: float, rule: Method | None, process_group: Any, **defaults: Any
    ) -> None:
        values = {} if rule is None else {f.name: getattr(rule, f.name) for f in fields(rule)}
        # No state dict can hold a function.
        self._functions = {k: v for k, v in values.items() if callable(v)}
        plain = {k: None if callable(v) else _plain(v) for k, v in values.items()}
        super().__init__(params, {"lr": lr, **plain, **defaults}, process_group)
        self.options["step"] = 0
        if rule is not None:
            rule.check_size(real_size(p for p in self._all_params() if p.requires_grad))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_functions": self._functions}

    def _step(self, objective: Objective, groups: list[dict[str, Any]]) -> None:
        if objective.finite:
            self._iterate(objective, lr_factors(groups, 1.0))

    def _iterate(self, objective: Objective, factors: Sequence[float]) -> State | None:
        """Take one iteration, of which each parameter moves its factor's fraction.

        Returns the method's new memory, or None if nothing was written.
        """
        self._require_closure(objective)
        rule = self._rule(objective.params)
        problem = self._problem(objective, rule)
        rule.prepare(problem)
        state = self._copy_memory(objective.params)
        if state.get("differences"):
            problem.curvature = "differences"
        try:
            x = self._move(rule, problem, state, factors)
        except Stop:
            return None
        if x is None:
            return None
        objective.come_back()
        self._commit(problem, objective.params, x, state)
        return state

    def _problem(self, objective: Objective, rule: Any) -> BaseProblem:
        """Return the closure as the kind of problem that the method takes."""
        return ClosureProblem(objective)

    def _move(
        self, rule: Any, problem: Any, state: State, factors: Sequence[float]
    ) -> Tensor | None:
        """Return the next flat point, or None to stay. Changes `state` in place."""
        start = rule.first(problem, problem.start.x, problem.start)
        # Units are chosen once, and only a method that has no memory yet can change to them.
        units = state.get("units") if state else start.finite and rule.units(problem, start)
        if isinstance(units, Tensor):
            problem.use_units(units)
            start = rule.first(problem, problem.start.x, problem.start)
        steepest = max(state.get("steepest_gradient", 0.0), start.optimality)
        stationary = start.optimality <= default_tolerance(problem.eps) * steepest
        if (point := _next_point(rule, problem, start, state, stationary)) is None:
            return None
        state.update(length=norm(problem.outward(point.x - start.x)), steepest_gradient=steepest)
        if problem.units is not None:
            state["units"] = problem.units
        whole = all(factor == 1 for factor in factors)
        return point.x if whole else rule.partway(problem, start, point, factors)

    def _require_closure(self, objective: Objective) -> None:
        if not objective.has_closure:
            raise ValueError(
                f"{type(self).__name__} tries steps before it takes them, so step() needs a "
                "closure: loss = opt.step(lambda: loss_fn(model(x), y))"
            )

    def _rule(self, params: Sequence[Tensor] = ()) -> Method:
        """Return the method with its present options. `params` are those in the loss."""
        saved = {field.name: self.options[field.name] for field in fields(self.rule)}
        return self.rule(**{**saved, **self._functions})

    def _commit(self, problem: BaseProblem, params: list[Tensor], x: Tensor, state: State) -> None:
        """Move the parameters to x, and keep the state."""
        state.update(params=self._positions(params), size=problem.size)
        state["differences"] = problem.curvature == "differences"
        moved = problem.layout.split(problem.outward(x))
        with uninterrupted():
            torch._foreach_copy_(params, moved)
            torch.clear_autocast_cache()
            self._keep_memory(state)
            self.options["step"] += 1

    def _positions(self, params: Sequence[Tensor]) -> list[int]:
        chosen = set(params)
        return [i for i, p in enumerate(self._all_params()) if p in chosen]

    def _saved_memory(self) -> State:
        return self.state.get(self._all_params()[0], {})

    def _keep_memory(self, state: State) -> None:
        self.state[self._all_params()[0]] = state

    def _copy_memory(self, params: Sequence[Tensor]) -> State:
        """Return the saved memory, or none if it is about other parameters than these."""
        state = self._saved_memory()
        if state.get("params") != self._positions(params):
            return {}
        return {k: v.clone() if isinstance(v, Tensor) else v for k, v in state.items()}

    def _restored(self, param: Tensor, state: dict[str, Any]) -> dict[str, Any]:
        if "params" not in state:
            return super()._restored(param, state)
        params = self._all_params()
        size = real_size(params[i] for i in state["params"])
        if state["size"] != size:
            raise ValueError(
                f"state_dict is for {state['size']} variables, not {size}: "
                "it belongs to another model"
            )
        return {
            key: value.to("cpu" if _ON_HOST.search(key) else param.device, copy=True)
            if isinstance(value, Tensor)
            else value
            for key, value in state.items()
        }


def _next_point(
    rule: Rule, problem: ClosureProblem, start: Point, state: State, stationary: bool
) -> Point | None:
    point = None
    if start.x is not problem.start.x:  # entering the domain is this step
        point = start if start.finite else None
    elif rule.second_order and stationary:
        around = rule.neighbourhood(problem, start, start.x.abs())
        curving_down = [
            direction
            for direction in around.nonpositive_directions()
            if direction.curvature or not start.optimality
        ]
        point = around.lowest_along(curving_down, around.tolerances.noise(start.value))
    if point is not None:
        state.clear()
    elif start.optimality > 0:
        point = rule.iterate(problem, start, state)
    if point is None and state and not stationary:  # its memory may have misled it
        state.clear()
        point = rule.iterate(problem, start, state)
    return point


def _plain(value: Any) -> Any:
    """Return a NumPy scalar as a Python one, since it would not load with weights_only=True."""
    return value.item() if hasattr(value, "item") else value
