"""Steps between evaluations, in the free variables and in units of their scales."""

from __future__ import annotations

import numpy as np

from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import BlackBox, Evaluation
from torchopt2.dfo.subproblem import LinearizedConstraints


class Moves:
    """Turns steps into evaluations and back.

    Attributes:
        radius: The largest entry that the next step may have.
    """

    def __init__(self, box: BlackBox, scale: Array) -> None:
        self._box, self._scale, self._free = box, scale, box.free
        self.radius = 1.0

    def room(self, point: Evaluation) -> tuple[Array, Array]:
        """Return the steps to the lower and to the upper bounds."""
        low, high = ((s - point.x) / self._scale for s in (self._box.lower, self._box.upper))
        return low[self._free], high[self._free]

    def inward(self, point: Evaluation, d: Array) -> Array:
        """Return a step with those entries mirrored that a bound would cut short."""
        low, high = self.room(point)
        return np.where((low <= d) & (d <= high), d, -d)

    def between(self, start: Evaluation, end: Evaluation) -> Array:
        return ((end.x - start.x) / self._scale)[self._free]

    def moved(self, point: Evaluation, d: Array) -> Evaluation:
        x, box = point.x.copy(), self._box
        x[self._free] += d * self._scale[self._free]
        for side in (box.lower, box.upper):  # rounding must not leave it just short of one
            x = np.where(abs(x - side) <= 1e-13 * self._scale, side, x)
        return box.at(x)

    def linearized(self, point: Evaluation, J: Array) -> LinearizedConstraints:
        return LinearizedConstraints(J, self._box.inequalities, *self.room(point))

    def corrected(self, point: Evaluation, J: Array) -> Evaluation:
        """Move a probe onto the constraints that it violates, however far, for as long as they are
        nearly linear with this Jacobian."""
        for _ in range(3):
            if not (point.finite and point.violation):
                break
            violated = (excess := self._box.excess(point.values[1:])) != 0
            trial = self.moved(
                point, np.linalg.lstsq(J[violated], -excess[violated], rcond=None)[0]
            )
            if not trial.violation < point.violation / 2:
                break
            point = trial
        return point

    def restored(self, point: Evaluation, J: Array, tol: float) -> Evaluation:
        """Take feasibility steps on the last Jacobian, which cost one evaluation each."""
        for _ in range(6):
            if point.violation <= tol / 10:
                break
            rows, c = self.linearized(point, J), point.values[1:]
            trial = self.moved(point, rows.restoration(c, 0.1))
            if not (trial.finite and rows.distance(trial.values[1:]) < 0.7 * rows.distance(c)):
                break
            point = trial
        return point
