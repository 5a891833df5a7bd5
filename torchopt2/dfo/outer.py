"""The variant "alm", which is the published iteration of SOLNP+.

An outer iteration linearizes the constraints c once, as c̄, and finds a point that meets c̄ by a
linear program. From there, inner BFGS steps that keep to c̄ lower Robinson's modified augmented
Lagrangian f + y·(c - c̄) + ρ|c - c̄|²/2. The multipliers of c̄ become the next y.

Reference: Ge, Liu, Liu, Tan and Ye, "SOLNP+: A Derivative-Free Solver for Constrained Nonlinear
Optimization".
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import Evaluation
from torchopt2.dfo.differences import Differences, Slopes
from torchopt2.dfo.model import LocalModel, shows_curvature
from torchopt2.dfo.moves import Moves
from torchopt2.dfo.search import shortening
from torchopt2.dfo.subproblem import hessian

_INNER = 10
_MEMORY = 60


class Lagrangian(NamedTuple):
    """The function that one outer iteration minimizes. Each constraint has its own `penalty`."""

    moves: Moves
    anchor: Evaluation
    J: Array
    y: Array
    penalty: Array

    def linearized(self, point: Evaluation) -> Array:
        return self.anchor.values[1:] + self.J @ self.moves.between(self.anchor, point)

    def value(self, point: Evaluation) -> float:
        if not point.finite:
            return math.inf
        stray = point.values[1:] - self.linearized(point)
        return float(point.values[0] + (self.y + self.penalty * stray / 2) @ stray)

    def weights(self, point: Evaluation) -> Array:
        """Return its derivatives by the objective and by each constraint."""
        return np.r_[1, self.y + self.penalty * (point.values[1:] - self.linearized(point))]

    def gradient(self, point: Evaluation, slopes: Slopes) -> Array:
        return slopes.values[0] + self.weights(point)[1:] @ (slopes.values[1:] - self.J)


class OuterIteration:
    """Takes outer iterations, and keeps the multipliers, ρ and the BFGS pairs between them."""

    def __init__(self, moves: Moves, differences: Differences) -> None:
        self._moves, self._differences = moves, differences
        self.reset()

    def reset(self) -> None:
        self._y: Array | None = None
        self._rho, self._B = 1.0, np.eye(len(self._differences.free))
        self._pairs: list[tuple[Array, Array]] = []
        self._last: tuple[Lagrangian, Evaluation, Array] | None = None
        self._seen: list[Evaluation] = []

    def retreat(self) -> None:
        """Give the constraints more weight, since the objective has led a step astray."""
        self._rho *= 10

    def along(self, model: LocalModel) -> tuple[Evaluation | None, bool]:
        """Return the next outer iterate or None, and whether its reduction exceeds the noise."""
        anchor, rows, moves = model.point, model.rows, self._moves
        self._learn(anchor, model.slopes)
        self._seen = self._seen[-20:] or [anchor]
        y = np.zeros(len(rows.J)) if self._y is None else self._y
        before = rows.distance(anchor.values[1:])
        units = np.maximum(1 / rows.weights, abs(anchor.values[1:]))
        for _ in range(8):
            penalty = self._rho * abs(model.gradient).max() / units**2
            lagrangian = Lagrangian(moves, anchor, rows.J, y, penalty)
            point = self._minimized(lagrangian, model, self._feasible_start(model))
            after, size = rows.distance(point.values[1:]), abs(moves.between(anchor, point)).max()
            if after <= max(2 * before, size):
                break
            # The linearization did not hold that far.
            self._rho, moves.radius = 10 * self._rho, size / 4
        self._rho *= 0.2 if after <= 0.5 * before else 3 if after > 0.1 * size else 1
        self._rho = min(max(self._rho, 1e-3), 1e8)
        if size > 0.9 * moves.radius and after <= max(before, size / 4):
            moves.radius *= 2.5
        return (None, False) if point is anchor else (point, self._is_progress(point))

    def _feasible_start(self, model: LocalModel) -> Evaluation:
        anchor, rows = model.point, model.rows
        c, radius = anchor.values[1:], 0.8 * self._moves.radius
        if not (violation := rows.distance(c)):
            return anchor
        d, tau = rows.feasible(c, min(radius, 1e3 * violation))
        if tau > 0.99:  # not all violations can fall together
            d = rows.restoration(c, radius)
        for length in 0.3 ** np.arange(8):
            point = self._moves.moved(anchor, length * d)
            if point.finite and rows.distance(point.values[1:]) < 2 * violation:
                return point
        return anchor

    def _minimized(
        self, lagrangian: Lagrangian, model: LocalModel, point: Evaluation
    ) -> Evaluation:
        """Take the inner steps, each by a quadratic program and a line search."""
        moves, differences, anchor = self._moves, self._differences, lagrangian.anchor
        left, slopes, total = model.rows.excess(lagrangian.linearized(point)), model.slopes, 0.0
        moved = bool((abs(moves.between(anchor, point)) > slopes.steps).any())
        for _ in range(_INNER):
            weights = lagrangian.weights(point)
            if moved:
                slopes = differences.slopes(point, weights, self._B.diagonal())
                self._learn(point, slopes)
            g = lagrangian.gradient(point, slopes)
            self._last = lagrangian, point, g
            rows = moves.linearized(point, lagrangian.J)
            c = lagrangian.linearized(point) - left
            step = rows.solve(g, self._B, c, moves.radius)
            # The radius is no constraint of the problem, and so gets no fraction of the gradient.
            self._y = rows.multipliers(g + self._B @ step.d, c + rows.J @ step.d).multipliers
            noise = float(np.linalg.norm(weights * differences.deviations(point)))
            following = self._searched(lagrangian, point, step.d, float(g @ step.d), noise)
            if following is None:
                break
            reduction = lagrangian.value(point) - lagrangian.value(following)
            point, moved, total = following, True, total + reduction
            stray = rows.distance(point.values[1:]) - rows.distance(left)
            size = abs(moves.between(anchor, point)).max()
            outgrown = stray > 0.1 * size or size > 0.9 * moves.radius
            if outgrown or reduction <= max(0.1 * total, 3 * noise):
                break
        return point

    def _searched(
        self, lagrangian: Lagrangian, point: Evaluation, d: Array, slope: float, noise: float
    ) -> Evaluation | None:
        """Backtrack until the decrease is sufficient, or would be lost in the noise."""
        length, value = 1.0, lagrangian.value(point)
        while slope < 0 and length > 1e-7:
            trial = self._moves.moved(point, length * d)
            change = lagrangian.value(trial) - value
            if change <= 1e-2 * length * slope + 2 * noise:
                return None if trial is point else trial
            if -length * slope < noise:
                break
            length *= shortening(length * slope, change)
        return None

    def _learn(self, point: Evaluation, slopes: Slopes) -> None:
        """Update the BFGS matrix by the step from the last point that had differences."""
        if self._last is None:
            return
        (lagrangian, start, gradient), self._last = self._last, None
        s, t = self._moves.between(start, point), lagrangian.gradient(point, slopes) - gradient
        if shows_curvature(s, t, self._B, lagrangian.weights(point), slopes):
            self._pairs = [*self._pairs[-_MEMORY:], (s, t)]
            self._B = hessian(self._pairs, np.ones(len(s)) / max(1.0, self._moves.radius))

    def _is_progress(self, point: Evaluation) -> bool:
        """Whether it beats each recent outer iterate, in the objective or in the violation."""
        deviations = self._differences.deviations(point)
        lower = point.values[0] + max(3 * deviations[0], 1e-13 * abs(point.values[0]))
        nearer = 1.01 * point.violation + 3 * deviations[1:].max(initial=0)
        seen, self._seen = self._seen, [*self._seen, point]
        return all(lower < other.values[0] or nearer < other.violation for other in seen)
