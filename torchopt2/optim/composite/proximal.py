"""Methods for a smooth function plus a regularizer: semismooth Newton, and two of first order."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchopt2.core import checks
from torchopt2.core.flat import noise_like, norm
from torchopt2.core.records import State
from torchopt2.linalg.semismooth import WINDOW, NewtonTrial, semismooth_step
from torchopt2.optim.base.neighbourhood import Neighbourhood, NewtonStep
from torchopt2.optim.base.rule import CurvatureRule, forcing
from torchopt2.optim.composite.forward_backward import ProximalModel, working_set
from torchopt2.optim.composite.state import ProximalState
from torchopt2.problems.constraints import Bounds
from torchopt2.problems.probes import positive_sizes
from torchopt2.problems.smooth import Curvature, Point, Problem
from torchopt2.prox.composite import Composite, for_each
from torchopt2.termination import measures


@dataclass(frozen=True, kw_only=True)
class SemismoothRule(CurvatureRule):
    """The full-batch methods. A point has the sum's value, and the smooth part's gradient."""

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

    def units(self, problem: Problem, start: Point) -> Tensor | None:
        return super().units(problem, start) if self.composite(problem).takes_units else None

    def first(self, problem: Problem, x: Tensor, known: Point | None = None) -> Point:
        total = _Sum(problem, self.composite(problem))
        inside = total.h.enter(x)
        return total.complete(known if known and x.equal(inside) else problem.evaluate(inside))

    def neighbourhood(self, problem: Problem, point: Point, sizes: Tensor) -> Neighbourhood:
        return _Regularized(_Sum(problem, self.composite(problem)), point, sizes)

    def iterate(self, problem: Problem, point: Point, state: State) -> Point | None:
        memory = ProximalState(state)
        if not hasattr(memory, "step"):
            reach = max(1.0, norm(point.x))
            memory.step, memory.damping = reach / (norm(point.gradient) or 1.0), 0.1 / reach
        iteration = _ProximalIteration(
            problem, _Sum(problem, self.composite(problem)), point, memory
        )
        if self.variant == "newton":
            return iteration.newton(self.cg_iterations or 500)
        return iteration.fista() if self.variant == "fista" else iteration.gradient_step(point)


class _Sum:
    """The smooth problem plus the regularizer `h`, which is in the problem's units."""

    def __init__(self, problem: Problem, given: Composite) -> None:
        self.problem, self._given, self.h = problem, given, given.in_units(problem.units)
        problem.is_objective = False

    def complete(self, smooth: Point) -> Point:
        """Return the point of the sum, from that of the smooth part."""
        if not smooth.finite:
            return smooth
        x, gradient = self.problem.outward(smooth.x), self.problem.inward(smooth.gradient)
        value, optimality = smooth.value + self._given.value(x), self._given.optimality(x, gradient)
        self.problem.lowest.offer(total := replace(smooth, value=value, optimality=optimality))
        return total


class _Regularized(Neighbourhood):
    """The test of a solution, with the prox residual in place of the gradient.

    The residual is taken in variables that make the curvature about 1, since too long a step stops
    at a kink, and too short a one rounds away.
    """

    def __init__(self, total: _Sum, point: Point, sizes: Tensor) -> None:
        super().__init__(total.problem, point, sizes)
        self._total = total

    @cached_property
    def bounds(self) -> Bounds | None:  # type: ignore[override]
        """The limits that the regularizer's domain sets on single variables."""
        if not self._total.h.entrywise:
            return None
        far = torch.full_like(self.sizes, self.tolerances.horizon)
        lower, upper = (self._total.h.enter(sign * far) for sign in (-1, 1))
        return Bounds(
            lower.where(lower > -far / 2, -math.inf), upper.where(upper < far / 2, math.inf)
        )

    @cached_property
    def rates(self) -> Tensor:
        return self._sampled_rates() + self.point.gradient.abs()

    def inherit(self, earlier: Self) -> None:
        self.rates = earlier.rates

    @cached_property
    def _equilibrated(self) -> tuple[Composite, Tensor, float]:
        """The regularizer in those variables, their units, and the step."""
        h, sizes, rates = self._total.h, self.sizes, self.rates
        step = 0.1 * (norm(sizes) or 1.0) / (norm(rates) or 1.0)
        known = (sizes > 0) & (rates > 0)
        if not (h.takes_units and bool(known.any())):
            return h, torch.ones_like(sizes), step
        level = (sizes * rates).max()
        squares = torch.where(known, sizes / rates, level / rates.square()).nan_to_num(1.0, 1.0)
        units = (squares.log2() / 2).round().clamp(-60, 60).exp2()
        return h.in_units(units), units, 0.1

    @cached_property
    def stationarity(self) -> measures.Stationarity:
        (h, units, t), point = self._equilibrated, self.point
        x = point.x / units
        residual = (x - h.prox(x - t * units * point.gradient, t)) / t / units
        # A regularizer that ties entries together also spreads their rounding errors.
        rates = self.rates if h.entrywise else self.rates.max()
        return measures.stationarity(residual, rates, self.sizes, self.tolerances)

    def _free(self) -> Tensor:
        """Return the entries that the prox does not hold at a kink or a bound."""
        (h, units, t), point = self._equilibrated, self.point
        forward = point.x / units - t * units * point.gradient
        nudge = self.tolerances.reduced_stationarity * positive_sizes(self.sizes) / units
        nudge = nudge * noise_like(nudge, 0)  # equal ones would cancel on a simplex
        return h.prox(forward + nudge, t) != h.prox(forward - nudge, t)

    def visit(self, step: Tensor) -> Point:
        inside = self._total.h.enter(self.point.x + step)
        return self._total.complete(self.problem.evaluate(inside))

    def newton(self, effort: int) -> NewtonStep:
        (h, units, t), point = self._equilibrated, self.point
        x, gradient = point.x / units, point.gradient * units
        index = working_set(h, x, h.residual(x, gradient, t)[0])
        chosen, step = slice(None) if index is None else index, torch.zeros_like(x)
        if not len(chosen_units := units[chosen]):
            return NewtonStep(step, 0.0)
        given = self.problem.hessian_among(point, index, effort)
        curvature = Curvature(lambda v: chosen_units * given.product(chosen_units * v))
        if given.matrix is not None:
            curvature = Curvature.of(given.matrix * chosen_units * chosen_units[:, None])
        model = ProximalModel(curvature, self.problem.eps / t, h.among(index), t, effort)
        end = model.minimize(x[chosen], gradient[chosen], 1e-3, 2, 8)
        step[chosen] = chosen_units * (end.x - x[chosen])
        return NewtonStep(step, max(0.0, -end.value))


