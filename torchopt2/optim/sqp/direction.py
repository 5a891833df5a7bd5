"""The subproblem of penalty SQP, after Curtis, Mitchell and Overton.

The method lowers the exact penalty function μ·f + v, where v sums the violations. With g the
gradient of f, a + A·d the linearized constraints, and H the BFGS inverse, it moves along

    d = -H(μ·g + Aᵀλ),    where λ maximizes a·λ - (μ·g + Aᵀλ)ᵀ H (μ·g + Aᵀλ)/2 within its range.

H learns from the gradient of the Lagrangian, not of the penalty function: the QP knows the
penalty's kinks already, and smooth problems then converge superlinearly.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchopt2.core.flat import norm
from torchopt2.core.scalars import read
from torchopt2.linalg.qp import BoxQP
from torchopt2.linalg.quasi_newton import Limited, Pair, learn_dense
from torchopt2.optim.sqp.rows import Rows
from torchopt2.problems.constrained import ConstrainedProblem, Sample

_DENSE_UP_TO = 1_000


class SQPDirection(NamedTuple):
    """The rows' multipliers λ, the step d, and how much d reduces the linearized violation."""

    weights: Tensor
    step: Tensor
    reduction: float


class PenaltyQP:
    """The linearization at a point. Making it updates H with the step that led there."""

    def __init__(
        self, problem: ConstrainedProblem, rows: Rows, sample: Sample, history: int | None
    ) -> None:
        self.problem, self.rows, self.sample, self.state = problem, rows, sample, rows.state
        self._history = history
        self.gradient, self.matrix = rows.gradient(sample), rows.matrix(sample)
        self.values = rows.values(sample)
        self.violation = rows.violation(self.values)
        self.free: Tensor | None = None
        self._learn()
        self._build()

    def lagrangian(self, weights: Tensor, at: Sample | None = None) -> Tensor:
        """Return the gradient of the Lagrangian with these multipliers, here or `at` a sample."""
        gradient = self.gradient if at is None else self.rows.gradient(at)
        matrix = self.matrix if at is None else self.rows.matrix(at)
        return torch.addmv(gradient, matrix.T, weights, beta=self.state.mu)

    def noise(self, value: float) -> float:
        """Return the rounding error of the penalty function at this value."""
        size = abs(value) + self.violation
        if self.rows.penalized:
            near = int((self.values[: self.rows.penalized] > -1e-3).sum())
            size += near * float(self.sample.x.abs().max())
        return 10 * self.problem.eps * size

    def solve(self, mu: float, start: Tensor | None, values: Tensor | None = None) -> SQPDirection:
        """Return the direction for this μ, from the multipliers `start`. `values` replace a."""
        values = self.values if values is None else values
        weights = self._qp.solve(mu * self._along - values, start)
        step = torch.addmv(self._mapped[0], self._mapped[1:].T, weights, beta=-mu, alpha=-1)
        after = self.rows.violation(torch.addmv(values, self.matrix, step))
        return SQPDirection(weights, step, self.violation - after)

    def steer(
        self, fraction: float, factor: float
    ) -> tuple[float, SQPDirection, SQPDirection | None]:
        """Lower μ until the direction earns a fraction of the reduction that μ = 0 would.

        Returns μ, its direction, and that of μ = 0 if it was needed.
        """
        mu, reference = self.state.mu, None
        direction = self.solve(mu, self.state.previous_weights)
        shortfall = fraction * self.violation - direction.reduction
        if not self.state.restoring and shortfall > 0:
            slack = self.noise(0.0) + 1e-3 * self.problem.tol * float(self.rows.scales.min())
            if shortfall > slack:
                reference = self.solve(0.0, direction.weights)
                for _ in range(10):
                    if direction.reduction >= fraction * reference.reduction - slack:
                        break
                    mu *= factor
                    direction = self.solve(mu, direction.weights)
        return mu, direction, reference

    def _learn(self) -> None:
        """Update H from the last step, with Powell's damping where the Lagrangian is not convex."""
        state = self.state
        if state.previous_x is None or state.previous_weights is None:
            return
        s = self.sample.x - state.previous_x
        del state.previous_x
        y = self.lagrangian(state.previous_weights) - state.previous_gradient
        if self.rows.masks_bounds:
            y = y * (s != 0)
        sy, expected = read([s.dot(y), s.dot(state.expected_change)])
        if sy < 0.2 * expected and expected > 0 and not (state.met_wolfe and sy > 0):
            y = torch.lerp(state.expected_change, y, 0.8 * expected / (expected - sy))
        if (pair := Pair.of(s, y)) is None:
            return
        if self._history is None and len(s) <= _DENSE_UP_TO:
            learn_dense(pair, state.saved, self_scaling=False)
        else:
            Limited(state.saved, s, self._history).learn(pair)

    def _multiply(self, vectors: Tensor) -> Tensor:
        """Return H times each row, among the free variables."""
        state, free, x = self.state, self.free, self.sample.x
        vectors = vectors if free is None else vectors * free
        if state.inverse is not None:
            mapped = vectors @ state.inverse
        elif state.pairs is not None:
            mapped = Limited(state.saved, x, self._history).multiply(vectors)
        else:  # a first step of modest length
            length = max(1.0, 0.1 * norm(x), 0.1 * self.violation)
            mapped = vectors * (length / (state.mu * norm(self.gradient) or 1.0))
        return mapped if free is None else mapped * free

    def _build(self) -> None:
        """Set up the dual QP, holding variables at their bounds if those have no rows."""
        bounds, x, weights = self.problem.bounds, self.sample.x, self.state.previous_weights
        if not self.rows.masks_bounds or bounds is None:
            return self._build_qp()
        slope = self.lagrangian(torch.zeros_like(self.values) if weights is None else weights)
        self.free = ~torch.where(slope > 0, x <= bounds.lower, x >= bounds.upper)
        self._build_qp()
        for _ in range(2):  # hold also the variables that the direction would push outside
            step = self.solve(self.state.mu, weights).step
            blocked = torch.where(step < 0, x <= bounds.lower, x >= bounds.upper) & (step != 0)
            if not bool(blocked.any()):
                break
            self.free &= ~blocked
            self._build_qp()

    def _build_qp(self) -> None:
        self._mapped = self._multiply(torch.cat([self.gradient[None], self.matrix]))
        gram = self.matrix @ self._mapped.T
        self._along, self._qp = (
            gram[:, 0],
            BoxQP(
                gram[:, 1:], self.rows.lower, self.rows.upper, check=self.problem.budget.check_time
            ),
        )
