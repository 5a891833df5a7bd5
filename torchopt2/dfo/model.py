"""The quadratic program at an iterate, from its differences and those of earlier iterates."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import Evaluation
from torchopt2.dfo.differences import Differences, Slopes
from torchopt2.dfo.moves import Moves
from torchopt2.dfo.subproblem import LinearizedConstraints, QPStep, hessian


class LocalModel(NamedTuple):
    """The quadratic program at a point, with its solution."""

    point: Evaluation
    gradient: Array
    hessian: Array
    rows: LinearizedConstraints
    step: QPStep
    multipliers: Array
    slopes: Slopes


class Models:
    """Builds the model of each iterate.

    Attributes:
        weights: 1 for the objective, and then the latest multipliers.
        pairs: The latest steps, each with the change that it made in all derivatives.
        curvature: The diagonal of the latest Hessian.
    """

    def __init__(self, moves: Moves, differences: Differences, tol: float) -> None:
        self._moves, self._differences, self._tol = moves, differences, tol
        self._size = len(differences.free)
        self.pairs: deque[tuple[Array, Array]] = deque(maxlen=min(3 * self._size + 4, 60))
        self.weights, self._B = np.ones(1), np.zeros((self._size, self._size))

    @property
    def curvature(self) -> Array:
        return self._B.diagonal()

    def at(self, point: Evaluation, earlier: LocalModel | None) -> LocalModel:
        """Take differences at a point, which a step from the `earlier` model has reached."""
        differences, moves = self._differences, self._moves
        if differences.is_outdated(point, self.weights, self._tol):
            differences.measure_noise(point)
        slopes = differences.slopes(point, self.weights, self.curvature)
        if earlier is not None:
            s, change = moves.between(earlier.point, point), slopes.values - earlier.slopes.values
            if shows_curvature(s, self.weights @ change, self._B, self.weights, slopes):
                self.pairs.append((s, change))
        g, c, rows = slopes.values[0], point.values[1:], moves.linearized(point, slopes.values[1:])
        self._B = self._hessian(slopes)
        step = rows.step(g, self._B, c, moves.radius)
        multipliers = (step if step.consistent else rows.multipliers(g, c)).multipliers
        self.weights = np.r_[1, multipliers]
        return LocalModel(point, g, self._B, rows, step, multipliers, slopes)

    def _hessian(self, slopes: Slopes) -> Array:
        """Build the BFGS matrix anew from the kept gradients, with the present multipliers."""
        pairs = [(s, self.weights @ change) for s, change in self.pairs]
        size = float(abs(slopes.values[0]).max()) or 1.0
        least = 1e-6 * size / max(1.0, self._moves.radius)
        seen = [np.linalg.norm(y) / np.linalg.norm(s) + least for s, y in pairs]
        level = np.exp(np.log(seen).mean()) if seen else size / self._moves.radius
        first = np.full(self._size, level)
        if slopes.curvatures is not None:
            first = np.maximum(abs(self.weights @ slopes.curvatures), first / 10)
        B = hessian(pairs, first)
        if not pairs:
            self.pairs.clear()
        return B


def shows_curvature(s: Array, y: Array, B: Array, weights: Array, slopes: Slopes) -> bool:
    """Return whether the change y in a weighted gradient over the step s, or the change that the
    matrix B predicts, stands out from the error of the differences."""
    noise = np.linalg.norm(weights[:, None] * slopes.rounding * s)
    return bool(max(abs(s @ y), s @ B @ s) > 3 * noise)
