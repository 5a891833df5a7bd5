"""Projected L-BFGS, for bounds alone.

This is Bertsekas's two-metric projection (1982): variables that are about to meet a bound go
straight to it, and the others take an L-BFGS step. The search follows the projected path, so one
step can reach any number of bounds. It is not the L-BFGS-B of Byrd, Lu, Nocedal and Zhu.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.records import State
from torchopt2.linalg.quasi_newton import Limited, Pair
from torchopt2.optim.base.line_search import Trial, first_step, search_path
from torchopt2.optim.base.neighbourhood import Neighbourhood
from torchopt2.optim.base.rule import Rule
from torchopt2.problems.bounded import BoundedProblem
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.smooth import Point
from torchopt2.problems.units import nudge, variable_units


class BoundedNeighbourhood(Neighbourhood):
    """The surroundings of a point, on the side of each bound that is allowed."""

    problem: BoundedProblem

    @property
    def bounds(self) -> Bounds:  # type: ignore[override]
        return self.problem.bounds

    def visit(self, step: Tensor) -> Point:
        # Rounding in an eigenvector must not lift a variable off its bound.
        return super().visit(step * self._free())

    def _value(self, step: Tensor) -> float:
        return self.problem.value((self.point.x + step * self._free()).clamp(*self.bounds))

    def inherit(self, earlier: Self) -> None:
        if torch.equal(self._free(), earlier._free()):
            super().inherit(earlier)

    def _free(self) -> Tensor:
        return self.problem.free(self.point)

    def _gradient_change(self, step: Tensor) -> Tensor | None:
        x = self.point.x
        change = self.problem.change(self.point, x + self.problem.inwards(x, step))
        return change if change is None else change * self._free()


@dataclass(frozen=True, kw_only=True)
class BoundedRule(Rule):
    """What the methods for a `BoundedProblem` share."""

    optimality_name = "projected gradient"

    def nudged(self, problem: Any, point: Point, seed: int) -> Point:
        step = problem.inwards(point.x, nudge(point.x, problem.eps, seed))
        return problem.evaluate(point.x + step)

    def units(self, problem: Any, start: Point) -> Tensor | None:
        assert start.bound_multipliers is not None
        return variable_units(start.x, (start.gradient + start.bound_multipliers)[None])

    def neighbourhood(self, problem: Any, point: Point, sizes: Tensor) -> Neighbourhood:
        return BoundedNeighbourhood(problem, point, sizes)


@dataclass(frozen=True, kw_only=True)
class ProjectedLBFGSRule(BoundedRule):
    history: int | None = None

    def __post_init__(self) -> None:
        if self.history is not None:
            checks.count("history", self.history)

    def iterate(self, problem: Any, point: Point, state: State) -> Point | None:
        length, trial = 1.0, None
        if (pair := self._pair(point, state)) is None:
            length = 4 * state.get("rate", 1.0)  # nothing was learned, so it must probe further
        else:
            Limited(state, point.x, self.history).learn(pair)
        if "pairs" in state:
            trial = _search(problem, point, self._direction(problem, point, state), length)
        if trial is None:
            length = length if "rate" in state and "pairs" not in state else first_step(point)
            state.clear()
            trial = _search(problem, point, -point.gradient, length)
        if trial is None:
            return None
        state.update(before=point, step=trial.step, rate=trial.length)
        return trial.point

    def _pair(self, point: Any, state: State) -> Pair | None:
        """Return the pair of the function on the face along which the last step went."""
        if "before" not in state:
            return None
        before, step = state["before"], state["step"]
        change = (
            (point.gradient - before.gradient)
            .add_(point.bound_multipliers)
            .sub_(before.bound_multipliers)
        )
        return Pair.of(step, change.mul_(step.bool()))

    def _direction(self, problem: BoundedProblem, point: Point, state: State) -> Tensor:
        x, gradient = point.x, point.gradient
        plain = x.add(gradient, alpha=-min(state["pair_scale"], torch.finfo(x.dtype).max))
        stopped = plain.clamp(*problem.bounds)
        leaves = (plain != stopped).logical_or_(point.bound_multipliers)  # type: ignore[arg-type]
        turned = Limited(state, x, self.history).multiply(gradient.masked_fill(leaves, 0))
        return torch.where(leaves, stopped.sub_(x), turned.neg_())


class _Move(NamedTuple):
    """A new point, the step to it, and that step's length as a multiple of the direction."""

    point: Point
    step: Tensor
    length: float


def _search(
    problem: BoundedProblem, start: Point, direction: Tensor, length: float
) -> _Move | None:
    """Search along the projection of a ray. Mostly the first point meets Wolfe's conditions on the
    chord that leads to it."""
    length = min(length, torch.finfo(direction.dtype).max)
    first = problem.evaluate(start.x.add(direction, alpha=length))
    step = first.x - start.x
    slope = float(start.gradient.dot(step))
    decreases = first.finite and first.value <= start.value + 1e-4 * slope < start.value
    if decreases and abs(float(first.gradient.dot(step))) <= -0.9 * slope:
        return _Move(first, step, length)
    trial = _along_path(problem, start, direction, length, first)
    return trial and _Move(trial.point, trial.point.x - start.x, trial.step)


def _along_path(
    problem: BoundedProblem, start: Point, direction: Tensor, length: float, first: Point
) -> Trial | None:
    """Search the path, to whose slope the variables that have met a bound add nothing."""
    room = problem.bounds.room(start.x, -direction)
    direction = direction * (room > 0)
    reach = (room / direction.abs()).masked_fill_(direction == 0, 0)
    # Past the last bound the path stands still, and one that is met at once gains next to nothing.
    step = min(length, float(reach.max()))
    slope = float((start.gradient * (reach > 1e-3 * step)).dot(direction))
    if not slope < 0:
        step, slope = 1e-3 * step, float(start.gradient.dot(direction))

    def visit(step: float) -> Trial:
        step = min(step, torch.finfo(direction.dtype).max)
        wanted = start.x.add(direction, alpha=step)
        point = first if step == length else problem.evaluate(wanted)
        slope = float((point.gradient * (point.x == wanted)).dot(direction))
        value = point.value if point.finite else math.nan
        return Trial(step, value, slope, point, lambda: not torch.equal(point.x, start.x))

    origin, noise = Trial(0.0, start.value, slope, start), problem.noise(start.value)
    return search_path(visit, origin, step, "strong-wolfe", noise, problem.eps)
