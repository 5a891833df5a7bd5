"""Methods for a smooth function plus a regularizer: semismooth Newton, and two of first order."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.problem import Point, Problem, norm
from torchopt2.linalg.semismooth import WINDOW, Trial, semismooth_step
from torchopt2.optim.forward_backward import Model, working_set
from torchopt2.optim.rule import CurvatureRule, State, forcing
from torchopt2.prox.composite import Composite, for_each


@dataclass(frozen=True, kw_only=True)
class SemismoothRule(CurvatureRule):
    """A point's value is that of the sum, and its gradient that of the smooth part."""

    second_order = False
    optimality_name = "prox residual"

    regularizer: Any = None
    variant: str = "newton"
    cg_iterations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("variant", self.variant, ("newton", "proximal-gradient", "fista"))
        if self.cg_iterations is not None:
            checks.count("cg_iterations", self.cg_iterations)
        unused = self.cg_iterations or self.hessian or self.curvature != "auto"
        if self.variant != "newton" and unused:
            raise ValueError("curvature, hessian and cg_iterations need variant='newton'")

    def prepare(self, problem: Problem) -> None:
        super().prepare(problem)
        problem.wants_curvature &= self.variant == "newton"

    def composite(self, problem: Problem) -> Composite:
        return Composite(for_each(self.regularizer, problem.layout), problem.layout)

    def first(self, problem: Problem, x: Tensor, known: Point | None = None) -> Point:
        h = self.composite(problem)
        inside = h.enter(x)
        return with_penalty(h, known if known and x.equal(inside) else problem.evaluate(inside))

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        if "step" not in state:
            reach = max(1.0, norm(point.x))
            state.update(step=reach / (norm(point.gradient) or 1.0), damping=0.1 / reach)
        iteration = _Iteration(problem, self.composite(problem), point, state)
        if self.variant == "newton":
            return iteration.newton(self.cg_iterations or 500)
        return iteration.fista() if self.variant == "fista" else iteration.gradient_step(point)


def with_penalty(h: Composite, smooth: Point) -> Point:
    if not smooth.finite:
        return smooth
    value, optimality = smooth.value + h.value(smooth.x), h.optimality(smooth.x, smooth.gradient)
    return replace(smooth, value=value, optimality=optimality)


@dataclass(frozen=True)
class _Iteration:
    problem: Problem
    h: Composite
    point: Point
    state: State

    def gradient_step(self, start: Point, start_value: float | None = None) -> Point | None:
        """A proximal-gradient step, halved until the smooth part keeps under its upper model."""
        problem, h, step = self.problem, self.h, 1.25 * self.state["step"]
        value = start.value - h.value(start.x) if start_value is None else start_value
        for _ in range(200):
            x = h.prox(start.x.add(start.gradient, alpha=-step), step)
            move = x - start.x
            if (length := norm(move)) == 0 and start is self.point:
                return None
            if math.isfinite(length) and (trial := problem.evaluate(x)).finite:
                allowed = length * (length / step) / 2
                excess = trial.value - value - float(start.gradient.dot(move))
                if abs(excess - allowed) <= problem.noise(value):  # values cannot tell
                    excess = float((trial.gradient - start.gradient).dot(move)) / 2
                if excess <= allowed:
                    self.state["step"] = step
                    return with_penalty(h, trial)
            step /= 2
        return None

    def fista(self) -> Point | None:
        """The momentum starts again whenever it points uphill."""
        point, state = self.point, self.state
        count, previous = state.get("count", 0), state.get("previous", point.x)
        state.update(count=count + 1, previous=point.x)
        if count:
            ahead = self.problem.evaluate(point.x + count / (count + 3) * (point.x - previous))
            following = self.gradient_step(ahead, ahead.value) if ahead.finite else None
            if following is not None and (ahead.x - following.x).dot(following.x - point.x) <= 0:
                return following
            state["count"] = 1
        return self.gradient_step(point)

    def newton(self, cg_iterations: int) -> Point | None:
        problem, h, point, state = self.problem, self.h, self.point, self.state
        backward, residual = h.residual(point.x, point.gradient, state["step"])
        values = state["values"] = [*state.get("values", ())[1 - WINDOW :], point.value]
        if not 0 < residual < math.inf:
            return None

        def trial(shift: float) -> Trial[Point]:
            index = working_set(h, point.x, backward)
            chosen = slice(None) if index is None else index
            curvature = problem.hessian_among(point, index, state.get("effort", 20))
            model = Model(curvature, shift, h.among(index), state["step"], cg_iterations)
            rtol = forcing(residual, state)
            # With a matrix, further steps on the model cost little beside a gradient.
            effort = (rtol, 1, 8) if curvature.matrix is None else (rtol / 10, 30, 30)
            end = model.minimize(point.x[chosen], point.gradient[chosen], *effort)
            x = point.x.clone()
            x[chosen] = end.x
            state["step"] = model.suggested_step
            if curvature.matrix is None:  # a matrix also finds the kinks better
                state["effort"] = max(state.get("effort", 20), 2 * model.products)
            reached = with_penalty(h, problem.evaluate(x))
            if not reached.finite:
                return Trial(reached, math.inf, 0.0, False)
            fall, noise = point.value - reached.value, problem.noise(point.value)
            ratio = (fall + noise) / (max(0.0, -end.value) + noise or 1.0)
            # The residual alone would as soon lead to a maximum.
            verdict = None if reached.value <= max(values) + noise else False
            if fall > noise and ratio > 1e-2:
                verdict = True
            left = h.residual(x, reached.gradient, state["step"])[1]
            return Trial(reached, left, ratio, verdict)

        return semismooth_step(residual, trial, lambda: self.gradient_step(point), state)
