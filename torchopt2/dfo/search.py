"""The variant "sqp": one quadratic step for each linearization, with a line search and a radius.

With c̄ the linearized constraints and y their multipliers, Robinson's modified augmented Lagrangian
is f + y·(c - c̄) + ρ|c - c̄|²/2. It does not mind the constraints' curvature, so a whole step may
pass by it. Any step may pass by the exact penalty, after a correction for that curvature.
"""

from __future__ import annotations

import math

import numpy as np

from torchopt2.dfo.black_box import Evaluation
from torchopt2.dfo.differences import Differences
from torchopt2.dfo.model import LocalModel
from torchopt2.dfo.moves import Moves


def shortening(predicted: float, actual: float) -> float:
    """Return the factor for a step that failed, from a parabola through its two changes."""
    return min(0.5, max(0.1, predicted / (2 * (predicted - actual)))) if actual < math.inf else 0.3


class MeritSearch:
    """Takes one step of the local model, as far as a merit function allows."""

    def __init__(self, moves: Moves, differences: Differences) -> None:
        self._moves, self._differences = moves, differences
        self._rho = 1.0
        self.reset()

    def reset(self) -> None:
        self.penalty, self._least_penalty = 0.0, 1e-12

    def retreat(self) -> None:
        """Give the constraints more weight, since the objective has led a step astray."""
        self._least_penalty = 10 * self.penalty

    def along(self, model: LocalModel) -> tuple[Evaluation | None, bool]:
        """Return the next point or None, and whether its reduction exceeds the noise."""
        point, g, _, rows, step, y, _ = model
        deviations = self._differences.deviations(point)
        c, d, size = point.values[1:], step.d, float(abs(step.d).max())
        closer = rows.distance(c) - rows.distance(c + rows.J @ d)
        self._update_penalty(model, closer)
        slope = float(g @ d) - self.penalty * closer
        tight = rows.excess(c + 3 * deviations[1:]) != 0
        noise = deviations[0] + self.penalty * math.hypot(*(rows.weights * deviations[1:])[tight])

        length = 1.0
        while slope < 0 and length * size > 1e-13 and length > 1e-7:
            trial = self._moves.moved(point, length * d)
            wanted, change = 1e-2 * length * slope + 2 * noise, self._change(model, trial)
            if wanted < change < math.inf and length == 1 and step.consistent:
                stray = max(0.0, rows.distance(trial.values[1:]) - rows.distance(c) + closer)
                curved = trial.values[1:] - c - rows.J @ d
                modified = trial.values[0] - point.values[0] + y @ curved
                modified += self.penalty * (self._rho * stray**2 / size - closer)
                if modified <= wanted:
                    change, self._rho = modified, 2 * self._rho
            if wanted < change < math.inf:
                trial = self._corrected(model, trial, length, closer, wanted)
                change = self._change(model, trial)
            if change <= wanted and trial is not point:
                if rows.distance(trial.values[1:]) > rows.distance(c) > 0.1 * size:
                    # The objective pays for running ever further from the constraints.
                    self._least_penalty = 3 * self.penalty
                if length < 1:
                    self._moves.radius = max(2 * length * size, self._moves.radius / 4, 1e-6)
                elif change < 0.25 * slope:
                    self._moves.radius = max(self._moves.radius, 2.5 * size)
                return trial, change < -max(3 * noise, 1e-13 * abs(point.values[0]))
            if -length * slope < noise:
                break
            length *= shortening(slope * length, change)
        return None, False

    def _update_penalty(self, model: LocalModel, closer: float) -> None:
        """Raise the penalty until the step is one of descent, or lower it slowly."""
        point, g, B, rows, (d, *_), y, _ = model
        needed = float(np.linalg.norm(y / rows.weights))
        if closer > 1e-3 * rows.distance(point.values[1:]):
            needed = max(needed, float(g @ d + d @ B @ d / 2) / (0.7 * closer))
        needed = max(1.2 * needed, 1e-2 * abs(g).max(), self._least_penalty)
        self.penalty = max(needed, math.sqrt(needed * self.penalty))

    def _change(self, model: LocalModel, trial: Evaluation) -> float:
        if not trial.finite:
            return math.inf
        after, before = (model.rows.distance(s.values[1:]) for s in (trial, model.point))
        return trial.values[0] - model.point.values[0] + self.penalty * (after - before)

    def _corrected(
        self, model: LocalModel, trial: Evaluation, length: float, closer: float, wanted: float
    ) -> Evaluation:
        """Move the trial back toward the constraints, if that could make it pass."""
        point, g, B, rows, (d, *_), *_ = model
        c, J = point.values[1:], rows.J
        for _ in range(2):
            change = self._change(model, trial)
            stray = rows.distance(trial.values[1:]) - (rows.distance(c) - length * closer)
            small = 0 < stray < 0.5 * length * np.linalg.norm(d)
            if not (small and change - 2 * self.penalty * stray <= wanted < change):
                break
            shifted = trial.values[1:] - rows.excess(c + length * (J @ d))
            if length == 1:
                shifted -= J @ self._moves.between(point, trial)
                corrected = self._moves.moved(
                    point, rows.step(g, B, shifted, 1.5 * self._moves.radius).d
                )
            else:
                back = self._moves.linearized(trial, J).restoration(shifted, float(abs(d).max()))
                corrected = self._moves.moved(trial, back)
            if not self._change(model, corrected) < change:
                break
            trial = corrected
        return trial
