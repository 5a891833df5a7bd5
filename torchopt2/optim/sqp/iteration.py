"""One iteration of penalty SQP: its phases, and when they end.

Restoration minimizes the violation of the unscaled constraints.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.core.result import Status, Stop
from torchopt2.optim.constrained.ending import ConstrainedEnding
from torchopt2.optim.constrained.phase import Phase
from torchopt2.optim.constrained.rule import Iteration
from torchopt2.optim.sqp.direction import PenaltyQP
from torchopt2.optim.sqp.gradient_sampling import sample_gradients
from torchopt2.optim.sqp.options import SQPOptions
from torchopt2.optim.sqp.rows import Rows
from torchopt2.optim.sqp.search import PenaltySearch, slide
from torchopt2.optim.sqp.state import SQPState
from torchopt2.problems import kkt
from torchopt2.problems.constrained import ConstrainedProblem, Sample
from torchopt2.problems.smooth import DENSE_BY_DEFAULT

_CRAMPED = 0.1  # the fraction of its direction below which a step counts as cut short
_SHORT_STEPS = 10  # in a row, within the sampling radius, before gradients are sampled


class SQPIteration(Iteration):
    """The method at one point. `slope` is the gradient of the scaled Lagrangian there."""

    order = 1
    stall_advice = (
        "The tolerance may be finer than rounding allows, or than sampled gradients can confirm."
    )

    def __init__(
        self, rule: SQPOptions, problem: ConstrainedProblem, sample: Sample, state: SQPState
    ) -> None:
        self.rule, self.problem, self.sample, self.state = rule, problem, sample, state
        self.sampled: Tensor | None = None
        self._choose_rows(state.restoring)
        if not self.rows.differentiable(sample):
            raise Stop(Status.numerical_error, "A gradient is not finite: start elsewhere.")
        if state.phase is Phase.NEW or (state.restoring and sample.violation <= problem.tol):
            self._begin_phase(Phase.OPTIMIZING)
        else:
            self._linearize()

    def step(self) -> Sample | None:
        state, problem, infeasible = self.state, self.problem, self._infeasible()
        if not state.restoring and infeasible and self._trapped():
            self._begin_phase(Phase.RESTORING)
        if state.restoring and self._certified(problem.tol):
            return self._give_up()
        if state.short_steps >= _SHORT_STEPS:
            state.short_steps = -2 * _SHORT_STEPS
            if self._stationary():
                return self._give_up()
            if (following := self._sampled_step()) is not None:
                return following
        self._update_folds(norm(self.slope))
        while (following := self._search()) is None:
            if self._stationary() or (state.restoring and self._certified(problem.tol**0.5, True)):
                return self._give_up()
            if (following := self._sampled_step()) is not None:
                return following
            state.failures, state.unproductive = state.failures + 1, 0
            if not state.restoring and infeasible and state.failures > 1 and state.phases < 20:
                self._begin_phase(Phase.RESTORING)
            elif state.failures > 2:
                return None
            elif not self._update_folds(0.0):
                state.forget_curvature()
                self._linearize()
        return following

    @property
    def affords_curvature(self) -> bool:
        """Only a small problem does, as without constraints, or one that shows no gradient."""
        return self.problem.size <= DENSE_BY_DEFAULT or not bool(self.model.gradient.any())

    def jump(self, point: Sample) -> None:
        self._reset_progress()
        self.state.end_phase()  # the scales came from gradients that may have vanished

    def retreat(self) -> None:
        self.state.retreats += 1

    def restore(self) -> None:
        self._begin_phase(Phase.RESTORING)

    def _infeasible(self) -> bool:
        return self.sample.violation > self.problem.tol

    def _choose_rows(self, restoring: bool) -> None:
        cache, key = self.problem.cache, ("rows", restoring)
        if key not in cache:
            cache[key] = Rows(self.problem, self.sample.x, self.rule.fold, restoring)
        self.rows: Rows = cache[key]
        self.rows.state = self.state

    def _begin_phase(self, phase: Phase) -> None:
        state, sample = self.state, self.sample
        self._choose_rows(phase is Phase.RESTORING)
        self.rows.choose_scales(sample, self.rule.rescale)
        state.enter(phase, self.rule.mu / 10**state.retreats)
        # Far from the constraints the penalty function may be unbounded.
        violation = self.rows.violation(self.rows.values(sample))
        state.ceiling = max(10 * violation, 3 + 3 * norm(sample.x))
        self._reset_progress()
        self._linearize()

    def _reset_progress(self) -> None:
        self.state.forget_curvature()
        self.state.reset()
        self.state.short_steps, self.state.failures, self.state.lowest_merit = 0, 0, math.inf
        self.state.relative_decrease, self.state.sampled_norm = math.inf, math.inf

    def _linearize(self) -> None:
        """Solve the QP with steering, and compute the KKT residuals from its multipliers."""
        state, sample, rows = self.state, self.sample, self.rows
        self.model = PenaltyQP(self.problem, rows, sample, self.rule.history)
        mu, self.direction, self.reference = self.model.steer(
            self.rule.steering, self.rule.mu_factor
        )
        if mu != state.mu:
            state.mu, state.lowest_merit = mu, math.inf
        weights = self.direction.weights
        self.slope = self.model.lagrangian(weights)
        # In restoration the multipliers are those of the least violation, within [-1, 1].
        factor = float(rows.scales[0]) if state.restoring else mu * state.objective_scale
        multipliers, slope = rows.unfold(sample, weights, mu), self.slope - rows.bound_part(weights)
        self.optimality = kkt.optimality(
            self.problem, sample, multipliers / factor, slope / factor, state.restoring
        )
        if self.model.free is not None:
            self.slope = self.slope * self.model.free

    def _update_folds(self, slope: float) -> bool:
        """Update the multipliers of folded constraints if due, and return whether it was."""
        rows, state = self.rows, self.state
        if not (rows.augmented and rows.folds.update(self.sample, state, slope / state.mu)):
            return False
        state.lowest_merit = math.inf
        self._linearize()
        return True

    def _search(self) -> Sample | None:
        """Return the next point, or None if the search fails or the method has stalled."""
        state, sample = self.state, self.sample
        state.count(self.optimality.residual)
        if state.stalled:
            return None
        search = PenaltySearch(self.model, self.direction, self.slope)
        if (trial := search.run()) is None:
            return None
        weights, reduction = self.direction.weights, search.merit - trial.value
        state.previous_x, state.previous_weights = sample.x, weights
        state.previous_gradient = self.model.lagrangian(weights)
        state.expected_change, state.met_wolfe = -trial.step * self.slope, not search.limited
        short = norm(trial.point.x - sample.x) <= self._radius()
        state.short_steps = state.short_steps + 1 if short else min(0, state.short_steps)
        state.relative_decrease = reduction / (self.model.violation or 1.0)
        least = 1e-3 * self.problem.goal * state.mu * state.objective_scale
        if reduction > max(1e3 * search.noise, least):
            state.failures = 0
        if trial.value < state.lowest_merit - search.noise:
            state.lowest_merit, state.unproductive = trial.value, 0
        if search.overshot:
            state.mu, state.lowest_merit = state.mu * self.rule.mu_factor, math.inf
            state.forget_curvature()
        elif trial.step < _CRAMPED and self._is_overpenalized():
            state.mu, state.lowest_merit = state.mu / self.rule.mu_factor, math.inf
        return trial.point

    def _is_overpenalized(self) -> bool:
        """Return whether the penalty far outweighs every multiplier at a feasible point. Curved
        constraints then cut each step short."""
        weights = self.direction.weights[: self.rows.penalized]
        if self.state.restoring or self._infeasible() or self.rows.augmented or not len(weights):
            return False
        return 0 < float(weights.abs().max()) < _CRAMPED**2

    def _sampled_step(self) -> Sample | None:
        """Return a lower point against the sampled subgradient, where BFGS jams between kinks."""
        state, slope, self.sampled = self.state, self.sampled, None
        if slope is None or not 0 < (size := norm(slope)) < 0.9 * state.sampled_norm:
            return None
        state.sampled_norm = size
        following = slide(self.model, slope / -size, self._radius())
        if following is not None:
            state.short_steps = _SHORT_STEPS
        return following

    def _radius(self) -> float:
        """Return the distance within which gradients are sampled."""
        radius = self.rule.sampling_radius or self.problem.tol
        return max(radius, 10 * self.problem.eps) * max(1.0, float(self.sample.x.abs().max()))

    def _trapped(self) -> bool:
        """Return whether the violation cannot be lowered much, whatever μ is."""
        if self.state.mu < 1e-14 or (self.rows.augmented and self.state.fold_misses >= 4):
            return True
        violation, reference = self.model.violation, self.reference
        if reference is None or reference.reduction > 1e-3 * violation:
            return False
        gradient = reference.weights @ self.model.matrix
        gradient = gradient if self.model.free is None else gradient * self.model.free
        return norm(gradient) * (1 + norm(self.sample.x)) <= 1e-2 * violation

    def _certified(self, tol: float, failed: bool = False) -> bool:
        """Return whether the multipliers show that no point far around has a lower violation."""
        weights, model, slope = self.direction.weights, self.model, norm(self.slope)
        if float(weights.dot(model.values)) < (1 - tol) * model.violation:
            return False
        if not slope * (1 + norm(self.sample.x)) <= tol * model.violation:
            return False
        # A feasible set far away looks the same, but then steps still make progress.
        cancels = slope <= tol * float(weights.abs() @ model.matrix.norm(dim=1))
        return cancels or failed or self.state.relative_decrease < tol

    def _give_up(self) -> Sample | None:
        """Take no step from a stationary point."""
        self._reset_progress()
        self.least_violation = self.state.restoring
        return None

    def _stationary(self) -> bool:
        """Return whether sampled gradients meet the KKT conditions, or in restoration show the
        violation to be stationary."""
        problem, sample, mu = self.problem, self.sample, self.state.mu
        if not self.state.restoring and self._infeasible():
            return False
        factor = mu * self.state.objective_scale
        wanted = problem.goal * factor
        if self.state.restoring:
            wanted = problem.tol * self.model.violation / (1 + norm(sample.x))
        sampled = sample_gradients(problem, self.rows, sample, mu, self._radius(), wanted)
        if self.state.restoring:
            return problem.layout.largest(sampled.shortest) <= wanted
        self.sampled, multipliers = sampled.shortest, sampled.multipliers / factor
        shown = kkt.optimality(
            problem, sample, torch.zeros_like(multipliers), sampled.slope / factor
        )
        if shown.residual < self.optimality.residual:
            self.optimality = replace(shown, multipliers=multipliers, sampled=True)
        if not (self.optimality.sampled and self.optimality.residual <= problem.tol):
            return False
        return ConstrainedEnding(problem, sample, self.state.saved).accepts(self.optimality)
