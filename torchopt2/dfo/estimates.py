"""How near an iterate is to meeting the optimality conditions, estimated from differences."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchopt2.core.vector import Array
from torchopt2.dfo.black_box import BlackBox, Evaluation
from torchopt2.dfo.differences import Differences, Slopes
from torchopt2.dfo.model import LocalModel, Models
from torchopt2.termination import measures
from torchopt2.termination.tolerances import tolerances_for


class Estimate(NamedTuple):
    """An iterate's multipliers, its KKT residual, and how far the differences may be off.

    Attributes:
        optimality: `residual` plus `error` in the user's units, or the violation if that is more.
        relative: The backward error: each variable's residual over the sizes of its terms.
        uncertainty: What the differences' error may add to that.
        infeasibility: The backward error of the constraints.
    """

    sample: Evaluation
    multipliers: Array
    of_bounds: Array
    residual: float
    error: float
    optimality: float
    relative: float = 0.0
    uncertainty: float = 0.0
    infeasibility: float = 0.0


def infeasibility_of(box: BlackBox, point: Evaluation, J: Array, sizes: Array) -> float:
    """Return the backward error of the constraints, given their Jacobian by the free variables and
    the sizes of those, in the user's units."""
    if not point.violation:
        return 0.0
    given = box.excess(point.values[1:]), abs(J).T, point.x[box.free], sizes
    excess, slopes, x, moduli = map(torch.from_numpy, given)
    moves = measures.feasibility_moves(x, moduli, 1.0, tolerances_for(box.eps))
    return float(measures.infeasibility(excess, moves @ slopes))


@dataclass
class Estimator:
    """Makes the estimates of a run from `_start`. If `_unit_free`, they are in scaled variables."""

    _box: BlackBox
    _differences: Differences
    _models: Models
    _scale: Array
    _start: Evaluation
    _tol: float
    _unit_free: bool

    def of(self, model: LocalModel) -> Estimate:
        box, point, slopes = self._box, model.point, model.slopes
        free, c, scale = box.free, point.values[1:], self._scale[box.free]
        y = model.rows.multipliers(model.gradient, c).multipliers
        weights, of_bounds = np.r_[1, y], np.zeros(len(point.x))
        left = weights @ slopes.values / scale
        room = np.where(left > 0, (point.x - box.lower)[free], (box.upper - point.x)[free])
        error = slopes.error(weights, model.hessian.diagonal())
        slack = abs(y * c)[: box.inequalities]

        def residuals(lengths: Any, unit: float) -> tuple[float, float]:
            """Return the KKT residual and its error, in units of `lengths` and of `unit`."""
            gradient = abs(left * lengths * (room / lengths).clip(max=1)).max()
            return unit * max(gradient, slack.max(initial=0)), unit * (
                error * lengths / scale
            ).max()

        lengths = scale if self._unit_free else np.ones_like(scale)
        of_bounds[free] = np.where(room < lengths, -left, 0)
        given = residuals(1.0, float(np.ravel(box.output_units)[0]))
        optimality = max(sum(given), box.as_given(point).violation)
        relative = self._backward_errors(point, slopes, weights, room / scale, error)
        infeasibility = infeasibility_of(
            box, point, slopes.values[1:] / scale, self._sizes(point) * scale
        )
        return Estimate(
            point, y, of_bounds, *residuals(lengths, 1.0), optimality, *relative, infeasibility
        )

    def _sizes(self, point: Evaluation) -> Array:
        """Return those of the free variables, in units of their scales."""
        sizes = np.maximum(abs(point.x), abs(self._start.x)) / self._scale
        return np.where(self._start.x == 0, 1, sizes)[self._box.free].clip(max=1)

    def _backward_errors(
        self, point: Evaluation, slopes: Slopes, weights: Array, room: Array, error: Array
    ) -> tuple[float, float]:
        """Return the backward error of the point, and what the differences' `error` may add to it.

        The rates of the gradient come from the last steps, since the BFGS matrix may be a guess.
        """
        tolerances, sizes = tolerances_for(self._box.eps, values_only=True), self._sizes(point)
        terms = abs(weights) @ abs(slopes.values)
        rates = [abs(weights @ y) / abs(s / sizes).max() for s, y in list(self._models.pairs)[-3:]]
        if slopes.curvatures is not None:
            rates.append(abs(weights @ slopes.curvatures) * sizes)
        terms = terms + np.max([0 * terms, *rates], 0)
        left, moving = abs(weights @ slopes.values), room > self._tol * sizes
        given = (
            left,
            terms,
            sizes,
            room,
            point.values[1:],
            abs(slopes.values[1:]) @ sizes,
            weights[1:],
        )
        slope, total, size, gap, values, rows, y = map(torch.from_numpy, given)
        stationarity = measures.stationarity(slope, total, size, tolerances, gap)
        errors = [
            stationarity.error.numpy(),
            measures.complementarity(values, rows, y, stationarity.effect).numpy(),
        ]
        terms = terms + tolerances.effect_floor * (float(stationarity.effect) + 1e-300) / sizes
        uncertain = moving | (left < 3 * error)
        if slopes.curvatures is not None:
            # A variable far from its scale passes those tests, but its own parabola predicts a
            # reduction.
            noise = self._box.eps * float(abs(weights) @ abs(point.values)) + 1e-300
            curvatures = abs(weights @ slopes.curvatures) + noise / slopes.steps**2
            predicted = left**2 / curvatures * moving
            least = 1e3 * (noise + self._box.eps * float((slopes.steps**2 * curvatures).min()))
            reduction = max(abs(self._start.values[0] - point.values[0]), least / self._tol)
            errors.append(predicted / reduction)
        return float(np.concatenate(errors).max()), float((error / terms * uncertain).max())