@dataclass(frozen=True)
class _ProximalIteration:
    problem: Problem
    total: _Sum
    point: Point
    state: ProximalState

    def gradient_step(self, start: Point, start_value: float | None = None) -> Point | None:
        """Return a proximal-gradient step, halved until the quadratic upper bound holds."""
        problem, h, step = self.problem, self.total.h, 1.25 * self.state.step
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
                    self.state.step = step
                    return self.total.complete(trial)
            step /= 2
        return None

    def fista(self) -> Point | None:
        """Return the next point of FISTA, whose momentum restarts whenever it points uphill."""
        point, state = self.point, self.state
        count, previous = state.momentum_age, state.previous_x
        state.momentum_age, state.previous_x = count + 1, point.x
        if count and previous is not None:
            ahead = self.problem.evaluate(point.x + count / (count + 3) * (point.x - previous))
            following = self.gradient_step(ahead, ahead.value) if ahead.finite else None
            if following is not None and (ahead.x - following.x).dot(following.x - point.x) <= 0:
                return following
            state.momentum_age = 1
        return self.gradient_step(point)

    def newton(self, cg_iterations: int) -> Point | None:
        """Return a regularized Newton point, or a proximal-gradient step if that is refused."""
        problem, h, point, state = self.problem, self.total.h, self.point, self.state
        backward, distance = h.residual(point.x, point.gradient, state.step)
        residual = float(distance)
        values = state.recent_values = [*state.recent_values[1 - WINDOW :], point.value]
        if not 0 < residual < math.inf:
            return None

        def trial(shift: float) -> NewtonTrial[Point]:
            index = working_set(h, point.x, backward)
            chosen = slice(None) if index is None else index
            curvature = problem.hessian_among(point, index, state.expected_products)
            model = ProximalModel(curvature, shift, h.among(index), state.step, cg_iterations)
            rtol = forcing(residual, state.saved)
            # With a matrix, further steps on the model cost little beside a gradient.
            effort = (rtol, 1, 8) if curvature.matrix is None else (rtol / 10, 30, 30)
            end = model.minimize(point.x[chosen], point.gradient[chosen], *effort)
            x = point.x.clone()
            x[chosen] = end.x
            state.step = model.suggested_step
            if curvature.matrix is None:  # a matrix also finds the kinks better
                state.expected_products = max(state.expected_products, 2 * model.products)
            reached = self.total.complete(problem.evaluate(x))
            if not reached.finite:
                return NewtonTrial(reached, math.inf, 0.0, False)
            reduction, noise = point.value - reached.value, problem.noise(point.value)
            ratio = (reduction + noise) / (max(0.0, -end.value) + noise or 1.0)
            # The residual alone would as soon lead to a maximum.
            accepted = None if reached.value <= max(values) + noise else False
            if reduction > noise and ratio > 1e-2:
                accepted = True
            left = float(h.residual(x, reached.gradient, state.step)[1])
            return NewtonTrial(reached, left, ratio, accepted)

        return semismooth_step(residual, trial, lambda: self.gradient_step(point), state.saved)
