"""One iteration of the augmented Lagrangian method: its phases, and the updates of y_e and ν."""

from __future__ import annotations

import math

import torch

from torchopt2.core.flat import norm
from torchopt2.core.result import Status, Stop
from torchopt2.optim.constrained.phase import Phase
from torchopt2.optim.constrained.rule import Iteration
from torchopt2.optim.pdal.assessment import STALL_ADVICE, assess, is_least_violation
from torchopt2.optim.pdal.merit import Merit
from torchopt2.optim.pdal.options import LagrangianOptions
from torchopt2.optim.pdal.state import LagrangianState
from torchopt2.optim.pdal.step import trust_step
from torchopt2.problems.constrained import ConstrainedProblem, Sample

_FIRST_BARRIER = 0.01


class LagrangianIteration(Iteration):
    """The method at one point."""

    order = 2
    stall_advice = STALL_ADVICE

    def __init__(
        self,
        rule: LagrangianOptions,
        problem: ConstrainedProblem,
        sample: Sample,
        state: LagrangianState,
    ) -> None:
        self.rule, self.problem, self.sample, self.state = rule, problem, sample, state
        self.merit = Merit(rule, problem, sample, state)
        if not self.merit.differentiable(sample):
            raise Stop(Status.numerical_error, "A gradient is not finite: start elsewhere.")
        if state.phase is Phase.NEW or (state.restoring and self._restored()):
            self._start()
        self._assess()

    def step(self) -> Sample | None:
        state, problem, sample = self.state, self.problem, self.sample
        if (inside := self._interior()) is not None:
            return inside
        if not state.restoring:
            self._update_estimates()
        if not state.restoring and state.barrier:
            self._lower_barrier()
        for _ in range(8):
            if state.restoring and self._certified(state.relative_decrease):
                return self._give_up()
            if (following := self._try_step()) is not None:
                return following
            if state.restoring:
                if self._certified(None):
                    return self._give_up()
                break
            state.failures += 1
            if state.failures > 4:
                if sample.violation <= problem.tol or state.restorations >= 3:
                    break
                self.restore()
            else:
                self._accept_estimates(solved=True)
                state.radius, state.unproductive = self._first_radius(), 0
        return None

    def onward(self) -> Sample | None:
        """On a plateau the gradient is within the tolerance from the start."""
        return self._try_step() if self.merit.residuals(self.optimality.slope)[0] > 1e-2 else None

    def jump(self, point: Sample) -> None:
        state = self.state
        state.radius = norm(point.x - self.sample.x) or state.radius
        state.accepted_residual = math.inf
        state.radius = min(state.radius, self._first_radius()) if self.merit.dense else state.radius
        state.reset()

    def retreat(self) -> None:
        self.state.retreats += 1
        del self.state.weight

    def _start(self) -> None:
        """Begin to optimize, with a lower weight of the objective after each restoration."""
        state, zeros = self.state, torch.zeros_like(self.sample.constraints)
        first = self.rule.objective_weight or (1e-2 if self.merit.has_jacobian else 0.1)
        state.weight = first / 10 ** (state.restorations + state.retreats)
        barrier = _FIRST_BARRIER if self.rule.inequalities == "interior" else 0.0
        y, self.problem.earlier = self.problem.earlier_multipliers(self.sample), None
        state.multipliers = state.estimates = zeros if y is None else y
        state.barrier = barrier if y is None else 0.0
        state.gamma = self.rule.gamma
        state.accepted_residual, state.accepted_infeasibility = math.inf, math.inf
        state.slow_updates, state.failures, state.unproductive = 0, 0, 0
        state.least_residual, state.radius = math.inf, self._first_radius()
        del state.least_gradient_norm
        self.merit.rescale()
        state.ceiling = 10 * max(
            self.merit.infeasibility(self.sample), 0.1 * (1 + norm(self.sample.x))
        )

    def _first_radius(self) -> float:
        return self.rule.radius or (
            0.3 if self.merit.dense else max(1.0, 0.1 * norm(self.sample.x))
        )

    def _assess(self) -> None:
        y = None if self.state.restoring else self.state.multipliers
        self.optimality = assess(self.problem, self.sample, y)

    def _update_estimates(self) -> None:
        """Take y for y_e when the residual has halved, or when the subproblem is solved."""
        state = self.state
        stationarity, feasibility, mismatch = self.merit.residuals(self.optimality.slope)
        if max(stationarity, feasibility) <= 0.5 * state.accepted_residual:
            state.accepted_residual = max(stationarity, feasibility)
            self._accept_estimates(solved=False)
        elif (
            max(stationarity * min(1, 10 * state.weight), mismatch) <= 0.1 * feasibility
            or max(stationarity, feasibility) <= state.barrier
        ):
            self._accept_estimates(solved=True)
        if state.slow_updates >= 3 and self.sample.violation > self.problem.tol:
            self.restore()

    def _accept_estimates(self, *, solved: bool) -> None:
        """Take y for y_e, and lower ν if a `solved` subproblem left too much infeasibility."""
        state, problem = self.state, self.problem
        stationarity, feasibility, _ = self.merit.residuals(self.optimality.slope)
        residual = max(stationarity, feasibility)
        if solved and feasibility > max(0.25 * state.accepted_infeasibility, state.barrier):
            state.weight = max(state.weight / 10, problem.eps)
            slow = feasibility > 0.8 * state.accepted_infeasibility
            state.slow_updates = state.slow_updates + 1 if slow else 0
        elif not solved:
            state.slow_updates = 0
            # A weight that falls with the residual makes convergence quadratic.
            if self.merit.has_jacobian:
                state.weight = min(state.weight, max(residual, problem.eps**0.4))
        state.estimates, state.accepted_infeasibility = state.multipliers, feasibility
        self.merit.rescale()

    def _lower_barrier(self) -> None:
        """Lower the barrier once its subproblem is solved, or is taking long.

        Near the tolerance it drops to zero, and the active set finishes the solve.
        """
        state, barrier = self.state, self.state.barrier
        residual = max(self.merit.residuals(self.optimality.slope)[:2])
        state.barrier_age += 1
        if residual <= 10 * barrier or state.barrier_age > 10:
            barrier = min(0.2 * barrier, barrier**1.5)
            state.barrier = barrier if barrier > 0.1 * self.problem.tol else 0.0
            state.barrier_age = 0
            state.accepted_residual = max(state.accepted_residual, 10 * residual)

    def restore(self) -> None:
        state = self.state
        state.begin_restoration(self.sample.violation)
        state.scales = torch.full_like(state.scales, float(state.scales.min()))
        self._reset_progress()
        self._assess()

    def _restored(self) -> bool:
        fraction = 1e-2**self.state.restorations
        return self.sample.violation <= max(self.problem.tol, fraction * self.state.entry_violation)

    def _certified(self, decrease: float | None) -> bool:
        return is_least_violation(self.problem, self.sample, self.optimality, decrease)

    def _give_up(self) -> Sample | None:
        """Take no step from a stationary point of the violation."""
        self._reset_progress()
        self.least_violation = True
        return None

    def _reset_progress(self) -> None:
        state = self.state
        state.relative_decrease, state.least_residual, state.unproductive = math.inf, math.inf, 0
        state.radius = self._first_radius()

    def _try_step(self) -> Sample | None:
        """Return the next point, or None if no step is found or the method has stalled."""
        state = self.state
        if state.count(self.optimality.residual, state.lowered):
            state.failures = 0
        state.lowered = False
        return (
            None
            if state.paused
            else trust_step(self.merit, float(self.optimality.free_slope.abs().max()))
        )

    def _interior(self) -> Sample | None:
        """Return a point strictly inside the bounds, if the barrier needs one and x is not."""
        bounds, x = self.problem.bounds, self.sample.x
        if bounds is None or not self.merit.penalty().barrier:
            return None
        on_bound = ((x <= bounds.lower) | (x >= bounds.upper)) & (bounds.lower < bounds.upper)
        if not bool(on_bound.any()):
            return None
        fraction = max(self.state.barrier, 4 * self.problem.eps)
        margin = (fraction * (1 + x.abs())).minimum((bounds.upper - bounds.lower) / 4)
        inside = x.clamp(bounds.lower + margin, bounds.upper - margin)
        moved = self.problem.sample(torch.where(on_bound, inside, x))
        return moved if moved.finite else None
