"""The trust-region step on the merit function, with second-order corrections."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.core.scalars import squared
from torchopt2.optim.base.trust_step import ACCEPTABLE_RATIO, GOOD_RATIO, next_radius
from torchopt2.optim.constrained.rule import violation_ceiling
from torchopt2.optim.pdal.merit import Merit
from torchopt2.optim.pdal.model import LagrangianModel, ModelStep
from torchopt2.problems.constrained import ConstrainedProblem, Sample


def trust_step(merit: Merit, stationarity: float) -> Sample | None:
    """Return the next point and update the state, or return None if no step is acceptable.

    `stationarity` is the largest entry of the Lagrangian's gradient among the free variables.
    """
    problem, sample, state, bounds = merit.problem, merit.sample, merit.state, merit.problem.bounds
    weight, scales, penalty, x = merit.weight(), state.scales, merit.penalty(), sample.x
    y, estimates = merit.multipliers(), merit.estimates()
    derivatives = merit.derivatives(weight, y)
    room = None if bounds is None else (x - bounds.lower, bounds.upper - x)
    units = 1 + x.abs() if merit.dense else torch.ones_like(x)
    model = LagrangianModel(weight * problem.gradient(sample), derivatives, penalty, room, units)
    a = estimates + scales * sample.constraints
    start = penalty.primal_dual(a, y)
    size = weight * abs(sample.value) + abs(start) + float(y.abs().sum()) * float(x.abs().max())
    noise = 50 * problem.eps * size
    gradient_size = stationarity * (
        sample.violation * squared(float(scales[0])) if state.restoring else weight
    )
    gradient_size = gradient_size or float(derivatives.combine(penalty.split(a)[0]).abs().max())
    tol = _inner_tolerance(merit, gradient_size, a)

    def attempt(step: ModelStep) -> tuple[Sample, float]:
        """Return the end of a step, and the decrease of the merit function there."""
        trial = problem.sample(_snapped(problem, x + step.p, step.p, room))
        if not trial.finite:
            return trial, -math.inf
        after = estimates + scales * trial.constraints
        y = penalty.split(after)[0] if state.restoring else step.multipliers
        rest = penalty.primal_dual(after, y) + model.barrier.change(trial.x - x)
        decrease = weight * (sample.value - trial.value) + start - rest
        return trial, decrease if math.isfinite(decrease) else -math.inf

    radius = state.radius
    for _ in range(40):
        damping = 1e-3 * gradient_size / radius
        step = model.minimize(a, radius, damping, tol, y)
        predicted = start - step.value
        trial, decrease = attempt(step)
        # A domain usually ends at zero. A smaller radius would hold up the other variables.
        if not trial.finite and model.keep_signs(x, step.p):
            continue
        for _ in range(2):  # curvature in the constraints can spoil a good step
            if not (trial.finite and len(a) and decrease < GOOD_RATIO * predicted - noise):
                break
            after = estimates + scales * trial.constraints
            spoilt = norm(penalty.split(after)[0] - step.multipliers)
            if spoilt * spoilt < 0.05 * (predicted - decrease):
                break
            second = model.corrected(step, after, tol)
            other, more = attempt(second)
            if not more > decrease:
                break
            trial, decrease, step = other, more, second
        ratio = (decrease + noise) / (predicted + noise) if predicted + noise > 0 else -1.0
        if ratio >= ACCEPTABLE_RATIO and not state.restoring and _overshoots(merit, trial):
            # The objective falls faster than the penalty rises.
            state.weight = max(state.weight / 10, problem.eps)
            state.radius, state.unproductive = step.length / 2, 0
            return trust_step(merit, stationarity) if state.weight > problem.eps else None
        if ratio >= ACCEPTABLE_RATIO and not merit.differentiable(trial):
            ratio = -1.0
        radius = next_radius(radius, step.length, ratio, limiting=step.limited)
        if ratio >= ACCEPTABLE_RATIO:
            if step.limited and abs(ratio - 1) < 0.01:
                radius *= 2
            _remember(merit, step, radius, decrease, noise, start)
            return trial
        if radius < problem.eps:
            break
    return None


def _overshoots(merit: Merit, trial: Sample) -> bool:
    """Return whether a trial lies too far from the constraints, or on a flat tail of one."""
    ceiling = violation_ceiling(
        merit.state.ceiling, merit.infeasibility(merit.sample), merit.sample.x
    )
    return merit.infeasibility(trial) > ceiling or merit.problem.strays(merit.sample, trial)


def _inner_tolerance(merit: Merit, gradient_size: float, a: Tensor) -> float:
    """Return how small the model's gradient must get, where the merit function's has this size."""
    rounding = 1e-15 * float(merit.penalty().split(a)[0].abs().max()) if len(a) else 0.0
    final = 0.01 * merit.problem.goal * merit.weight()
    if merit.dense:
        return max(rounding, min(final, 1e-3 * gradient_size))
    relative = gradient_size / (1.0 if merit.state.restoring else merit.state.weight)
    return max(rounding, final, gradient_size * min(0.1, math.sqrt(relative)))


def _snapped(
    problem: ConstrainedProblem, x: Tensor, p: Tensor, room: tuple[Tensor, Tensor] | None
) -> Tensor:
    """Return x exactly on the bounds that the step p has reached, which rounding could miss."""
    if room is None or problem.bounds is None:
        return x
    lower, upper = problem.bounds
    return torch.where(p <= -room[0], lower, torch.where(p >= room[1], upper, x))


def _remember(
    merit: Merit, step: ModelStep, radius: float, decrease: float, noise: float, start: float
) -> None:
    """Update the state after a step that lowered the merit function from `start` by `decrease`."""
    state = merit.state
    state.radius = min(radius, 1e30)
    state.lowered = decrease > noise
    if not state.restoring:
        state.multipliers = step.multipliers * state.scales / merit.weight()
    else:
        # Slow progress means that the residual is large, and its curvature matters.
        state.gamma = float(decrease < 0.2 * start)
        state.relative_decrease = math.inf if step.limited else decrease / start
